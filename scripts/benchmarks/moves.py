"""Moves between minima against restarts: on exact problems, and on real data of high rank."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import sklearn.datasets

import chitorch
from benchmarks import exact_nmf
from benchmarks.datasets import counts, shipped, variable_genes
from benchmarks.overdispersion import found

_ANY_NUMBER = 10**9
_SOLVED = 1e-6  # a relative error
_EXACT_BUDGET, _REAL_BUDGET = 100_000, 8000  # iterations

Row = dict[str, Any]


def _exact(name: str, X: np.ndarray, rank: int, device: str, seeds: int) -> Row:
    """Return the iterations that each seed needs, with the rows and columns shuffled."""
    needed = []
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        shuffled = X[random.permutation(len(X))][:, random.permutation(X.shape[1])]
        options: Row = {"max_total_iter": _EXACT_BUDGET, "random_state": seed, "device": device}
        result = chitorch.nmf(shuffled, rank, n_moves=_ANY_NUMBER, **options)
        needed.append(result.n_iter if result.relative_error < _SOLVED else math.inf)
    solved = f"{np.isfinite(needed).sum()} of {seeds}"
    return {"matrix": name, "rank": rank, "solved": solved, "iterations": sorted(needed)}


def _real_problems(folder: Path | None) -> Iterator[tuple[str, Any, int, str]]:
    """Yield names, data, ranks and losses. Only the first three were seen while moves were made."""
    yield "digits", shipped("digits")[::3], 24, "squared"
    if folder:
        words = scipy.sparse.load_npz(folder / "classic.npz").tocsr()[::12]
        yield "words", words[:, np.flatnonzero((words > 0).sum(0) >= 3)], 12, "kl"
        yield "cells", variable_genes(folder / "pbmc.npz")[::10, ::4], 12, "kl"
    yield "Pines", shipped("Pines cube")[::4, ::4, ::4], 16, "squared"
    yield "photograph", sklearn.datasets.load_sample_image("flower.jpg")[::4, ::4, 1], 25, "squared"
    if folder:
        yield "mutations", counts(folder / "mutations_pcawg.npz")[0][:, ::14], 20, "kl"
        yield "leukemia", counts(folder / "leukemia.npz")[0][::5], 16, "squared"
        trips = counts(folder / "bike_oslo.npz")[0].sum(1).reshape(270, 12, -1)[::3]
        yield "bicycles", trips, 16, "squared"


def _real(name: str, X: Any, rank: int, loss: str, device: str, seed: int) -> Row:
    """Return f after moves, and after a search of restarts with no fewer iterations or seconds."""
    options: Row = {"loss": loss, "random_state": seed, "device": device}

    def fit(**more: Any) -> tuple[chitorch.Result, dict[str, float]]:
        began, result = time.process_time(), chitorch.ncp(X, rank, **options, **more)
        return result, {"iterations": result.n_iter, "CPU seconds": time.process_time() - began}

    fit(n_init=2, n_moves=2, max_iter=10)  # to load the kernels
    moved, budget = fit(n_moves=_ANY_NUMBER, max_total_iter=_REAL_BUDGET)
    each = np.median([run.n_iter for run in moved.runs[:10]])
    restarted, spent = fit(n_init=int(1.2 * _REAL_BUDGET / each))
    row = {"problem": f"{name}, {loss}, rank {rank}", "seed": seed, "moves": moved.objective}
    for cost in budget:
        while (short := budget[cost] / spent[cost]) > 1:
            restarted, spent = fit(n_init=int(1.2 * short * len(restarted.runs)))
        row[f"over restarts − 1, equal {cost}"] = f"{moved.objective / restarted.objective - 1:.1e}"
    return row | {"starts": len(restarted.runs), "CPU seconds": round(budget["CPU seconds"], 1)}


def _signatures(path: Path, device: str) -> Iterator[Row]:
    X, truth = counts(path)
    for n_moves in (0, 100):
        result = chitorch.nmf(X, 21, loss="kl", n_moves=n_moves, random_state=0, device=device)
        row = {"n_moves": n_moves, "f": result.objective, "found": found(truth, result.factors[0])}
        yield row | {"iterations": result.n_iter, "seconds": round(result.elapsed, 1)}


def measure(
    folder: Path | None, names: list[str] | None, device: str, quick: bool
) -> list[list[Row]]:
    """Return the rows of three tables. `names` picks "exact", "signatures" or real problems."""
    if quick:
        return [[_exact("8-gon", *exact_nmf.matrices()["8-gon"], device, 1)]]

    def wanted(name: str) -> bool:
        return not names or name in names

    matrices = exact_nmf.matrices().items() if wanted("exact") else ()
    problems = (problem for problem in _real_problems(folder) if wanted(problem[0]))
    many = folder / "signatures_many.npz" if folder and wanted("signatures") else None
    return [
        [_exact(name, *matrix, device, 5) for name, matrix in matrices],
        [_real(*problem, device, seed) for problem in problems for seed in range(3)],
        list(_signatures(many, device)) if many else [],
    ]
