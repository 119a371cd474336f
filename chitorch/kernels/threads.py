"""Control of the number of threads and of their spin-waiting, for the length of one call."""

import ctypes
import math
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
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
    """Return a function of the OpenMP or MKL runtime that torch uses, or None.

    Linux binds torch's calls of OpenMP to the process's global symbols first. So a preloaded
    runtime, such as Intel's, takes the place of the one that torch ships with.
    """
    replaceable = sys.platform == "linux" and not name.startswith("MKL")
    for library in [None, torch._C.__file__] if replaceable else [torch._C.__file__]:
        with suppress(OSError, AttributeError):
            return ctypes.CDLL(library)[name]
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
        if wanted and openmp("GOMP_parallel") and not openmp("kmp_get_blocktime"):  # only GNU's
            self._stop = threading.Event()
            arguments = self._stop, torch.get_num_threads()
            with suppress(RuntimeError):  # no thread can be started, which only costs time
                threading.Thread(target=_sleeping_team, args=arguments, daemon=True).start()
        elif self._stop and not crowded:
            self._stop.set()
            self._stop = None


_control: ContextVar[SpinWaitControl | None] = ContextVar("control", default=None)


@contextmanager
def sharing_cores() -> Iterator[SpinWaitControl]:
    """Enter a `SpinWaitControl`, unless the caller is inside one already.

    It spans a whole call, since the steps before and after the search also wait for threads.
    """
    outer = _control.get()
    with nullcontext(outer) if outer else SpinWaitControl() as control:
        token = _control.set(control)
        try:
            yield control
        finally:
            _control.reset(token)


def _sleeping_team(stop: threading.Event, working: int) -> None:
    """Keep a team that, with the `working` threads, outnumbers the cores, until `stop` is set.

    The team has at most one thread more than the usable cores, and leaves half of the threads that
    the container has left: OpenMP ends the process if it cannot start one.
    """
    cores = openmp("omp_get_num_procs")()  # those of the process's affinity
    size = int(min(cores + 1, quota() + 1, _threads_left() / 2))
    if size > 1 and working + size - 1 > cores:
        openmp("GOMP_parallel")(openmp("omp_get_thread_num"), None, size, 0)
        stop.wait()


def _threads_left() -> float:
    """Return how many more threads the container allows, or infinity."""
    left = math.inf
    for folder, _ in cgroups("pids"):
        most, now = (read(folder / name).strip() for name in ("pids.max", "pids.current"))
        if most.isdigit() and now.isdigit():
            left = min(left, int(most) - int(now))
    return left


def _waited() -> float:
    """Return the seconds that this thread has spent waiting for a core, or 0 if unknown."""
    words = read(Path("/proc/thread-self/schedstat")).split()
    return int(words[1]) / 1e9 if words else 0.0
