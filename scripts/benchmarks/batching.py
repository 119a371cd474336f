"""Batched against sequential scheduling, with the same kernels."""

from collections.abc import Iterator
from typing import Any

import chitorch
from benchmarks.datasets import planted, shipped

BATCH_SIZES = (1, 4, 16, None)
RULES = ("none", "paper", "trend")


def _grid(quick: bool) -> Iterator[tuple[str, Any, int, list[tuple[int, str]], int]]:
    """Problem, data, rank, the (n_init, rule) pairs, and max_iter. Large data gets fewer pairs."""
    matrix, tensor = planted((40, 30), 10, 0), planted((10, 20, 30), 8, 0)
    at_64 = [(64, rule) for rule in RULES]
    if quick:
        yield "40×30, rank 5", matrix, 5, [(8, "trend")], 1000
        return
    counts = [(n, "trend") for n in (1, 4, 16, 256)]
    yield "40×30, rank 5", matrix, 5, at_64 + counts, 1000
    yield "10×20×30, rank 4", tensor, 4, at_64, 1000
    yield "digits, rank 16", shipped("digits"), 16, at_64 + counts, 1000
    yield "Pines cube, rank 10, 30 iterations", shipped("Pines cube"), 10, [(32, "none")], 30


def measure(device: str, quick: bool) -> list[dict[str, Any]]:
    rows = []
    for name, X, rank, pairs, max_iter in _grid(quick):
        chitorch.ncp(X, rank, n_init=1, max_iter=min(max_iter, 200), device=device)
        for n_init, rule in pairs:
            options = {"n_init": n_init, "discard": rule, "max_iter": max_iter, "device": device}
            timings = {str(size or "all"): _timed(X, rank, size, options) for size in BATCH_SIZES}
            rows.append({"problem": name, "n_init": n_init, "discard": rule, "batches": timings})
    return rows


def _timed(X: Any, rank: int, batch_size: int | None, options: dict[str, Any]) -> dict[str, Any]:
    """A short search is repeated, and its fastest time taken."""
    trials: list[dict[str, Any]] = []
    while len(trials) < 5 and sum(trial["seconds"] for trial in trials) < 0.5:
        states: list[chitorch.SearchState] = []
        settings: dict[str, Any] = {
            "batch_size": batch_size,
            "random_state": 0,
            "callback": states.append,
        }
        result = chitorch.ncp(X, rank, progress=False, **settings, **options)
        trace = [(state.elapsed, state.objective) for state in states]
        numbers = {"seconds": result.elapsed, "iterations": result.n_iter, "f": result.objective}
        trials.append(numbers | {"trace": trace})
    return min(trials, key=lambda trial: trial["seconds"])
