"""Many cells: time and memory on an atlas, from memory, a file, a stream and a cluster.

Each row is measured in a process of its own, after a short call of the same kind on the first
cells. Its memory is what the call adds, at its peak, to a process that has already loaded or
opened X. A file is read through the system's cache, which is not counted.
"""

import ctypes
import gc
import math
import multiprocessing
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import anndata
import dask
import dask.array
import distributed
import scipy.sparse
import sklearn.decomposition
import tables

import chitorch
from benchmarks import atlas, scaling

CELLS, RANK = 300_000, 18
_QUICK_CELLS, _QUICK_RANK = 300, 3
_FIRST = 40_000  # cells for a warm-up, and in a stream
_BATCH, _CHUNK = 2000, 10_000  # cells in a batch of a stream, and in a chunk of a Dask array
# For a warm-up, and for --quick. With a lower `max_iter` there would be no race.
_SHORT: dict[str, Any] = {"max_iter": 100, "tol": 1e-3}


class Job(NamedTuple):
    """A row of the table.

    Attributes:
        source: is "memory", "file", "dask" or "stream".
        size: is the number of cells, as a multiple of the number that was asked for.
        options: are those of our call that are not left at their defaults.
        peer: says that the call is scikit-learn's.
        against: names the row that this one is compared with, if the same run measures it.
    """

    source: str
    loss: str = "squared"
    size: float = 1
    options: dict[str, Any] | None = None
    peer: bool = False
    against: str = ""


JOBS = {
    "sklearn": Job("memory", peer=True),
    "squared": Job("memory", against="sklearn"),
    "kl": Job("memory", "kl", against="sklearn"),
    "backed-kl": Job("file", "kl", options={"n_init": 1}),
    "limit-squared": Job("memory", options={"time_limit": 5}),
    "limit-kl": Job("memory", "kl", options={"time_limit": 5}),
    "stream-sklearn": Job("stream", peer=True),
    "stream": Job("stream", against="stream-sklearn"),
    "million-squared": Job("memory", size=10 / 3),
    "million-kl": Job("memory", "kl", 10 / 3),
    "million-backed-squared": Job("file", size=10 / 3),
    "million-backed-kl": Job("file", "kl", 10 / 3),
    "dask": Job("dask", size=1 / 3),
    "pbmc": Job("file", "kl"),
}


def measure(
    folder: Path | None,
    names: list[str] | None,
    device: str,
    quick: bool,
    cache: Path,
    cells: int | None = None,
    rank: int | None = None,
) -> Iterator[dict[str, Any]]:
    """Yield each row once it is measured. `quick` measures all in this process, with no warm-up."""
    cells = cells or (_QUICK_CELLS if quick else CELLS)
    rank = rank or (_QUICK_RANK if quick else RANK)
    rows: dict[str, dict[str, Any]] = {}
    for name, job in JOBS.items():
        if names and name not in names:
            continue
        if name != "pbmc":
            count = min(cells, _FIRST) if job.source == "stream" else math.ceil(job.size * cells)
            sizes = count, min(count, _FIRST)
            path, first = (atlas.simulated(folder, cache, n, job.loss) for n in sizes)
            trial = Trial(job, path, first, rank, device, quick)
        elif not quick and (real := atlas.pbmc(folder, cache)):
            trial = Trial(job, real, real, 10, device, quick)
        else:
            continue
        row = rows[name] = {"job": name} | (trial.run() if quick else _in_new_process(trial.run))
        if theirs := rows.get(job.against):
            row["time ratio"] = row["seconds"] / theirs["seconds"]
            if row["loss"] == theirs["loss"]:
                row["f ratio"] = row["f"] / theirs["f"]
        if limit := (job.options or {}).get("time_limit"):
            row["over the limit"] = row["seconds"] / limit
        yield row


