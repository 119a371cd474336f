"""This version against an earlier one, on short default calls, so that none gets slower unseen.

Each version has a process of its own, and the two take turns. This module must not import
chitorch when it is loaded, since each process first chooses its version.
"""

import io
import multiprocessing
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import dask.array
import numpy as np
import sklearn.neighbors
import tables
import torch

from benchmarks import datasets
from benchmarks.datasets import shipped, simulated_counts

LAST = "e85477f"
_ROOT = Path(__file__).resolve().parents[2]
_REST = 0.2  # seconds for the other process's idle threads to stop spinning


class Job(NamedTuple):
    """A call of one of chitorch's functions. `data` makes X, and is given the data folder."""

    function: str
    data: Callable[[Path | None], Any]
    rank: int
    options: dict[str, Any] | None = None


def _words(folder: Path | None) -> Any:
    """Return classic, or else simulated counts that are nearly as sparse."""
    if folder and (path := folder / "classic.npz").exists():
        return datasets.counts(path)[0]
    return simulated_counts((3000, 10_000), 10, 0.005)[0].tocsr()


def _sparse_counts(_: object) -> Any:
    return simulated_counts((1500, 1000), 6, 0.1)[0].tocsr()


def _overdispersed(_: object) -> Any:
    X = simulated_counts((600, 400), 4, 0.15)[0].tocsr()
    X.data *= np.random.default_rng(0).geometric(0.6, X.nnz)
    return X


def _sparse_tensor(_: object) -> Any:
    return torch.from_numpy(simulated_counts((200, 150, 100), 6, 0.03)[0]).to_sparse()


def _with_gaps(_: object) -> Any:
    X = shipped("digits")
    return np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)


def _graph(_: object) -> Any:
    links = sklearn.neighbors.kneighbors_graph(shipped("digits"), 10)
    return links.maximum(links.T)


JOBS = {
    "digits": Job("nmf", lambda _: shipped("digits"), 16),
    "pines": Job("nmf", lambda _: shipped("Pines matrix"), 8),
    "tensor": Job("ncp", lambda _: shipped("Pines slice"), 8),
    "tiny": Job("nmf", lambda _: np.random.default_rng(0).random((30, 20)), 3),
    "words": Job("nmf", _words, 10),
    "dense-kl": Job("nmf", lambda _: simulated_counts((96, 1000), 8, 20)[0], 8, {"loss": "kl"}),
    "sparse-kl": Job("nmf", _sparse_counts, 6, {"loss": "kl"}),
    "sparse-nb": Job("nmf", _overdispersed, 4, {"loss": "negative-binomial"}),
    "sparse-tensor": Job("ncp", _sparse_tensor, 6),
    "masked": Job("nmf", _with_gaps, 10),
    "graph": Job("symnmf", _graph, 10),
    "bootstrap": Job("bootstrap", lambda _: simulated_counts((200, 40), 4, 20)[0], 4),
    "dask": Job("nmf", lambda _: dask.array.from_array(shipped("digits"), (600, 64)), 5),
}


def measure(
    folder: Path | None, names: list[str] | None, device: str, quick: bool, revision: str
) -> Iterator[dict[str, Any]]:
    """Yield each job's seconds and f in both versions: the quickest of three after a warm-up."""
    names = names or (["tiny"] if quick else list(JOBS))
    with tempfile.TemporaryDirectory() as old, _process() as before, _process() as now:
        _extract(revision, old)
        versions = {"before": (before, Path(old)), "now": (now, _ROOT)}
        for name in (name for name in JOBS if name in names):
            calls: dict[str, list[tuple[float, float]]] = {version: [] for version in versions}
            for turn in range(2 if quick else 4):
                for version in sorted(versions, reverse=turn % 2 == 1):
                    process, root = versions[version]
                    time.sleep(0 if quick else _REST)
                    calls[version].append(
                        process.submit(_call, root, name, folder, device).result()
                    )
            yield {"job": name, "revision": revision} | {v: min(c[1:]) for v, c in calls.items()}


def _process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _extract(revision: str, folder: str) -> None:
    command = ["git", "archive", "--format=zip", "--end-of-options", revision, "chitorch"]
    done = subprocess.run(command, cwd=_ROOT, capture_output=True)
    if done.returncode:
        raise SystemExit(f"git cannot extract {revision}: {done.stderr.decode().strip()}")
    zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(folder)


def _call(root: Path, name: str, folder: Path | None, device: str) -> tuple[float, float]:
    """Return the seconds of a job with the chitorch in `root`, and the f that it reports."""
    if "chitorch" not in sys.modules:
        sys.path.insert(0, str(root))
    import chitorch

    if Path(chitorch.__file__).parents[1] != root:
        raise RuntimeError(f"{chitorch.__file__} was imported in place of the chitorch in {root}")
    warnings.simplefilter("ignore")
    job = JOBS[name]
    function, X = getattr(chitorch, job.function), job.data(folder)
    began = time.perf_counter()
    found = function(
        X, job.rank, random_state=0, device=device, progress=False, **job.options or {}
    )
    seconds = time.perf_counter() - began
    return seconds, float((found.result if job.function == "bootstrap" else found).objective)


def table(rows: list[dict[str, Any]]) -> str:
    lines = []
    for row in rows:
        (before, f_before), (now, f_now) = row["before"], row["now"]
        ratios = f"{now / before:.2f}", f"{f_now / f_before:.7f}"
        lines.append([row["job"], f"{before:.3g}", f"{now:.3g}", *ratios])
    header = ["job", f"{rows[0]['revision']}, s", "now, s", "time, now / then", "f, now / then"]
    return tables.table(header, lines)
