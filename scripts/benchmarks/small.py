"""Fixed costs: small calls, the import, and the first calls on a new machine."""

import compileall
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from os import environ
from statistics import median

import numpy as np
import tables

import chitorch
from benchmarks.datasets import shipped

_IMPORT = """
import time, torch
began = time.perf_counter()
import chitorch
print(time.perf_counter() - began)
"""
_FIRST_CALL = """
import time, chitorch, numpy
X = numpy.random.default_rng(0).poisson(3.0, {shape}).astype(float)
began = time.perf_counter()
chitorch.nmf(X, {arguments}, random_state=0, progress=False, device={device!r})
print(time.perf_counter() - began)
"""


def measure(device: str, quick: bool) -> dict[str, float]:
    """Seconds. `quick` leaves out whatever needs a new process."""
    from chitorch.estimators import NMF

    X, digits = np.random.default_rng(0).random((30, 20)), shipped("digits")
    model = NMF(16, n_init=1, random_state=0, device=device).fit(digits[:200])
    calls: dict[str, Callable[[], object]] = {
        "30×20, rank 3": lambda: chitorch.nmf(X, 3, random_state=0, progress=False, device=device),
        "transform of five digits, rank 16": lambda: model.transform(digits[-5:]),
    }
    found = {
        name: median(timeit.repeat(call, number=1, repeat=3 if quick else 51))
        for name, call in calls.items()
    }
    if quick:
        return found
    compileall.compile_dir(chitorch.__path__[0], quiet=1)  # as pip does on installing
    found["import, after torch's"] = median(_printed(_IMPORT) for _ in range(3))
    for name, shape, arguments in (
        ("30×20, rank 3", (30, 20), "3"),
        ("3000×500, rank 10", (3000, 500), "10, tol=1e-4"),
        ("3000×500, rank 10, KL", (3000, 500), "10, tol=1e-3, loss='kl'"),
    ):
        code = _FIRST_CALL.format(shape=shape, arguments=arguments, device=device)
        with tempfile.TemporaryDirectory() as cache:
            for when in ("empty cache", "next process"):
                seconds = _printed(code, NUMBA_CACHE_DIR=cache, TRITON_CACHE_DIR=cache)
                found[f"first call, {name}: {when}"] = seconds
    return found


def _printed(code: str, **variables: str) -> float:
    command = [sys.executable, "-W", "ignore", "-c", code]
    return float(subprocess.check_output(command, env=environ | variables))


def table(found: dict[str, float]) -> str:
    return tables.table(["", "seconds"], ([name, f"{s:.3g}"] for name, s in found.items()))