def _in_new_process(call: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(call).result()


@dataclass(frozen=True)
class Trial:
    """A job on the file at `path`. The file at `first` is for its warm-up."""

    job: Job
    path: Path
    first: Path
    rank: int
    device: str
    quick: bool

    def run(self) -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore"), ExitStack() as stack:
            client = _client(stack) if self.job.source == "dask" else None
            if not self.quick:
                with ExitStack() as warm_up:
                    self._fit(self._load(self.first, warm_up), client, short=True)
            X = self._load(self.path, stack)
            before = _everywhere(_reset_peak, client)
            began = time.perf_counter()
            W, H, converged = self._fit(X, client, short=self.quick)
            seconds = time.perf_counter() - began
            extra = [peak - before[who] for who, peak in _everywhere(_peak, client).items()]
        if W is None:
            f = atlas.least_squared_error(self.path, H)
        else:
            f = atlas.objective(self.path, self.job.loss, W, H)
        return {
            "cells": atlas.shape(self.path)[0],
            "rank": self.rank,
            "loss": self.job.loss,
            "seconds": seconds,
            "f": f,
            "converged": converged,
            "X, MB": atlas.nbytes(self.path) / 1e6,
            "extra MB": extra,
        }

    def _load(self, path: Path, stack: ExitStack) -> Any:
        cells, genes = atlas.shape(path)
        if self.job.source == "memory":
            return atlas.read(path)
        if self.job.source == "file":
            X = anndata.read_h5ad(path, backed="r")
            stack.callback(X.file.close)
            return X
        step = min(_BATCH if self.job.source == "stream" else _CHUNK, math.ceil(cells / 4))
        spans = [(first, min(step, cells - first)) for first in range(0, cells, step)]
        if self.job.source == "stream":
            return [atlas.read(path, *span) for span in spans]
        read, empty = dask.delayed(atlas.read), scipy.sparse.csr_matrix((0, 0), dtype="float32")
        chunks = [
            dask.array.from_delayed(read(path, first, count), (count, genes), meta=empty)
            for first, count in spans
        ]
        X = dask.array.concatenate(chunks).persist()
        distributed.wait(X)
        return X

    def _fit(self, X: Any, client: Any, short: bool) -> tuple[Any, Any, bool | None]:
        """Return W, H and whether the fit converged. A stream has only H."""
        cut = _SHORT if short else {}
        ours: dict[str, Any] = {"random_state": 0, "device": self.device}
        if self.job.source == "stream":
            if self.job.peer:
                theirs = {"batch_size": X[0].shape[0], "random_state": 0}
                model = sklearn.decomposition.MiniBatchNMF(self.rank, **theirs, **cut)
            else:
                model = chitorch.estimators.NMF(self.rank, **ours, **cut)
            for batch in X:
                model.partial_fit(batch)
            return None, model.components_.T, None
        if self.job.peer:
            model = sklearn.decomposition.NMF(self.rank, random_state=0, **cut)
            return model.fit_transform(X), model.components_.T, model.n_iter_ < model.max_iter
        ours |= {"loss": self.job.loss, "client": client, **(self.job.options or {}), **cut}
        if short:
            ours["time_limit"] = None  # it could end a warm-up before the last kernels are loaded
        result = chitorch.nmf(X, self.rank, progress=False, **ours)
        return result.factors[0], result.factors[1], bool(result.converged)


def _client(stack: ExitStack) -> Any:
    stack.enter_context(dask.config.set(scaling._QUIET))
    return stack.enter_context(distributed.Client(stack.enter_context(scaling._cluster(2))))


def _everywhere(probe: Callable[[], float], client: Any) -> dict[str, float]:
    """Probe this process and then each worker. Only Linux has the means."""
    if sys.platform != "linux":
        return {}
    workers = client.run(probe) if client else {}
    return {"client": probe(), **workers}


def _reset_peak() -> float:
    """Give freed memory back to the system, so that a call cannot reuse it unseen."""
    gc.collect()
    with suppress(AttributeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return _peak()


def _peak() -> float:
    """Return the most MB that this process has held since the last reset."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


_FORMATS = {"job": "", "cells": "", "rank": "", "seconds": ".3g", "f": ".9g", "converged": ""}
_FORMATS |= {"time ratio": ".3f", "f ratio": ".6f", "over the limit": ".2f", "X, MB": ".0f"}


def table(rows: list[dict[str, Any]]) -> str:
    """Ratios are ours over scikit-learn's. A cluster's memory is the client's and each worker's."""
    lines = []
    for row in rows:
        line = ["" if row.get(k) is None else format(row[k], form) for k, form in _FORMATS.items()]
        extra = row["extra MB"]
        share = f"{sum(extra) / row['X, MB']:.2f}" if extra else ""
        lines.append([*line, " + ".join(f"{size:.0f}" for size in extra), share])
    return tables.table([*_FORMATS, "extra peak MB", "extra / X"], lines)
