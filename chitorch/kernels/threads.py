"""Which threads a process may use."""

import multiprocessing
import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def forked() -> bool:
    """Whether this process is a fork, in which OpenMP's pool would wait for absent threads."""
    child = multiprocessing.parent_process() is not None
    return _forked or (child and multiprocessing.get_start_method(allow_none=True) == "fork")


@contextmanager
def fork_safe() -> Iterator[None]:
    """Keep torch to one thread in a forked process."""
    threads = torch.get_num_threads()
    if not forked() or threads == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
