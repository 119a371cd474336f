"""What each special path gains: the jobs where it should help most, with it and without it.

A path is switched off by patching the library. One that gains under 10 % on every job, and leaves
f as it is, should be deleted.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial
from itertools import count
from math import inf
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse
import tables
import torch

import chitorch
from benchmarks import scaling, sharing
from benchmarks.datasets import planted, shipped, simulated_counts
from chitorch import cp, ncp, nmf
from chitorch.engine import memory
from chitorch.engine.dask import packing
from chitorch.kernels import Method, reference
from chitorch.losses import Loss

_LEAST_SEEDS, _LEAST_SECONDS = 3, 1.5  # for a job, both ways together
_SAME_F = 1 + 1e-6

Job = Callable[..., float]
"""Takes the options of a search, and returns its objective."""


@cache
def _data(name: str) -> Any:
    random = np.random.default_rng(0)
    made: dict[str, Callable[[], Any]] = {
        "30×20": lambda: random.random((30, 20)),
        "12³": lambda: random.random((12, 12, 12)),
        "30×20 with gaps": lambda: np.where(random.random((30, 20)) < 0.2, np.nan, _data("30×20")),
        "12³ with gaps": lambda: np.where(random.random((12,) * 3) < 0.2, np.nan, _data("12³")),
        "exact 20³": lambda: planted((20, 20, 20), 5, 0),
        "exact 60×50": lambda: planted((60, 50), 5, 0),
        "2×2 product": lambda: chitorch.matmul.tensor(2, 2, 2),
        "2×3×3 product": lambda: chitorch.matmul.tensor(2, 3, 3),
        "counts 2000×1500": lambda: simulated_counts((2000, 1500), 10, 2)[0],
        "counts 50000×500": lambda: simulated_counts((50000, 500), 10, 0.1)[0].tocsr(),
        "counts, 5 % filled": lambda: simulated_counts((600, 500), 5, 0.05)[0].toarray(),
        "counts, 25 % filled": lambda: simulated_counts((600, 500), 5, 0.33)[0].toarray(),
        "Pines quarter": lambda: shipped("Pines matrix")[::4].copy(),
        "Pines with gaps": lambda: np.where(
            random.random((145, 145, 200)) < 0.2, np.nan, shipped("Pines cube")
        ),
        "words": lambda: _word_counts(random),
        "sparse 20000×5000": lambda: scipy.sparse.random(20000, 5000, 0.02, random_state=random),
    }
    return made[name]() if name in made else shipped(name)


def _word_counts(random: np.random.Generator) -> scipy.sparse.csr_array:
    """Return 5000 documents of 60 words on ten topics, with Zipf's law in each topic."""
    documents = np.repeat(np.arange(5000), 60)
    places = random.zipf(1.3, len(documents))
    common = places <= 1000  # a topic has its own order of the common words
    places[common] = (places[common] + 100 * (documents[common] % 10)) % 1000
    words = np.unique(places, return_inverse=True)[1]
    return scipy.sparse.csr_array((np.ones(len(words)), (documents, words)))


def _fit(function: Callable[..., Any], data: str, rank: int, **own: Any) -> tuple[str, Job]:
    details = "".join(f", {name}={value}" for name, value in own.items())
    return (
        f"{function.__name__}, {data}, rank {rank}{details}",
        lambda **options: function(_data(data), rank, **own | options).objective,
    )


def _curve(name: str, library: Any, **own: Any) -> tuple[str, Job]:
    model, truth, end = _CURVES[name]
    x = np.linspace(end / 100, end, 100)
    y = model(np, np.array(truth), x) * np.random.default_rng(0).normal(1, 0.01, len(x))
    x, y = library.asarray(x), library.asarray(y)

    def residual(b: Any) -> Any:
        return model(library, b, x) - y

    return (
        f"least_squares, {name} in {library.__name__}",
        lambda **options: chitorch.least_squares(residual, len(truth), **own | options).objective,
    )


_CURVES: dict[str, tuple[Callable[..., Any], list[float], float]] = {
    "two decays": (
        lambda m, b, x: b[0] * m.exp(-b[1] * x) + b[2] * m.exp(-b[3] * x),
        [5, 2, 1, 0.2],
        10,
    ),
    "a rational": (
        lambda m, b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
        [2, -0.1, 3e-3, -2e-3, 2e-5],
        400,
    ),
    "a peak": (
        lambda m, b, x: b[0] * m.exp(-(((x - b[1]) / b[2]) ** 2)) + b[3],
        [9, 450, 40, 1],
        900,
    ),
    "Michaelis–Menten": (lambda m, b, x: b[0] * x / (b[1] + x), [200, 0.06], 1),
}


