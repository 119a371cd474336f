"""Dividing the cores of each machine among the Dask workers on it."""

import os
import socket
from collections import Counter
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import torch
from distributed import Worker

from chitorch.kernels.threads import quota


class Resources(NamedTuple):
    """A worker's machine, and the CPU resources that it was given.

    Attributes:
        cores: those that it may run on.
        quota: how many cores' worth of time its container allows.
    """

    host: str
    cores: tuple[int, ...]
    quota: float
    threads: int


def resources_of(dask_worker: Worker) -> Resources:
    affinity = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))
    return Resources(socket.gethostname(), tuple(affinity(0)), quota(), threads_given(dask_worker))


def threads_given(worker: Worker) -> int:
    """Return the number of threads that a worker was started with.

    Torch's own count is not enough: Dask's nanny sets MKL_NUM_THREADS=1, which overrides OpenMP's.
    """
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return max(worker.state.nthreads, int(asked) if asked.isdigit() else 1, torch.get_num_threads())


def shares(workers: Mapping[str, Resources]) -> dict[str, int]:
    """Return how many threads each worker should use.

    Each core is divided among the workers that may run on it, in proportion to their threads.
    """
    demand: Counter[tuple[str, int]] = Counter()
    for own in workers.values():
        demand.update({(own.host, core): own.threads for core in own.cores})

    def share(own: Resources) -> int:
        cores = sum(Fraction(own.threads, demand[own.host, core]) for core in own.cores)
        allowed = Fraction(min(own.quota, len(own.cores))) / len(own.cores)
        return max(1, min(own.threads, int(cores * allowed)))

    return {worker: share(own) for worker, own in workers.items()}
