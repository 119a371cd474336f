"""Check chitorch on a device against the CPU's float64: `python -m chitorch.selfcheck`."""

import argparse
import importlib.metadata
import time
import warnings
from platform import machine, python_version

import torch

import chitorch
from chitorch.api.inputs import work_device
from chitorch.kernels import backend
from chitorch.options import parse
from chitorch.selfcheck import checks, timing


def main(arguments: list[str] | None = None) -> int:
    """Run the checks, print their results, and return the exit status."""
    parser = argparse.ArgumentParser("python -m chitorch.selfcheck", description=__doc__)
    parser.add_argument(
        "--device",
        default="cuda" if torch.cuda.is_available() else "cpu",
        help="cpu, cuda or cuda:N; by default CUDA if present",
    )
    parser.add_argument(
        "--benchmark", action="store_true", help="also time larger jobs against the CPU"
    )
    asked = parser.parse_args(arguments)
    try:
        device = work_device(parse("selfcheck", {"device": asked.device}), None)
    except ValueError as error:
        parser.error(str(error))
    began, device = time.monotonic(), torch.empty(0, device=device).device
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else machine()
    print(f"device    {device} ({name}), {torch.get_num_threads()} CPU threads")
    others = ", ".join(map(_version, ("torch", "numpy", "llvmlite", "triton")))
    print(f"versions  chitorch {chitorch.__version__}, Python {python_version()}, {others}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", chitorch.ConvergenceWarning)
        failures = checks.kernels(device) if device.type == "cuda" else 0
        failures += checks.calls(device)
        if not failures:
            timing.batching(device)
        if asked.benchmark and not failures:
            failures += timing.against_cpu(device)
    print(f"kernel    {backend(device).NAME}")
    if backend(device).NAME == "torch":
        print("  FAILED: the compiled kernels were given up, so the calls did not check them")
        failures += 1
    print(f"{failures} checks failed" if failures else "all checks passed", end="")
    print(f" in {time.monotonic() - began:.0f} s")
    return int(failures > 0)


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"
