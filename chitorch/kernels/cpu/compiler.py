"""Decorators that compile with Numba, parallel loops, and calls through pointers.

This file and `simd` hold all that uses Numba's internals. If a newer Numba breaks them, the
reference takes over. A call through a pointer lets a kernel be compiled once, however many callers
it has.
"""

import functools
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba import types
from numba.core import caching, cgutils
from numba.core import event as event
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

_OVERLOAD = {"_nrt": False, "forceinline": True}


def implements(function: Callable[..., object]) -> Callable[[Callable[..., object]], None]:
    """Return a decorator that makes its function the compiled form of `function`."""

    def register(body: Callable[..., object]) -> None:
        choose = functools.wraps(body)(lambda *_: body)
        overload(function, jit_options=_OVERLOAD, strict=False)(choose)

    return register


def jit(function: Callable[..., Any], inline: bool = False) -> Any:
    """Compile a function that only compiled code calls.

    It cannot allocate, and so counts no references: those are atomic, and cost more than a tile.
    """
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", forceinline=inline, **options)(function)


inlined = functools.partial(jit, inline=True)
"""`jit` with forced inlining, for inner loops. LLVM would find wide vectors too large to inline."""


def generated(choose: Callable[..., Any]) -> Any:
    """Make a function for compiled code, whose body `choose` picks by its arguments' types."""
    return overload(choose, jit_options=_OVERLOAD)(choose)


class _OptionalCache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache on disk, in which a damaged file or a full disk only means compiling again."""

    def load_overload(self, *args: object) -> Any:
        with suppress(Exception):
            return super().load_overload(*args)
        return None

    def save_overload(self, *args: object) -> None:
        try:
            super().save_overload(*args)
        except Exception:
            # The index is damaged, or now names a file that may hold older code.
            with suppress(OSError):
                os.remove(self._cache_file._index_path)


def cache_on_disk(dispatcher: Any) -> None:
    """Keep a function's compiled code on disk, as far as that is possible."""
    with suppress(RuntimeError, OSError):  # no folder can be written
        dispatcher._cache = _OptionalCache(dispatcher.py_func)


def address_of(dispatcher: Any, *args: object) -> int:
    """Return the address of the compiled code for arguments of these types, for `call_at`."""
    signature = tuple(map(dispatcher.typeof_pyval, args))
    if signature not in dispatcher.overloads:
        dispatcher.compile(signature)
    result = dispatcher.overloads[signature]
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


@intrinsic
def call_c(_: Any, address: Any, argument: Any) -> Any:
    """Call the C function at `address`, which takes one pointer and returns nothing."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [values[1].type])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [values[1]])

    return types.void(address, argument), emit


@intrinsic
def on_stack(_: Any, value: Any) -> Any:
    """Return the address of a copy of `value`, which lasts until the calling function returns."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once_value(builder, values[0]), cgutils.intp_t)

    return types.intp(value), emit


def in_parallel(share: Callable[..., None]) -> Any:
    """Turn `share(thread, threads, args)` into a compiled `(team, args)` that runs every share.

    `team` is the number of shares, and the address of a function with the signature of OpenMP's
    `GOMP_parallel`. Each of its threads claims shares until none is left.
    """
    compiled = jit(share)

    @intrinsic
    def launch(_: Any, team: Any, args: Any) -> Any:
        signature = types.none(types.intp, types.intp, args)
        compiled.compile(signature.args)
        result = compiled.overloads[signature.args]

        def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
            context.add_linking_libs([result.library])
            threads, address = cgutils.unpack_tuple(builder, values[0])
            job = cgutils.make_anonymous_struct(builder, [threads.type(0), threads, values[1]])
            kind = ir.FunctionType(ir.VoidType(), [job.type.as_pointer()])
            name = builder.module.get_unique_name(result.fndesc.mangled_name + "_shares")
            work = ir.Function(builder.module, kind, name)
            work.linkage, inner = "internal", ir.IRBuilder(work.append_basic_block())
            claim, run, done = (work.append_basic_block() for _ in range(3))
            claimed, count, packed = (
                cgutils.gep_inbounds(inner, *work.args, 0, k) for k in range(3)
            )
            inner.branch(claim)
            inner.position_at_end(claim)
            thread = inner.atomic_rmw("add", claimed, threads.type(1), "monotonic")
            inner.cbranch(inner.icmp_signed("<", thread, inner.load(count)), run, done)
            inner.position_at_end(run)
            given = [thread, inner.load(count), inner.load(packed)]
            context.call_internal_no_propagate(inner, result.fndesc, signature, given)
            inner.branch(claim)
            inner.position_at_end(done)
            inner.ret_void()

            stored, word = cgutils.alloca_once_value(builder, job), cgutils.int32_t
            starter = ir.FunctionType(ir.VoidType(), [work.type, stored.type, word, word])
            with builder.if_else(builder.icmp_signed(">", threads, threads.type(1))) as (many, one):
                with many:
                    start = builder.inttoptr(address, starter.as_pointer())
                    builder.call(start, [work, stored, builder.trunc(threads, word), word(0)])
                with one:
                    builder.call(work, [stored])

        return types.void(team, args), emit

    def run(team: tuple[int, int], args: Any) -> None:
        launch(team, args)
        _keep_alive(args)

    return numba.njit(inline="always")(run)


@intrinsic
def _keep_alive(_: Any, value: Any) -> Any:
    """Mark a use of `value`. Numba does not see uses through a pointer, and would free it early."""
    return types.void(value), lambda *_: None
