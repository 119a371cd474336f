"""Control of the number of threads and of their spin-waiting, for the length of one call."""

import ctypes
import math
import multiprocessing
import os
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import torch

from chitorch.system import cgroups, read

_INTERVAL = 0.01  # seconds between measurements
_CROWDED, _CALM = 0.15, 0.05  # shares of the time spent waiting for a core

_forked = False


@cache
def openmp(name: str) -> Any:
    """Return a function of the OpenMP or MKL runtime that torch has loaded, or None."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name, None)
    except OSError:
        return None


def _before_fork() -> None:
    """Release this thread's OpenMP pool.

    A forked child has none of the pool's threads, and would wait for them forever.
    """
    if release := openmp("omp_pause_resource_all"):
        release(1)  # omp_pause_soft


def _after_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)


def _is_fork() -> bool:
    child = multiprocessing.parent_process() is not None
    return _forked or (child and multiprocessing.get_start_method(allow_none=True) == "fork")


@cache
def quota() -> float:
    """Return how many cores' worth of CPU time the container allows, or infinity."""
    cores = math.inf
    for folder, unified in cgroups("cpu"):
        names = ["cpu.max"] if unified else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        words = " ".join(read(folder / name) for name in names).split()
        if len(words) == 2 and words[0].isdigit():
            cores = min(cores, math.ceil(int(words[0]) / int(words[1])))
    return cores


def limited(threads: float = math.inf) -> AbstractContextManager[None]:
    """Return a context that limits the calling thread's torch to at most `threads` threads.

    It also keeps to the container's quota and threadpoolctl's limit, and to one thread in a fork.
    """
    return using(int(min(threads, torch.get_num_threads(), 1 if _is_fork() else quota())))


@contextmanager
def using(threads: int) -> Iterator[None]:
    """Give the calling thread's torch this many threads, whatever the environment says."""
    before = torch.get_num_threads()
    set_team, set_mkl = openmp("omp_set_num_threads"), openmp("MKL_Set_Num_Threads_Local")
    set_team = set_team or torch.set_num_threads
    if threads != before:
        set_team(threads)
    mkl_before = set_mkl and set_mkl(threads)
    try:
        yield
    finally:
        if set_mkl:
            set_mkl(mkl_before)
        if threads != before:
            set_team(before)


class SpinWaitControl:
    """A context that keeps OpenMP's idle threads from spinning while the machine is crowded.

    A thread that spins for a partner who has no core wastes its whole time slice. GNU OpenMP stops
    spinning once it has more threads than cores, so an extra team of sleeping threads is kept while
    other programs want the cores. The work is divided as before, and gives the same bits.
    """

    _crowded = False  # as last seen by any search, which is the best guess for the next

    def __init__(self) -> None:
        self._stop: threading.Event | None = None
        self._seen = time.monotonic(), _waited()

    def __enter__(self) -> "SpinWaitControl":
        self._set_sleeping(SpinWaitControl._crowded)
        return self

    def __exit__(self, *_: object) -> None:
        self._set_sleeping(False)

    def update(self) -> None:
        """Switch spinning off or on, by how long this thread has lately waited for a core."""
        if (span := time.monotonic() - self._seen[0]) > _INTERVAL:
            before, self._seen = self._seen[1], (time.monotonic(), _waited())
            share = (self._seen[1] - before) / span
            SpinWaitControl._crowded = share > (_CALM if self._stop else _CROWDED)
            self._set_sleeping(SpinWaitControl._crowded)

    def _set_sleeping(self, crowded: bool) -> None:
        wanted = crowded and not self._stop and torch.get_num_threads() > 1
        if wanted and openmp("GOMP_parallel"):
            self._stop = threading.Event()
            threading.Thread(target=_sleeping_team, args=[self._stop], daemon=True).start()
        elif self._stop and not crowded:
            self._stop.set()
            self._stop = None


def _sleeping_team(stop: threading.Event) -> None:
    """Start an OpenMP team with more threads than cores, and keep it alive until `stop` is set."""
    openmp("GOMP_parallel")(openmp("omp_get_thread_num"), None, (os.cpu_count() or 1) + 1, 0)
    stop.wait()


def _waited() -> float:
    """Return the seconds that this thread has spent waiting for a core, or 0 if unknown."""
    words = read(Path("/proc/thread-self/schedstat")).split()
    return int(words[1]) / 1e9 if words else 0.0
