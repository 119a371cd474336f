"""How many threads each Dask worker may use, so that together they fill their machines."""

import os
import socket
from collections import Counter
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import torch
from distributed import Worker

from chitorch.kernels.threads import quota


class Claim(NamedTuple):
    """A worker's place, and the threads that it was given.

    Attributes:
        cores: those that it may run on.
        quota: how many cores' worth of time its container allows.
    """

    host: str
    cores: tuple[int, ...]
    quota: float
    threads: int


def claim_of(dask_worker: Worker) -> Claim:
    affinity = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))
    return Claim(socket.gethostname(), tuple(affinity(0)), quota(), threads_given(dask_worker))


def threads_given(worker: Worker) -> int:
    """Torch alone would take one: Dask's nanny sets MKL_NUM_THREADS=1, which beats OpenMP's."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return max(worker.state.nthreads, int(asked) if asked.isdigit() else 1, torch.get_num_threads())


def shares(claims: Mapping[str, Claim]) -> dict[str, int]:
    """Each core is divided among the workers that may run on it, in proportion to their claims."""
    demand: Counter[tuple[str, int]] = Counter()
    for claim in claims.values():
        demand.update({(claim.host, core): claim.threads for core in claim.cores})

    def share(claim: Claim) -> int:
        cores = sum(Fraction(claim.threads, demand[claim.host, core]) for core in claim.cores)
        allowed = Fraction(min(claim.quota, len(claim.cores))) / len(claim.cores)
        return max(1, min(claim.threads, int(cores * allowed)))

    return {worker: share(claim) for worker, claim in claims.items()}
