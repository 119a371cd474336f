"""Kernels as Python sees them: compiled for each kind of arguments, and run on torch's threads.

A compiled kernel takes one array of 64-bit *words*. The first few are the counters by which its
threads share out the tasks, and the rest are its arguments.
"""

import ctypes
import inspect
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from torch import Tensor

from chitorch.kernels.cpu import compiler, language
from chitorch.kernels.cpu.language import (
    BOOL,
    BYTE,
    DOUBLE,
    FLOAT,
    INT,
    INT32,
    Array,
    Operand,
    Type,
    Value,
    Variable,
    call,
    cast,
    ceil_div,
    loop,
    minimum,
    size_of,
    trace,
    when,
)
from chitorch.kernels.cpu.simd import LINE_BYTES
from chitorch.kernels.threads import openmp

check_indices = False
"""Set by tests, so that the kernels that are bound from then on check every index as they run."""

_WORTH_THREADS = 200_000  # multiply-adds: below this, waking a thread costs more than it saves
_SHARES = 4  # of the tasks for each thread, so that a slow thread can leave some to the others
_TYPES = {
    torch.bool: BYTE,
    torch.int32: INT32,
    torch.int64: INT,
    torch.float32: FLOAT,
    torch.float64: DOUBLE,
}
_CLAIMED, _FINISHED, _FAILED, _THREADS, _FIRST_ARGUMENT = range(5)  # the words of a launch
_MOST_WORDS = 2**16
_ADDRESS = BYTE.as_pointer()
_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class _Failure(NamedTuple):
    """An error that a launch raises if its kernel stops early."""

    kind: type[Exception]
    message: str


class Team:
    """The threads that run a kernel. Each runs all of it, but only its share of `tasks`.

    A thread that cannot go on reports which of the `failures` it has met, counting from 1.
    """

    def __init__(self, name: str, words: Array) -> None:
        self._name, self._words, self._last = name, words, Variable(False, BOOL)
        self._failed = words[_FAILED:].pointer
        self._blocks: list[Any] = []
        self._exit: Any = None  # the branch that frees the blocks so far, and returns
        self.failures: list[_Failure] = []

    def scratch(self, kind: Type, *shape: Operand) -> Array:
        """Return zeros of this thread's own. It must be called before `tasks`, and in no loop."""
        builder = trace.builder
        strides: list[Any] = [size_of(kind)]
        for n in reversed(shape):
            strides.insert(0, strides[0] * n)
        block = call("calloc", _ADDRESS, cast(strides[0] + LINE_BYTES, INT).llvm, INT(1))
        address = Value(builder.ptrtoint(block, INT))
        self._fail(address == 0, _Failure(MemoryError, "a kernel has no room for its workspace"))
        self._blocks, self._exit = [*self._blocks, block], None
        aligned = builder.gep(block, [(-address % LINE_BYTES).llvm])
        return Array(aligned, kind, shape, tuple(strides[1:]))

    def tasks(self, count: Value) -> Iterator[Value]:
        """Loop over this thread's part of `range(count)`. A kernel has only one such loop."""
        share, going = ceil_div(count, _SHARES * self._words[_THREADS]), Variable(True, BOOL)
        for _ in loop(count, only_while=going):
            first = self._add(_CLAIMED, share)
            stop = minimum(first + share, count)
            with when(going.set(first < count)):
                yield from loop(first, stop)
                self._last.set(self._add(_FINISHED, stop - first) + stop - first == count)

    def afterwards(self) -> AbstractContextManager[object]:
        """Return a branch that one thread takes, once all the tasks are finished."""
        return when(self._last)

    def leave(self) -> None:
        """Free the scratch arrays, and return from the kernel."""
        for block in self._blocks:
            call("free", ir.VoidType(), block)
        trace.builder.ret_void()

    def require_in_bounds(self, inside: Value) -> None:
        """Stop this thread unless `inside` holds, and make the launch raise an `IndexError`."""
        message = f"the kernel {self._name} has an index out of bounds, at {_traced_line()}"
        self._fail(~inside, _Failure(IndexError, message))

    def _fail(self, condition: Value, failure: _Failure) -> None:
        """Report the failure and leave the kernel, if the condition holds."""
        builder = trace.builder
        self.failures.append(failure)
        if self._exit is None:
            self._exit = builder.append_basic_block()
            with builder.goto_block(self._exit):
                self.leave()
        with when(condition):
            builder.store(INT(len(self.failures)), self._failed)
            builder.branch(self._exit)

    def _add(self, word: int, amount: Value) -> Value:
        """Add to a word that the threads share, and return what it was."""
        pointer = self._words[word:].pointer
        return Value(trace.builder.atomic_rmw("add", pointer, amount.llvm, "acq_rel"))


