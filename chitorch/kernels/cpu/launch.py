"""Calls of compiled code from Python, with Numba's cache on disk and torch's threads."""

import ctypes
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch

from chitorch.kernels.compile_policy import before_compiling
from chitorch.kernels.cpu import plain_threads
from chitorch.kernels.cpu.compiler import address_of, cache_on_disk, event
from chitorch.kernels.threads import openmp

Team = tuple[int, int]
"""The number of threads, and the address of the function that starts them. See `in_parallel`."""

ALONE: Team = 1, 0

_WORTH_THREADS = 200_000  # multiply-adds: below this, waking a thread costs more than it saves

_entries: set[Callable[..., Any]] = set()

_SOURCES = "cpu/*.py", "interface/*.py", "elementwise.py"
"""The files in `kernels` from which compiled code may take functions and constants."""


class _Gate(event.Listener):  # type: ignore[misc]
    """A listener that asks the compile policy before Numba compiles an entry point."""

    def on_start(self, compiling: event.Event) -> None:
        if compiling.data["dispatcher"].py_func in _entries:
            before_compiling()

    def on_end(self, compiling: event.Event) -> None:
        pass


event.register("numba:compile", _Gate())


def entry(function: Callable[..., Any]) -> Any:
    """Compile on first call, and keep the result on disk if any cache folder can be written."""
    # Numba watches only the file that holds the function, not those of the functions it calls.
    function.__qualname__ += f"_{_sources_digest()}"
    _entries.add(function)
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    cache_on_disk(compiled)
    return compiled


@cache
def _sources_digest() -> str:
    paths = sorted(path for files in _SOURCES for path in Path(__file__).parents[1].glob(files))
    return f"{zlib.crc32(b''.join(map(Path.read_bytes, paths))):08x}"


class threaded:
    """A decorator that compiles `function(team, *args)`, to be called as `(work, *args)`.

    The team is torch's own threads, or one if `work` (in multiply-adds) is small. A second pool,
    such as Numba's, would fight with torch's for the cores, and not survive a fork.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._compiled = entry(function)
        self._addresses: dict[tuple[object, ...], int] = {}

    def __call__(self, work: int, *args: object) -> None:
        threads = torch.get_num_threads() if work >= _WORTH_THREADS else 1
        self._compiled((threads, _starter()) if threads > 1 else ALONE, *args)

    def address(self, *args: object) -> int:
        """Return the address of the code for arguments of these types, for `call_at`."""
        if (kinds := tuple(map(_kind, args))) not in self._addresses:
            self._addresses[kinds] = address_of(self._compiled, ALONE, *args)
        return self._addresses[kinds]


def _kind(value: object) -> object:
    """Return a key for Numba's type of an array or scalar, far quicker to find than the type."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return type(value)


@cache
def _starter() -> int:
    """Return the address of the function that starts a team of threads."""
    start = openmp("GOMP_parallel") or plain_threads.starter().address
    return ctypes.cast(start, ctypes.c_void_p).value or 0
