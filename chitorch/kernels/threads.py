"""How many threads a call uses, and how they wait. Nothing here outlasts the call."""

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

_GLANCE = 0.01  # seconds
_CROWDED, _CALM = 0.15, 0.05  # shares of the time spent waiting for a core

_forked = False


@cache
def openmp(name: str) -> Any:
    """A function of the OpenMP or MKL runtime that torch has loaded, or None if it has none."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name, None)
    except OSError:
        return None


def _before_fork() -> None:
    """Dismiss this thread's pool, for which a child, and the user's code in it, would wait."""
    if dismiss := openmp("omp_pause_resource_all"):
        dismiss(1)  # omp_pause_soft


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
    """How many cores' worth of time a container allows. More threads only use it up by waiting."""
    cores = math.inf
    for folder, unified in cgroups("cpu"):
        names = ["cpu.max"] if unified else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        words = " ".join(read(folder / name) for name in names).split()
        if len(words) == 2 and words[0].isdigit():
            cores = min(cores, math.ceil(int(words[0]) / int(words[1])))
    return cores


def limited(threads: float = math.inf) -> AbstractContextManager[None]:
    """Keep the calling thread's torch within a quota, threadpoolctl's limit, and one in a fork."""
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
    """Keeps OpenMP's idle threads from spinning while other programs want the cores.

    A thread that spins for a partner who has no core wastes its whole time slice. GNU OpenMP stops
    spinning once it has more threads than cores, so a team that sleeps is kept for as long as the
    machine is crowded. The work is shared out as before, and gives the same bits.
    """

    _crowded = False  # as last seen by any search, which is the best guess for the next

    def __init__(self) -> None:
        self._dismiss: threading.Event | None = None
        self._seen = time.monotonic(), _waited()

    def __enter__(self) -> "SpinWaitControl":
        self._follow(SpinWaitControl._crowded)
        return self

    def __exit__(self, *_: object) -> None:
        self._follow(False)

    def update(self) -> None:
        """Judge by how long this thread has had to wait for a core."""
        if (span := time.monotonic() - self._seen[0]) > _GLANCE:
            before, self._seen = self._seen[1], (time.monotonic(), _waited())
            share = (self._seen[1] - before) / span
            SpinWaitControl._crowded = share > (_CALM if self._dismiss else _CROWDED)
            self._follow(SpinWaitControl._crowded)

    def _follow(self, crowded: bool) -> None:
        if (
            crowded
            and not self._dismiss
            and torch.get_num_threads() > 1
            and openmp("GOMP_parallel")
        ):
            self._dismiss = threading.Event()
            threading.Thread(target=_sleeping_team, args=[self._dismiss], daemon=True).start()
        elif self._dismiss and not crowded:
            self._dismiss.set()
            self._dismiss = None


def _sleeping_team(dismiss: threading.Event) -> None:
    """A team lasts as long as the thread that has called it, here for a harmless task."""
    openmp("GOMP_parallel")(openmp("omp_get_thread_num"), None, (os.cpu_count() or 1) + 1, 0)
    dismiss.wait()


def _waited() -> float:
    words = read(Path("/proc/thread-self/schedstat")).split()
    return int(words[1]) / 1e9 if words else 0.0
