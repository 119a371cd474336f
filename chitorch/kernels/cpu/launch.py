"""Calling compiled code from Python: the cache on disk, and the threads."""

import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numba
import torch

from chitorch.kernels.cpu.intrinsics import address_of

_WORTH_THREADS = 200_000  # multiply-adds: below this, waking a thread costs more than it saves

_launching = threading.Lock()  # Numba's fallback thread pool aborts if it is entered twice


def entry(function: Callable[..., Any]) -> Any:
    """Compile on first call, and keep the result on disk if any cache folder can be written."""
    # Numba watches only the file that holds the function, not those of the functions it calls.
    function.__qualname__ += f"_{_sources_digest()}"
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@cache
def _sources_digest() -> str:
    sources = b"".join(
        path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))
    )
    return f"{zlib.crc32(sources):08x}"


class threaded:
    """Compile `function(threads, *args)`, to be called as `(work, *args)`.

    It gets as many threads as torch uses, or one if `work` (in multiply-adds) is small, and hands
    them to a function made by `in_parallel`.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._compiled = entry(function)

    def __call__(self, work: int, *args: object) -> None:
        compiled = self._compiled
        _start_pool()
        threads = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)
        if threads == 1 or work < _WORTH_THREADS or not _launching.acquire(False):
            compiled(1, *args)
            return
        try:
            if threads == numba.config.NUMBA_NUM_THREADS:
                compiled(threads, *args)
            else:
                with _numba_threads(threads):
                    compiled(threads, *args)
        finally:
            _launching.release()

    def address(self, *args: object) -> int:
        """Where the code for arguments of exactly these types is, for `call_at`."""
        _start_pool()
        return address_of(self._compiled, 1, *args)


@cache
def _start_pool() -> None:
    """Start Numba's threads. Where the two share an OpenMP runtime, that resets torch's count."""
    threads = torch.get_num_threads()
    numba.get_num_threads()
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)


@contextmanager
def _numba_threads(threads: int) -> Iterator[None]:
    before = numba.get_num_threads()
    numba.set_num_threads(threads)
    try:
        yield
    finally:
        numba.set_num_threads(before)
