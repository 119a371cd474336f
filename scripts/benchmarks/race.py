"""The best of 16 random starts: chitorch against each peer's loop."""

import time
import timeit
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np
import scipy.sparse
import tensorly
import torch

import chitorch
from benchmarks.datasets import shipped
from benchmarks.peers import PEERS, Peer
from chitorch.data import Dense
from chitorch.data.sparse_matrix import SparseMatrix

STARTS = 16
_REST = 0.2  # seconds for one library's idle threads to stop spinning before the next one starts

_NMF = ["scikit-learn cd"]
_NCP = ["tensortools ncp_hals", "tensortools ncp_bcd", "tensorly hals"]
_CP = ["tensorly parafac", "tensorly parafac, line search", "pyttb cp_als"]
_RANKS = {"leukemia": 3, "classic": 20, "amino": 3, "swimmer": 17, "karate": 2}


@dataclass(frozen=True)
class Job:
    name: str
    function: Callable[..., chitorch.Result]
    X: Any
    rank: int
    peers: list[str]


def jobs(further: dict[str, Any], rank: int) -> Iterator[Job]:
    """A further matrix gets NMF and a further tensor CP, at `rank` unless it is well known."""
    yield Job("digits", chitorch.nmf, shipped("digits"), 16, _NMF)
    yield Job("Pines matrix", chitorch.nmf, shipped("Pines matrix"), 12, _NMF)
    yield Job("digits cube", chitorch.ncp, shipped("digits cube"), 12, _NCP)
    yield Job("Pines slice", chitorch.ncp, shipped("Pines slice"), 8, _NCP)
    yield Job("COVID", chitorch.cp, shipped("COVID"), 6, _CP)
    yield Job("IL-2", chitorch.cp, shipped("IL-2"), 3, _CP[:2])
    for name, X in further.items():
        function, peers = (chitorch.nmf, _NMF) if X.ndim == 2 else (chitorch.cp, _CP)
        yield Job(name, function, X, _RANKS.get(name, rank), peers)


def quick_jobs() -> Iterator[Job]:
    yield Job("some digits", chitorch.nmf, shipped("digits")[:100], 3, _NMF)
    yield Job("some digits cube", chitorch.ncp, shipped("digits cube")[:20], 2, _NCP[1:])
    yield Job("some COVID", chitorch.cp, shipped("COVID")[:30], 1, _CP)


def objective(X: Any, factors: list[Any]) -> float:
    """f in NumPy, the same way for every library."""
    if scipy.sparse.issparse(X):
        W, H = factors
        return float(X.power(2).sum() - 2 * np.vdot(X @ H, W) + np.vdot(W.T @ W, H.T @ H))
    return float(np.nansum((X - tensorly.cp_to_tensor((None, factors))) ** 2))


class _Trials:
    """The searches of one contender."""

    def __init__(self) -> None:
        self.seconds: list[float] = []
        self.values: list[float] = []
        self.single_seconds: list[float] = []
        self.iterations = 0

    def add_ours(self, job: Job, **options: Any) -> None:
        result = job.function(job.X, job.rank, progress=False, **options)
        self.seconds.append(result.elapsed)
        self.values.append(objective(job.X, result.factors))
        self.iterations += result.n_iter
        time.sleep(_REST)

    def add_theirs(self, job: Job, peer: Peer, seed: int) -> None:
        values = []
        for start in range(STARTS):
            began = time.perf_counter()
            factors, iterations = peer(job.X, job.rank, STARTS * seed + start)
            self.single_seconds.append(time.perf_counter() - began)
            values.append(objective(job.X, factors))
            self.iterations += iterations
        self.seconds.append(sum(self.single_seconds[-STARTS:]))
        self.values.append(float(np.nanmin(values)))
        time.sleep(_REST)

    def summary(self) -> dict[str, float]:
        return {
            "seeds": len(self.seconds),
            "seconds": median(self.seconds),
            "f": median(self.values),
            "per_iteration": sum(self.seconds) / self.iterations,
            "single_seconds": median(self.single_seconds or self.seconds),
        }