@contextmanager
def _busy_machine() -> Iterator[dict[str, Any]]:
    with sharing._process(sharing._BUSY):
        yield {}


@contextmanager
def _two_workers() -> Iterator[dict[str, Any]]:
    with scaling._cluster(2) as cluster, cluster.get_client() as client:
        yield {"client": client}


class Path(NamedTuple):
    """A special path, and the jobs where it should help most.

    Attributes:
        target: the name within `chitorch` that is patched to switch it off.
        off: what takes its place.
        setting: is entered around the jobs, and yields further options for them.
    """

    target: str
    off: object
    jobs: list[tuple[str, Job]]
    setting: Callable[[], AbstractContextManager[dict[str, Any]]] = lambda: nullcontext({})


def _nothing(*_: object) -> None:
    pass


_TINY = [_fit(nmf, "30×20", 3), _fit(ncp, "12³", 4)]
_PINES, _ALL_PINES = _fit(nmf, "Pines quarter", 10, n_init=1), _fit(nmf, "Pines matrix", 12)
_DIGITS, _COVID = _fit(nmf, "digits", 16), _fit(cp, "COVID", 4)
_UNCONSTRAINED = [_COVID, _fit(cp, "Pines slice", 8, n_init=4), _fit(cp, "12³", 4)]
_CURVES_IN_TORCH = [_curve(name, torch) for name in ("two decays", "a rational", "a peak")]

PATHS = {
    "compression": Path(
        "engine.stages.Compression.solver_for",
        _nothing,
        [_fit(nmf, "counts 2000×1500", 10)],
    ),
    "the race": Path(
        "problems.CP.rows_to_sample", (0, 0), [_ALL_PINES, _fit(nmf, "counts 50000×500", 10)]
    ),
    "merged rows": Path("problems.merged._FEWEST_SAVED", inf, [_fit(nmf, "words", 10)]),
    "differences": Path("engine.stages.Differences.solver_for", _nothing, _CURVES_IN_TORCH[:2]),
    "float32": Path(
        "engine.stages.coarse._WORTH_FLOAT32", inf, [_DIGITS, _fit(ncp, "Pines slice", 8)]
    ),
    "fading ridge": Path(
        "problems.CP.overcomplete",
        False,
        [_fit(cp, "2×3×3 product", 15, n_init=8)],
    ),
    "exact fit": Path(
        "engine.stages.ExactFit.move_on",
        _nothing,
        [_fit(cp, "exact 20³", 5), _fit(nmf, "exact 60×50", 5), _fit(cp, "exact 20³", 6)],
    ),
    "polish": Path("engine.stages.Polish.solver_for", _nothing, [_DIGITS, _COVID]),
    "last digits": Path(
        "engine.stages.LastDigits.solver_for",
        _nothing,
        [_fit(cp, "12³", 2, tol=1e-12), _fit(nmf, "30×20", 5, tol=1e-12)],
    ),
    "own narrow products": Path(
        "kernels.cpu.plan_product", reference.plan_product, [_PINES, _DIGITS, *_TINY]
    ),
    "anchored products": Path(
        "problems.CP.suits_anchors",
        False,
        [_ALL_PINES, _fit(nmf, "counts 2000×1500", 10, n_init=2)],
    ),
    "a sketch as the stand-in": Path("solvers.anchored._STEEP", 0, [_ALL_PINES]),
    "active-set steps": Path(
        "solvers.updates._affords_exact_steps",
        _nothing,
        [_fit(nmf, "Pines quarter", 8, n_init=4), _TINY[0]],
    ),
    "Cholesky solve": Path("solvers.updates.method_of", lambda *_: Method.CYCLIC, _UNCONSTRAINED),
    "more than two passes": Path(
        "solvers.updates._MOST_PASSES", 2, [_fit(ncp, "Pines slice", 8, n_init=4), _DIGITS]
    ),
    "sparse KL": Path(
        "data.sparsity._MOSTLY_ZEROS",
        0,
        [_fit(nmf, f"counts, {share} % filled", 5, loss="kl") for share in (5, 25)],
    ),
    "f from Gram matrices": Path(
        "losses.Squared.measure",
        Loss.measure,
        [_fit(nmf, "counts 2000×1500", 10), _fit(ncp, "Pines slice", 8, max_iter=10)],
    ),
    "direct LM": Path(
        "problems.factorization.DIRECT_LIMIT",
        0,
        [
            _fit(cp, "2×2 product", 7, solver="lm", max_iter=100),
            _fit(ncp, "IL-2", 3, solver="lm", max_iter=20, n_init=4),
        ],
    ),
    "conjugate gradients": Path(
        "problems.factorization.DIRECT_LIMIT",
        inf,
        [_fit(cp, "COVID", 4, solver="lm", max_iter=10, n_init=2)],
    ),
    "NumPy residual": Path(
        "models.residual.Function._fastest",
        lambda self, _: self,
        [_curve("Michaelis–Menten", np, n_init=4)],
    ),
    "evolved starts": Path("problems.residual._GENERATIONS", 0, _CURVES_IN_TORCH),
    "lifted starts": Path(
        "problems.residual.Residual._lifted", lambda _, points: points, _CURVES_IN_TORCH
    ),
    "no spinning": Path(
        "kernels.threads.SpinWaitControl._set_sleeping", _nothing, [_DIGITS, _COVID], _busy_machine
    ),
    "one thread for small kernels": Path(
        "kernels.cpu.launch._WORTH_THREADS", 0, [_fit(nmf, "30×20", 3, l2=0.1), _COVID]
    ),
    "assumed free memory": Path(
        "engine.memory.free_for",
        lambda _, device: memory.free_bytes(device),
        [_TINY[0], _fit(nmf, "30×20", 3, n_init=1)],
    ),
    "packed bits and indices": Path(
        "engine.dask.packing._reduced",
        lambda x: (packing._from_array, (x.numpy(force=True), x.dtype, x.device)),
        [
            _fit(ncp, "Pines with gaps", 3, n_init=2, max_iter=10),
            _fit(nmf, "sparse 20000×5000", 5, n_init=2, max_iter=10),
        ],
        _two_workers,
    ),
}


