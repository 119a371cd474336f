"""The self-check's comparisons. Each prints its lines, and returns how many of them failed."""

import importlib
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import torch

import chitorch
from chitorch import losses
from chitorch.kernels import trials
from chitorch.losses.entrywise import Entrywise
from chitorch.selfcheck.cases import Fit, cases

_TOLERANCE = {"float64": 1e-6, "float32": 1e-4}
_LOSSES = [kind(0.3) for kind in dict.fromkeys(losses.LOSSES.values())]


def kernels(gpu: torch.device) -> int:
    """Run the trials of the Triton kernels, without the guard that would hide a wrong one."""
    print("the Triton kernels against plain torch")
    terms = [loss.terms for loss in _LOSSES if isinstance(loss, Entrywise)]
    groups = defaultdict(list)
    for dtype in _TOLERANCE:
        for name, trial in trials.thorough(getattr(torch, dtype), terms):
            groups[name, dtype].append(trial)
    return sum(_line(*key, partial(_tried, group, gpu)) for key, group in groups.items())


def calls(device: torch.device) -> int:
    """Compare each case on `device` with the CPU in float64, and with f computed in NumPy."""
    print("f against the CPU's in float64, and against f of the factors in NumPy")
    # On the CPU, float32 would only compile every kernel a second time.
    return sum(
        _line(name, dtype, partial(_compared, call, recompute, device, dtype))
        for dtype in (["float64"] if device.type == "cpu" else _TOLERANCE)
        for name, call, recompute in cases()
    )


def _tried(group: list[trials.Trial], gpu: torch.device) -> str:
    for trial in group:
        trial.check(importlib.import_module("chitorch.kernels.cuda"), gpu)
    return "ok"


def _compared(
    call: Fit, recompute: Callable[[chitorch.Result], float], device: torch.device, dtype: str
) -> str:
    expected = call(device="cpu", dtype="float64", n_init=3, random_state=0).objective
    result = call(device=device, dtype=dtype, n_init=3, random_state=1)
    errors = [abs(f / expected - 1) for f in (result.objective, recompute(result))]
    agrees = all(error <= _TOLERANCE[dtype] for error in errors)
    return f"{'ok' if agrees else 'MISMATCH'} ({max(errors):.0e})"


def _line(name: str, dtype: str, check: Callable[[], str]) -> bool:
    try:
        verdict = check()
    except Exception as problem:
        verdict = f"FAILED: {type(problem).__name__}: {problem}"
    print(f"  {name:22}{dtype:9}{verdict}", flush=True)
    return not verdict.startswith("ok")
