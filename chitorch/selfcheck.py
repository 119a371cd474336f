"""Check chitorch on a device against the CPU's float64: `python -m chitorch.selfcheck`."""

import argparse
import importlib.metadata
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from platform import machine, python_version
from typing import Unpack

import numpy as np
import scipy.sparse
import scipy.special
import tensorly
import torch

import chitorch
from chitorch.api.inputs import work_device
from chitorch.kernels import backend
from chitorch.options import parse

Fit = Callable[..., chitorch.Result]

_TOLERANCE = {"float64": 1e-6, "float32": 1e-4}


def _noisy(shape: tuple[int, ...], rank: int) -> tuple[tensorly.cp_tensor.CPTensor, np.ndarray]:
    """A model with well separated components, and its tensor with noise."""
    generator = np.random.default_rng(0)
    model = tensorly.cp_tensor.CPTensor(
        (np.ones(rank), [generator.random((n, rank)) ** 3 for n in shape])
    )
    X = tensorly.cp_to_tensor(model)
    return model, X + 0.1 * X.std() * generator.standard_normal(shape)


def _objective(X: np.ndarray, result: chitorch.Result, l1: float = 0) -> float:
    penalty = l1 * sum(np.abs(factor).sum() for factor in result.factors)
    return float(np.nansum((X - result.reconstruct()) ** 2) + penalty)


def _kl(X: np.ndarray, result: chitorch.Result) -> float:
    return float(np.nansum(scipy.special.kl_div(X, result.reconstruct())))


def _itakura_saito(X: np.ndarray, result: chitorch.Result) -> float:
    ratio = X / result.reconstruct()
    return float(np.nansum(ratio - np.log(ratio) - 1))


def _huber(X: np.ndarray, result: chitorch.Result, delta: float) -> float:
    return float(2 * scipy.special.huber(delta, X - result.reconstruct()).sum())


def _cases() -> Iterator[tuple[str, Fit, Callable[[chitorch.Result], float]]]:
    """Each case's name, its call, and its objective computed anew in NumPy."""
    (known, matrix), (model, cube) = _noisy((40, 30), 3), _noisy((12, 10, 8), 3)
    gappy = np.where(np.random.default_rng(1).random(cube.shape) < 0.3, np.nan, cube)
    thin, square = matrix * (matrix > 0.2), matrix.T @ matrix
    sparse = scipy.sparse.csr_array(thin)
    for solver in ("anls", "gcd", "lm"):
        for function, X in ((chitorch.nmf, matrix), (chitorch.cp, cube), (chitorch.symnmf, square)):
            call = partial(function, X, 2, solver=solver)
            yield f"{function.__name__}, {solver}", call, partial(_objective, X)
    yield "ncp, missing entries", partial(chitorch.ncp, gappy, 3), partial(_objective, gappy)
    yield "nmf, sparse", partial(chitorch.nmf, sparse, 2), partial(_objective, thin)
    yield "ncp, factored", partial(chitorch.ncp, model, 2), partial(_objective, model.to_tensor())
    yield "nmf, l1", partial(chitorch.nmf, matrix, 3, l1=0.05), partial(_objective, matrix, l1=0.05)
    counts = np.random.default_rng(2).poisson(20 * matrix.clip(0)).astype(float)
    for name, given in (("nmf, kl", counts), ("nmf, kl, sparse", scipy.sparse.csr_array(counts))):
        yield name, partial(chitorch.nmf, given, 3, loss="kl"), partial(_kl, counts)
    positive = np.abs(gappy) + 0.1
    call = partial(chitorch.ncp, positive, 1, loss="itakura-saito")
    yield "ncp, itakura-saito", call, partial(_itakura_saito, positive)
    call = partial(chitorch.cp, cube, 3, loss="huber", delta=0.02)
    yield "cp, huber", call, partial(_huber, cube, delta=0.02)
    call = partial(chitorch.nmf, matrix, 3, fixed={0: known.factors[0][:, :2]})
    yield "nmf, known components", call, partial(_objective, matrix)
    yield (
        "least_squares",
        partial(chitorch.least_squares, _decay, 2),
        lambda result: float(_decay(result.x.cpu().double()).square().sum()),
    )


def _decay(x: torch.Tensor) -> torch.Tensor:
    times = torch.linspace(0, 2, 20, dtype=x.dtype, device=x.device)
    return x[0] * torch.exp(-x[1] * times) - 1 / (1 + times)


def _check(device: str) -> int:
    """Print a line for each case, and return how many went wrong."""
    failures = 0
    # On the CPU, float32 would only compile every kernel a second time.
    for dtype in ("float64",) if device == "cpu" else ("float64", "float32"):
        for name, call, recompute in _cases():
            expected = call(device="cpu", dtype="float64", n_init=3, random_state=0).objective
            try:
                result = call(device=device, dtype=dtype, n_init=3, random_state=1)
                error = max(abs(f / expected - 1) for f in (result.objective, recompute(result)))
                verdict = f"{'ok' if error <= _TOLERANCE[dtype] else 'MISMATCH'} ({error:.0e})"
            except Exception as problem:
                verdict = f"FAILED: {type(problem).__name__}: {problem}"
            failures += not verdict.startswith("ok")
            print(f"  {name:22}{dtype:9}{verdict}", flush=True)
    return failures


def _time(device: str) -> None:
    _, X = _noisy((300, 200), 8)
    options: chitorch.Options = {"n_init": 64, "random_state": 0, "discard": "none", "max_iter": 50}
    options["dtype"] = "float64" if device == "cpu" else None

    def seconds(**settings: Unpack[chitorch.Options]) -> float:
        chitorch.nmf(X, 8, **options | settings | {"max_iter": 1})
        return chitorch.nmf(X, 8, **options | settings).elapsed

    batched, sequential = seconds(device=device), seconds(device=device, batch_size=1)
    print("NMF of 300×200 at rank 8, 64 starts, up to 50 iterations each")
    print(f"  batched {batched:.3f} s, sequential {sequential:.3f} s: {sequential / batched:.1f}×")
    if device != "cpu":
        host = seconds(device="cpu", dtype="float64")
        print(f"  {device} {batched:.3f} s, cpu in float64 {host:.3f} s: {host / batched:.1f}×")


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m chitorch.selfcheck", description=__doc__)
    parser.add_argument("--device", help="cpu, cuda or cuda:N; by default CUDA if present")
    try:
        device = work_device(parse("selfcheck", vars(parser.parse_args(arguments))), None)
    except ValueError as error:
        parser.error(str(error))
    began = time.monotonic()
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else machine()
    print(f"device    {device} ({name}), {torch.get_num_threads()} CPU threads")
    others = ", ".join(map(_version, ("torch", "numpy", "numba", "triton")))
    print(f"versions  chitorch {chitorch.__version__}, Python {python_version()}, {others}")
    print("f against the CPU's in float64, and against f of the factors in NumPy")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", chitorch.ConvergenceWarning)
        failures = _check(str(device))
        if not failures:
            _time(str(device))
    print(f"kernel    {backend(torch.empty(0, device=device).device).NAME}")
    print(f"{failures} checks failed" if failures else "all checks passed", end="")
    print(f" in {time.monotonic() - began:.0f} s")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