def measure(device: str, quick: bool, names: list[str] | None = None) -> list[dict[str, Any]]:
    """Return each job's seconds and f by seed. `quick` tries every patch, but on one tiny job."""
    rows = []
    for name, path in PATHS.items():
        if names and name not in names:
            continue
        with nullcontext({}) if quick else path.setting() as options:
            for title, job in [_fit(nmf, "30×20", 3, max_iter=2)] if quick else path.jobs:
                call = partial(job, device=device, progress=False, **options)
                rows.append({"path": name, "job": title} | _both_ways(path, call, quick))
    return rows


def _both_ways(path: Path, job: Job, quick: bool) -> dict[str, list[tuple[float, float]]]:
    """Time the job with the path on and off, in turns, and with either going first."""

    def timed(way: str, **options: Any) -> tuple[float, float]:
        with ExitStack() as stack:
            if way == "off":
                stack.enter_context(mock.patch(f"chitorch.{path.target}", path.off))
            began, f = time.perf_counter(), job(**options)
            return time.perf_counter() - began, f

    found: dict[str, list[tuple[float, float]]] = {"on": [], "off": []}
    for way in () if quick else found:
        timed(way, random_state=0, max_iter=3)
    end = time.perf_counter() + _LEAST_SECONDS
    for seed in count():
        for way in sorted(found, reverse=seed % 2 == 0):
            found[way].append(timed(way, random_state=seed))
        if quick or (seed + 1 >= _LEAST_SEEDS and time.perf_counter() > end):
            break
    return found


def table(rows: list[dict[str, Any]]) -> str:
    """Return the medians over seeds, and the number of seeds in which each way has the lower f."""
    lines = []
    for row in rows:
        (on, f_on), (off, f_off) = np.transpose(row["on"]), np.transpose(row["off"])
        times = f"{np.median(on):.3g}", f"{np.median(off / on):.2f}×"
        values = f"{np.median(f_on):.10g}", f"{np.median(f_off):.10g}"
        wins = f"{sum(f_on * _SAME_F < f_off)} : {sum(f_off * _SAME_F < f_on)} of {len(on)}"
        lines.append([row["path"], row["job"], *times, *values, wins])
    header = ["path", "job", "on, s", "off ÷ on", "f, on", "f, off", "lower f, on : off"]
    return tables.table(header, lines)