def measure(job: Job, device: str, seeds: range, patience: float) -> dict[str, Any]:
    """The contenders take turns seed by seed, so that a slow spell of the machine hits them all."""
    ours = {name: _Trials() for name in ("default", "none", "single")}
    theirs = {name: _Trials() for name in job.peers}
    for dtype in ("float32", "float64"):  # everyone compiles and loads before the clock starts
        job.function(job.X, job.rank, n_init=1, max_iter=1, dtype=dtype, device=device)
    for name in job.peers:
        PEERS[name](shipped("digits cube")[:4] + 1 if job.X.ndim > 2 else np.eye(3) + 1, 2, 0)
    time.sleep(_REST)
    for seed in seeds:
        options = {"random_state": seed, "device": device}
        ours["single"].add_ours(job, n_init=1, **options)
        ours["default"].add_ours(job, n_init=STARTS, **options)
        ours["none"].add_ours(job, n_init=STARTS, discard="none", **options)
        for name, trials in theirs.items():
            if max(trials.seconds, default=0) <= patience:
                trials.add_theirs(job, PEERS[name], seed)
    return (
        {"job": f"{job.name}, {job.function.__name__} {job.rank}"}
        | {name: trials.summary() for name, trials in ours.items()}
        | {"peers": {name: trials.summary() for name, trials in theirs.items()}}
    )


def against_products(device: str, quick: bool) -> dict[str, float]:
    """One iteration of 16 starts at rank 10 on the Pines cube, over its two matrix products."""
    cube = torch.from_numpy(shipped("Pines slice" if quick else "Pines cube")).to(device)
    dtypes, rounds = ("float32", "float64"), 3 if quick else 8
    dense = {dtype: _over_products(cube.to(getattr(torch, dtype)), rounds) for dtype in dtypes}
    return dense | _against_a_copy(device, quick)


def _over_products(X: torch.Tensor, rounds: int) -> float:
    """The products are timed between the rounds, whole and in panels. The faster way counts."""
    matrix, stamps = Dense(X).matrix, []
    sides = [X.new_ones(10 * STARTS, n) for n in matrix.shape]
    outs = [torch.empty_like(side) for side in sides]
    products: dict[int, list[float]] = {len(matrix): [], 1024: []}

    def between_rounds(_: object) -> None:
        stamps.append(time.perf_counter())
        for panel, seconds in products.items():
            seconds.append(_products(matrix, sides, outs, panel))
        stamps.append(time.perf_counter())

    options: dict[str, Any] = {
        "discard": "none",
        "tol": 0,
        "max_iter": 10 * rounds,
        "random_state": 0,
    }
    chitorch.ncp(X, 10, n_init=STARTS, dtype=X.dtype, callback=between_rounds, **options)
    return float(np.median(np.diff(stamps)[1::2]) / 10 / min(map(median, products.values())))


def _products(matrix: Any, sides: list[Any], outs: list[Any], panel: int) -> float:
    began = time.perf_counter()
    for _ in range(3):
        torch.mm(sides[0], matrix, out=outs[1])
        for out, rows in zip(outs[0].split(panel, 1), matrix.split(panel), strict=True):
            out.addmm_(sides[1], rows.T, beta=0)
    float(outs[0][0, 0])  # waits for a GPU
    return (time.perf_counter() - began) / 3


def _against_a_copy(device: str, quick: bool) -> dict[str, float]:
    """Both MTTKRPs of a sparse matrix for 16 starts at rank 10, in float32.

    They must stream the nonzeros, one factor and the result. For each nonzero one product also
    reads a row of the short factor, and the other updates a row of its result, which a cache may
    serve. A copy reads and writes.
    """
    shape, width = (1000 if quick else 100_000, 2000), 10 * STARTS
    X = scipy.sparse.random_array(shape, density=0.01, random_state=np.random.default_rng(0))
    matrix = SparseMatrix.of(X.tocsr().astype(np.float32))
    indices, values = matrix.csr.places[0], matrix.csr.values.to(device)
    factors = [values.new_ones(STARTS, 10, n) for n in shape]
    steps = matrix.on(values.device, values.dtype).plan(factors, (0, 1))
    seconds = sum(map(_least_seconds, steps))
    streamed = 2 * sum(part.nbytes for part in (indices, values, *factors)) / seconds
    gathered = 3 * width * values.nbytes / seconds
    source, target = values.new_ones(2, 2**20 if quick else 2**27)  # far more than a cache holds
    copied = 2 * source.nbytes / _least_seconds(lambda: target.copy_(source))
    return {
        "copy, GB/s": copied / 1e9,
        "sparse MTTKRP, streamed GB/s": streamed / 1e9,
        "sparse MTTKRP, streamed / copy": streamed / copied,
        "sparse MTTKRP, rows of the nonzeros / copy": gathered / copied,
    }


def _least_seconds(call: Callable[[], torch.Tensor]) -> float:
    """Reading an entry waits for a GPU."""
    return min(timeit.repeat(lambda: float(call().view(-1)[0]), number=1, repeat=5))
