"""How many threads a call uses. Nothing here outlasts the call, or reaches another thread."""

import ctypes
import math
import multiprocessing
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

from chitorch.system import cgroups, read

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


@contextmanager
def limited(threads: float = math.inf) -> Iterator[None]:
    """Keep the calling thread's torch within a quota, threadpoolctl's limit, and one in a fork."""
    before = torch.get_num_threads()
    threads = int(min(threads, before, 1 if _is_fork() else quota()))
    set_team, set_mkl = openmp("omp_set_num_threads"), openmp("MKL_Set_Num_Threads_Local")
    set_team = set_team or torch.set_num_threads
    if threads < before:
        set_team(threads)
    mkl_before = set_mkl and set_mkl(threads)
    try:
        yield
    finally:
        if set_mkl:
            set_mkl(mkl_before)
        if threads < before:
            set_team(before)
