"""Counts: the best of ten starts under the Kullback–Leibler loss, against the peers."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import torch

import chitorch
from benchmarks import count_peers, datasets, discarding
from benchmarks.count_peers import DEFAULT_CALL, MATRIX, MOST_SECONDS, TENSOR, Peer, Referee

STARTS = 10
_REST = 0.2  # seconds for one library's idle threads to stop spinning


class Kind(NamedTuple):
    """A job's rank, the f to reach on its file, and what to simulate if there is no such file."""

    rank: int
    goal: float | None
    shape: tuple[int, ...]
    mean: float


JOBS = {
    "signatures_pancreas": Kind(11, 42787, (96, 1000), 50),
    "signatures_flat": Kind(11, 42510, (96, 1000), 20),
    "mutations_breast": Kind(5, 1298.9, (96, 21), 90),
    "pbmc": Kind(6, 5423941, (3774, 16791), 0.05),
    "bike_oslo": Kind(6, None, (270, 2, 12, 7, 24), 3),
}


@dataclass(frozen=True)
class Job:
    name: str
    X: Any
    rank: int
    peers: dict[str, Peer]
    goal: float | None = None
    signatures: Any = None
    quick: bool = False

    def fit(self, X: Any, **options: Any) -> chitorch.Result:
        settings: dict[str, Any] = {"n_init": STARTS, "random_state": 0, "progress": False}
        return chitorch.ncp(X, self.rank, loss="kl", **settings | options)

    @property
    def forms(self) -> dict[str, Any]:
        if scipy.sparse.issparse(self.X):
            return {"sparse": self.X}
        listed = {"sparse": torch.from_numpy(self.X).to_sparse()} if self.X.ndim > 2 else {}
        return {"dense": self.X} | listed


def jobs(folder: Path | None, names: list[str] | None, quick: bool) -> Iterator[Job]:
    if quick:
        X, signatures = datasets.simulated_counts((24, 30), 2, 20)
        yield Job("a small catalogue", X, 2, MATRIX, signatures=signatures, quick=True)
        X, _ = datasets.simulated_counts((6, 5, 4), 1, 3)
        yield Job("a small tensor", X, 1, dict([next(iter(TENSOR.items()))]), quick=True)
        return
    for name, (rank, goal, shape, level) in JOBS.items():
        if names and name not in names:
            continue
        if folder and (path := folder / f"{name}.npz").exists():
            X, signatures = datasets.counts(path)
        else:
            X, signatures = datasets.simulated_counts(shape, rank, level)
            name, goal = f"simulated like {name}", None
        peers = TENSOR if X.ndim > 2 else DEFAULT_CALL if scipy.sparse.issparse(X) else MATRIX
        yield Job(name, X, rank, peers, goal, signatures)


def measure(job: Job, device: str, peer_starts: int, limit: float) -> dict[str, Any]:
    """`limit` is the most seconds for one start of a peer."""
    ours = {form: _ours(job, X, device) for form, X in job.forms.items()}
    goal = min(own["f"] for own in ours.values())
    found: dict[str, Any] = {"job": f"{job.name}, rank {job.rank}", "goal": job.goal, "ours": ours}
    found["peers"] = {name: _theirs(job, name, goal, peer_starts, limit) for name in job.peers}
    if job.peers is DEFAULT_CALL and sys.platform == "linux":
        found["peak MB"] = _peak_memory(job, device)
    if job.peers is MATRIX:  # the others would take minutes to run every start to its end
        case = discarding.Case(found["job"], partial(chitorch.nmf, loss="kl"), job.X, job.rank)
        starts, groups = (discarding.GROUP, 1) if job.quick else (32, 100)
        found["discarding"] = discarding.row(case, device, starts, groups, 0)
    return found


def _ours(job: Job, X: Any, device: str) -> dict[str, Any]:
    for dtype in ("float32", "float64"):  # compile before the clock starts
        job.fit(X, n_init=1, max_iter=1, dtype=dtype, device=device)
    time.sleep(0 if job.quick else _REST)
    result = job.fit(X, device=device)
    factors = [np.asarray(factor) for factor in result.factors]
    return {
        "seconds": result.elapsed,
        "f": count_peers.divergence(job.X, factors),
        "cosine": None if job.signatures is None else _least_cosine(job.signatures, factors[0]),
        "over arithmetic": _over_arithmetic(job, X, device),
    }


def _theirs(job: Job, name: str, goal: float, starts: int, limit: float) -> dict[str, Any]:
    """The time is scaled to as many starts as ours, except for a default call, which makes one."""
    starts, wanted = (1, 1) if name in DEFAULT_CALL else (starts, STARTS)
    tiny = datasets.planted((3,) * job.X.ndim, 1, 0)  # so that it compiles off the clock
    job.peers[name](tiny, 1, 0, Referee(tiny, np.inf, limit))
    referees = []
    for seed in range(starts):
        time.sleep(0 if job.quick else _REST)
        referees.append(Referee(job.X, goal, limit))
        job.peers[name](job.X, job.rank, seed, referees[-1])
    ends = sorted({referee.end for referee in referees})
    return {
        "starts": [starts, wanted],
        "seconds": wanted * mean(referee.seconds for referee in referees),
        "f": float(np.fmin.reduce([referee.f for referee in referees])),
        "updates": round(mean(referee.updates for referee in referees)),
        "ends": ends,
        "failed": any(end.startswith(("failed", "NaN")) for end in ends),
        "cut short": "time" in ends and limit < MOST_SECONDS,
    }


def _least_cosine(true: Any, found: Any) -> float:
    """Among the true signatures, when each is paired with its own one of those found."""
    true, found = (A / np.linalg.norm(A, axis=0).clip(min=1e-300) for A in (true, found))
    cosines = true.T @ found
    return float(cosines[scipy.optimize.linear_sum_assignment(cosines, maximize=True)].min())


def _over_arithmetic(job: Job, X: Any, device: str) -> float:
    """An iteration in float32, over a square matrix product with as many multiplications.

    For each mode and nonzero, Newton's step needs the model, the gradient and half a Hessian.
    """
    per_entry = 2 * job.rank + job.rank * (job.rank + 1) // 2
    side = round((STARTS * job.X.ndim * (job.X > 0).sum() * per_entry) ** (1 / 3))
    square, out = torch.ones(2, side, side, dtype=torch.float32, device=device)
    states: list[chitorch.SearchState] = []
    options = {"discard": "none", "tol": 0, "segment": 5, "max_iter": 20, "dtype": "float32"}
    job.fit(X, callback=states.append, device=device, **options)
    seconds, iterations = np.diff([(0, 0), *((s.elapsed, s.n_iter) for s in states)], axis=0).T
    products = []
    for _ in range(9):
        began = time.perf_counter()
        float(torch.mm(square, square, out=out)[0, 0])  # waits for a GPU
        products.append(time.perf_counter() - began)
    return float(STARTS * np.median(seconds / iterations) / np.median(products))


_PROCESS = """
import re, sys, scipy.sparse, chitorch
X = scipy.sparse.load_npz(sys.argv[1])
chitorch.nmf(X, {rank}, loss="kl", n_init={starts}, random_state=0, device={device!r})
print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1000)
"""


def _peak_memory(job: Job, device: str) -> float:
    """The MB of a process that does nothing but this search."""
    code = _PROCESS.format(rank=job.rank, starts=STARTS, device=device)
    with tempfile.TemporaryDirectory() as folder:
        scipy.sparse.save_npz(path := Path(folder, "X.npz"), job.X, compressed=False)
        return float(subprocess.check_output([sys.executable, "-c", code, path]))
