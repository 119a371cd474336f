"""Compiling with Numba, and sharing the processor with torch."""

import multiprocessing
import os
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numba
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

_WORTH_THREADS = 200_000  # multiply-adds: below this, waking a thread costs more than it saves

_launching = threading.Lock()  # Numba's fallback thread pool aborts if it is entered twice
_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def jit(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls.

    It cannot allocate, and so counts no references: those are atomic, and cost more than a tile.
    """
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)


def generated(choose: Callable[..., Any]) -> Any:
    """A function for compiled code, whose body `choose` picks from the types of its arguments."""
    return overload(choose, jit_options={"_nrt": False})(choose)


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
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return f"{zlib.crc32(sources):08x}"


class threaded:
    """Compile `function(threads, *args)`, to be called as `(work, *args)`.

    It gets as many threads as torch uses, or one if `work` (in multiply-adds) is small, and hands
    them to a function made by `in_parallel`.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._compiled = entry(function)

    def __call__(self, work: int, *args: Any) -> None:
        compiled = self._compiled
        if not compiled.overloads:
            _start_pool()
        threads = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)
        if threads == 1 or work < _WORTH_THREADS or _forked or not _launching.acquire(False):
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

    def address(self, *args: Any) -> int:
        """Where the code for arguments of exactly these types is, for `call_at`."""
        signature = tuple(map(self._compiled.typeof_pyval, (1, *args)))
        if signature not in self._compiled.overloads:
            _start_pool()
            self._compiled.compile(signature)
        result = self._compiled.overloads[signature]
        return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


@intrinsic
def call_at(_: Any, address: Any, args: Any) -> Any:
    """Call compiled code that returns nothing. A call by name would compile it a second time."""
    kinds = [types.unliteral(kind) for kind in args]

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        convention, given = context.call_conv, cgutils.unpack_tuple(builder, values[1])
        kind = convention.get_function_type(types.none, kinds)
        function = builder.inttoptr(values[0], kind.as_pointer())
        status, _ = convention.call_function(builder, function, types.none, kinds, given)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)

    return types.void(address, args), emit


def in_parallel(share: Callable[..., None]) -> Any:
    """Turn `share(thread, threads, args)` into a compiled `(threads, args)` that runs every share.

    A `prange` would do, but it optimises all that its body calls three more times, which triples
    the wait at the first call. Here its body is only a call through a pointer.
    """
    compiled = jit(share)

    @intrinsic
    def closure(_: Any, args: Any) -> Any:
        signature = types.none(types.intp, types.intp, args)
        compiled.compile(signature.args)
        result = compiled.overloads[signature.args]

        def emit(context: Any, builder: Any, outer: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            name = builder.module.get_unique_name(result.fndesc.mangled_name + "_share")
            function = ir.Function(builder.module, _SHARE, name)
            function.linkage = "internal"
            inner = ir.IRBuilder(function.append_basic_block())
            thread, threads, address = function.args
            packed = inner.load(inner.inttoptr(address, values[0].type.as_pointer()))
            context.call_internal_no_propagate(
                inner, result.fndesc, signature, [thread, threads, packed]
            )
            inner.ret_void()
            pointers = (function, cgutils.alloca_once_value(builder, values[0]))
            addresses = [builder.ptrtoint(pointer, cgutils.intp_t) for pointer in pointers]
            return context.make_tuple(builder, outer.return_type, addresses)

        return types.UniTuple(types.intp, 2)(args), emit

    def run(threads: int, args: Any) -> None:
        function, packed = closure(args)
        if threads == 1:  # entering the pool at all is fatal in a forked process
            _call(function, 0, 1, packed)
        else:
            _fan_out(function, threads, packed)
        _keep_alive(args)

    return numba.njit(inline="always")(run)


_SHARE = ir.FunctionType(ir.VoidType(), [cgutils.intp_t] * 3)


@intrinsic
def _call(_: Any, function: Any, thread: Any, threads: Any, packed: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.call(builder.inttoptr(values[0], _SHARE.as_pointer()), values[1:])

    return types.void(types.intp, types.intp, types.intp, types.intp), emit


@intrinsic
def _keep_alive(_: Any, value: Any) -> Any:
    """Numba frees an array after its last use, and does not see uses through a pointer."""
    return types.void(value), lambda *_: None


@numba.njit(parallel=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _fan_out(function: int, threads: int, packed: int) -> None:
    for thread in numba.prange(threads):
        _call(function, thread, threads, packed)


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


@contextmanager
def fork_safe() -> Iterator[None]:
    """Keep to one thread in a forked process, whose OpenMP pool would wait for absent threads."""
    child = multiprocessing.parent_process() is not None
    forked = _forked or (child and multiprocessing.get_start_method(allow_none=True) == "fork")
    threads = torch.get_num_threads()
    if not forked or threads == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
