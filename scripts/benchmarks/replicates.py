"""Replicates: rank sweeps, a bootstrap and a consensus, against loops over scikit-learn."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from sklearn.cluster import KMeans
from sklearn.decomposition import non_negative_factorization
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize

import chitorch
from benchmarks import counts, datasets
from benchmarks.count_peers import MOST_UPDATES

T = TypeVar("T")

REPLICATES = 100
_CATALOGUES, _CELLS = ("signatures_pancreas", "signatures_flat"), "pbmc"
_UPDATES, _FITS, _RESTARTS = 4000, 3, 5  # so many of a peer's are timed, and scaled up


def measure(
    folder: Path | None, names: list[str] | None, device: str, quick: bool
) -> Iterator[dict[str, Any]]:
    """One row for each job, with our seconds, our answer, and the seconds of each peer."""
    options = {"device": device, "random_state": 0, "progress": False}
    if quick:
        X, _ = datasets.simulated_counts((24, 30), 2, 20)
        mu = _mu_seconds(X, 2, 20)
        yield _sweep("a small catalogue", X, 2, mu, options)
        yield _bootstrap("a small catalogue", X, 2, 3, mu, options)
        yield _consensus("a small catalogue", X, 2, 4, options)
        return
    if wanted := [name for name in _CATALOGUES if not names or name in names]:
        for job in counts.jobs(folder, wanted, quick):
            mu = _mu_seconds(job.X, job.rank, _UPDATES)
            _compile(job.X, options | {"loss": "kl"})
            yield _sweep(job.name, job.X, 16, mu, options)
            if job.name.endswith(_CATALOGUES[0]):
                row = _bootstrap(job.name, job.X, job.rank, REPLICATES, mu, options)
                yield row | {"peak MB": _peak_memory(job.X, job.rank, device)}
    if not names or _CELLS in names:
        name, X = _cells(folder)
        _compile(X, options)
        yield _consensus(name, X, 10, REPLICATES, options)


def _sweep(name: str, X: Any, top: int, mu: float, options: dict[str, Any]) -> dict[str, Any]:
    seconds, sweep = _timed(chitorch.sweep_ranks, X, range(1, top + 1), loss="kl", **options)
    return {
        "job": f"{name}, ranks 1 to {top}",
        "seconds": seconds,
        "answer": f"rank {sweep.suggested_rank}, plausible {sweep.plausible_ranks}",
        "peers": {"one scikit-learn mu fit (scaled up)": mu},
    }


def _bootstrap(
    name: str, X: Any, rank: int, count: int, mu: float, options: dict[str, Any]
) -> dict[str, Any]:
    options = options | {"loss": "kl"}
    seconds, found = _timed(chitorch.bootstrap, X, rank, n_replicates=count, mode=1, **options)
    copies = np.random.default_rng(0).poisson(X, (_FITS, *X.shape)).astype(float)
    own = float(np.mean([_timed(chitorch.nmf, copy, rank, **options)[0] for copy in copies]))
    return {
        "job": f"{name}, rank {rank}, {count} replicates",
        "seconds": seconds,
        "answer": f"least stability {found.stability.min():.3f}",
        "peers": {
            "a scikit-learn mu fit for each (scaled up)": count * mu,
            f"our default nmf for each (scaled from {len(copies)})": count * own,
        },
    }


def _consensus(name: str, X: Any, rank: int, count: int, options: dict[str, Any]) -> dict[str, Any]:
    seconds, found = _timed(chitorch.bootstrap, X, rank, "nmf", count, "starts", **options)
    cnmf = {"solver": "cd", "init": "random", "tol": 1e-4, "max_iter": 1000}
    restarts = [
        _timed(non_negative_factorization, X, n_components=rank, random_state=seed, **cnmf)
        for seed in range(min(count, _RESTARTS))
    ]
    theirs = _cnmf_programs([H for _, (_, H, _) in restarts])
    cosine = counts._least_cosine(theirs.T, np.asarray(found.consensus.factors[1]))
    each = float(np.mean([spent for spent, _ in restarts]))
    return {
        "job": f"{name}, rank {rank}, {count} restarts",
        "seconds": seconds,
        "answer": f"least cosine to cNMF's programs {cosine:.3f}",
        "peers": {f"cNMF's loop (scaled from {len(restarts)})": count * each},
    }


def _cnmf_programs(restarts: list[Any]) -> Any:
    """Drop the isolated components, cluster the rest by k-means, and take each cluster's median."""
    spectra, rank = normalize(np.vstack(restarts)), len(restarts[0])
    neighbours = NearestNeighbors(n_neighbors=max(1, int(0.3 * len(restarts)))).fit(spectra)
    spectra = spectra[neighbours.kneighbors()[0].mean(1) < 0.5]
    labels = KMeans(rank, n_init=10, random_state=1).fit_predict(spectra)
    return np.array([np.median(spectra[labels == label], axis=0) for label in np.unique(labels)])


def _cells(folder: Path | None) -> tuple[str, Any]:
    """The variable genes, each divided by its standard deviation, as cNMF prepares them."""
    if folder and (path := folder / f"{_CELLS}.npz").exists():
        name, X = f"{_CELLS}'s variable genes", datasets.variable_genes(path)
    else:
        name, X = f"simulated like {_CELLS}", datasets.simulated_counts((3774, 2000), 10, 0.1)[0]
    deviations = X.toarray().std(0, ddof=1)
    return name, (X @ scipy.sparse.diags_array(1 / np.where(deviations, deviations, 1))).tocsr()


def _mu_seconds(X: Any, rank: int, updates: int) -> float:
    """For a fit of `MOST_UPDATES`, scaled up from one of `updates`."""
    mu = {"solver": "mu", "beta_loss": 1, "init": "random", "tol": 0, "random_state": 0}
    seconds, _ = _timed(non_negative_factorization, X, n_components=rank, max_iter=updates, **mu)
    return seconds * MOST_UPDATES / updates


def _compile(X: Any, options: dict[str, Any]) -> None:
    for dtype in ("float32", "float64"):
        chitorch.bootstrap(X[:60, :60], 2, n_replicates=2, dtype=dtype, **options)


def _timed(function: Callable[..., T], *args: Any, **options: Any) -> tuple[float, T]:
    began = time.perf_counter()
    found = function(*args, **options)
    return time.perf_counter() - began, found


_PROCESS = """
import re, sys, numpy, chitorch
options = dict(mode=1, loss="kl", random_state=0, progress=False, device={device!r})
chitorch.bootstrap(numpy.load(sys.argv[1]), {rank}, n_replicates=int(sys.argv[2]), **options)
print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1000)
"""


def _peak_memory(X: Any, rank: int, device: str) -> dict[str, float]:
    """By the number of replicates: the MB of a process that does nothing else."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "X.npy"), X)
        command = [sys.executable, "-c", _PROCESS.format(rank=rank, device=device), str(path)]
        sizes = ("20", "200") if sys.platform == "linux" else ()
        return {size: float(subprocess.check_output([*command, size])) for size in sizes}