def _traced_line() -> str:
    """Return the file and line of the kernel's statement that is being traced."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename in (__file__, language.__file__):
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else "an unknown line"


class _Compiled(NamedTuple):
    """A kernel's machine code, and the ways in which it can fail."""

    function: Any
    failures: list[_Failure]


class Launch:
    """A compiled kernel with its arguments, which can be called again and again."""

    def __init__(self, code: _Compiled, words: list[int], threads: int, arguments: object) -> None:
        (self._function, self._failures), self._threads, self._alive = code, threads, arguments
        self._words = (ctypes.c_int64 * (_FIRST_ARGUMENT + len(words)))()
        self._words[_THREADS:] = [threads, *words]

    def __call__(self, first: Tensor | None = None) -> None:
        """Run it. `first` replaces the first argument, and must have its dtype and layout."""
        words = self._words
        words[_CLAIMED] = words[_FINISHED] = words[_FAILED] = 0
        if first is not None:
            words[_FIRST_ARGUMENT] = first.data_ptr()
        if self._threads == 1:
            self._function(words)
        elif start := openmp("GOMP_parallel"):  # a second pool would fight torch's for the cores
            start(self._function, words, self._threads, 0)
        else:
            self._on_new_threads(first)
        if words[_FAILED]:
            kind, message = self._failures[words[_FAILED] - 1]
            raise kind(message)

    def _on_new_threads(self, first: Tensor | None) -> None:
        """Run it without OpenMP, as on Windows. A thread that cannot start only costs time."""

        def assist(*_: object) -> None:  # the arguments outlive it, even after Ctrl-C
            self._function(self._words)

        assistants = []
        with suppress(RuntimeError):
            for _ in range(self._threads - 1):
                (thread := threading.Thread(target=assist, args=[first])).start()
                assistants.append(thread)
        assist()
        for thread in assistants:
            thread.join()


class kernel:
    """A decorator that makes a kernel of `body(team, *arguments, **constants)`.

    The body gets a tensor as an `Array`, a number as a `Value`, and a tuple as a tuple of those.
    It is compiled anew for other `constants`, dtypes or numbers of axes, but not for other sizes.
    """

    def __init__(self, body: Callable[..., None]) -> None:
        self._body, self._compiled = body, cache(self._compile)

    def bind(self, work: float, *arguments: object, **constants: object) -> Launch:
        """Return its launch on these arguments.

        `work` is about its number of multiply-adds, or 0 if it has no `tasks` to share out.
        """
        words: list[int] = []
        code = self._compiled(_pack(arguments, words), check_indices, **constants)
        threads = torch.get_num_threads() if work > _WORTH_THREADS else 1
        return Launch(code, words, threads, arguments)

    def _compile(self, kinds: object, checked: bool, /, **constants: object) -> _Compiled:
        module = ir.Module()
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_ADDRESS]), compiler.NAME)
        trace.builder = builder = ir.IRBuilder(function.append_basic_block())
        builder.branch(body := function.append_basic_block())  # the first block is for variables
        builder.position_at_end(body)
        trace.require = None  # while the arguments are read
        words = Array(function.args[0], INT, (_MOST_WORDS,), (8,))
        team = Team(f"{self._body.__module__}.{self._body.__name__}", words)
        arguments = _unpack(kinds, (words[at] for at in range(_FIRST_ARGUMENT, _MOST_WORDS)))
        trace.require = team.require_in_bounds if checked else None
        self._body(team, *arguments, **constants)
        team.leave()
        return _Compiled(_Function(compiler.address_of(str(module))), team.failures)


def _pack(argument: Any, words: list[int]) -> Any:
    """Append an argument to `words`, and return its kind, from which `_unpack` rebuilds it."""
    if isinstance(argument, Tensor):
        words += (argument.data_ptr(), *argument.shape, *argument.stride())
        return argument.dtype, argument.dim(), argument.stride(-1) == 1 or argument.shape[-1] == 1
    if isinstance(argument, tuple):
        return tuple([_pack(part, words) for part in argument])
    if isinstance(argument, float):
        words += struct.unpack("q", struct.pack("d", argument))
        return float
    if argument is not None:
        words.append(int(argument))
        return int
    return None


def _unpack(kind: Any, words: Iterator[Value]) -> Any:
    """Return an argument of this kind as the kernel's body gets it."""
    if kind is float:
        return Value(trace.builder.bitcast(next(words).llvm, DOUBLE))
    if not isinstance(kind, tuple):
        return kind and next(words)
    if kind[0] not in _TYPES:
        return tuple(_unpack(part, words) for part in kind)
    dtype, dimensions, contiguous = kind
    element, axes = _TYPES[dtype], range(dimensions)
    address = trace.builder.inttoptr(next(words).llvm, _ADDRESS)
    shape = tuple(next(words) for _ in axes)
    *strides, last = (next(words) * size_of(element) for _ in axes)
    return Array(address, element, shape, (*strides, size_of(element) if contiguous else last))
