"""The language of the CPU kernels: numbers, SIMD vectors, arrays, loops and branches.

A kernel is a Python function that is traced, as in Triton. It runs once, on `Value`s and `Array`s
whose operations emit LLVM instructions. So Python's own `for` and `if` act while it is compiled, to
unroll and to specialise, and `loop` and `when` act while it runs.

Numba could compile the same code, but takes over ten times as long, since it infers types and
optimises each function on its own. It also has no vector type, so running sums stay in memory.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from llvmlite import ir

Type: TypeAlias = Any
"""An LLVM type, of a number or a vector."""
Operand: TypeAlias = "Value | float"

BOOL, BYTE, INT32, INT = map(ir.IntType, (1, 8, 32, 64))
FLOAT, DOUBLE = ir.FloatType(), ir.DoubleType()
_PROMOTION = [BOOL, INT32, INT, FLOAT, DOUBLE]


class _Trace(threading.local):
    """The state of the kernel that this thread is tracing.

    Attributes:
        builder: emits its instructions.
        require: if indices are checked, emits a branch that stops it unless a condition holds.
    """

    builder: Any
    require: "Callable[[Value], None] | None"


trace = _Trace()


def element_of(kind: Type) -> Type:
    """Return the type of a vector's entries, or a number's own."""
    return getattr(kind, "element", kind)


def lanes_of(kind: Type) -> int:
    return int(getattr(kind, "count", 1))


def size_of(kind: Type) -> int:
    """Return the bytes of a number or vector."""
    element = element_of(kind)
    return (1 if element == BYTE else 4 if element in (FLOAT, INT32) else 8) * lanes_of(kind)


def vector(element: Type, lanes: int) -> Type:
    """Return the type of so many numbers. LLVM splits it into whatever registers there are."""
    return ir.VectorType(element, lanes) if lanes > 1 else element


def _is_real(kind: Type) -> bool:
    return element_of(kind) in (FLOAT, DOUBLE)


def _common_type(operands: Sequence[Operand]) -> Type:
    """Return the type of a result. Numbers adapt to a vector, and Python's numbers to both."""
    kinds = [x.type for x in operands if isinstance(x, Value)]
    lanes = max(map(lanes_of, kinds), default=1)
    reals = [kind for kind in kinds if _is_real(kind)]
    kinds = [kind for kind in reals if lanes_of(kind) == lanes] or reals or kinds or [INT]
    if not reals and any(isinstance(x, float) for x in operands):
        return vector(DOUBLE, lanes)
    return vector(max(map(element_of, kinds), key=_PROMOTION.index), lanes)


def _converted(x: Operand, kind: Type) -> Any:
    """Return LLVM's value of x as a `kind`. A number is repeated to fill a vector."""
    builder = trace.builder
    if lanes_of(kind) > 1 and not (isinstance(x, Value) and lanes_of(x.type) > 1):
        first = builder.insert_element(kind(ir.Undefined), _converted(x, kind.element), INT32(0))
        return builder.shuffle_vector(first, first, vector(INT32, kind.count)(None))
    if not isinstance(x, Value):
        return kind(float(x) if _is_real(kind) else int(x))
    if x.type == kind:
        return x.llvm
    flag = element_of(x.type) == BOOL
    if _is_real(x.type):
        cast = builder.fpext if element_of(kind) == DOUBLE else builder.fptrunc
    elif _is_real(kind):
        cast = builder.uitofp if flag else builder.sitofp
    elif element_of(kind).width < element_of(x.type).width:
        cast = builder.trunc
    else:
        cast = builder.zext if flag else builder.sext
    return cast(x.llvm, kind)


def _operator(real: str, whole: str, swapped: bool = False) -> Callable[..., "Value"]:
    """Return a method that emits the first instruction for floats, and the second for integers."""

    def method(x: "Value", y: Operand) -> "Value":
        kind = _common_type([x, y])
        operands = [_converted(operand, kind) for operand in ((y, x) if swapped else (x, y))]
        if _is_real(kind):  # multiply-adds are fused, but NaN stays NaN
            return Value(getattr(trace.builder, real)(*operands, flags=["contract"]))
        return Value(getattr(trace.builder, whole)(*operands))

    return method


def _comparison(symbol: str) -> Callable[..., "Value"]:
    def method(x: "Value", y: Operand) -> "Value":
        kind, builder = _common_type([x, y]), trace.builder
        compare = builder.fcmp_ordered if _is_real(kind) else builder.icmp_signed
        return Value(compare(symbol, _converted(x, kind), _converted(y, kind)))

    return method


class Value:
    """A number or a vector that is known only when the kernel runs. It has Python's operators."""

    def __init__(self, llvm: Any) -> None:
        self._llvm, self.type = llvm, llvm.type

    @property
    def llvm(self) -> Any:
        return self._llvm

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swapped=True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", swapped=True)
    __floordiv__, __mod__ = _operator("", "udiv"), _operator("", "urem")  # of sizes and indices
    __and__, __or__ = _operator("", "and_"), _operator("", "or_")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")
    __eq__ = _comparison("==")  # type: ignore[assignment]

    def __neg__(self) -> "Value":
        return self * -1

    def __abs__(self) -> "Value":
        return where(self < 0, -self, self)

    def __invert__(self) -> "Value":
        return Value(trace.builder.not_(self.llvm))

    def __bool__(self) -> bool:
        raise TypeError("a Value is not known while the kernel is traced: use `when` or `where`")


def cast(x: Operand, kind: Type) -> Value:
    """Return x in another precision, or repeated in a vector."""
    return Value(_converted(x, kind))


class Variable(Value):
    """A value that `set`, `+=` and `-=` change, so that it outlasts a `loop` or a `when`."""

    def __init__(self, initial: Operand, kind: Type = None) -> None:
        self.type, builder = kind or _common_type([initial]), trace.builder
        with builder.goto_block(builder.function.entry_basic_block):
            self._slot = builder.alloca(self.type)  # which LLVM turns into registers
        self.set(initial)

    @property
    def llvm(self) -> Any:
        return trace.builder.load(self._slot)

    def set(self, x: Operand) -> "Variable":
        trace.builder.store(_converted(x, self.type), self._slot)
        return self

    def __iadd__(self, x: Operand) -> "Variable":  # type: ignore[misc]
        return self.set(self + x)

    def __isub__(self, x: Operand) -> "Variable":  # type: ignore[misc]
        return self.set(self - x)


@dataclass(frozen=True, eq=False)
class Array:
    """Numbers or vectors in memory, indexed as in NumPy, but never from the end.

    A slice may only have a start, which may be the axis's length but no more. The bounds are not
    checked, unless `launch.check_indices` is set. The `strides` are in bytes, and that of a
    contiguous last axis is known when the kernel is compiled.
    """

    address: Any
    type: Type
    shape: tuple[Any, ...]
    strides: tuple[Any, ...]

    def __getitem__(self, index: Any) -> Any:
        part = self._part(index)
        if part.shape:
            return part
        loaded = Value(trace.builder.load(part.pointer, align=1))
        return cast(loaded, INT) if self.type in (BYTE, INT32) else loaded

    def __setitem__(self, index: Any, x: Operand) -> None:
        value, part = _converted(x, self.type), self._part(index)
        if part.shape:
            raise IndexError("a store needs a number as the index of every axis")
        trace.builder.store(value, part.pointer, align=1)

    __iter__ = None  # or Python would unpack it by indexing without end

    @property
    def pointer(self) -> Any:
        return trace.builder.bitcast(self.address, self.type.as_pointer())

    def _part(self, index: Any) -> "Array":
        index, address = index if isinstance(index, tuple) else (index,), self.address
        if len(index) > len(self.shape):
            raise IndexError(f"{len(index)} indices are too many for {len(self.shape)} axes")
        shape, strides = [], []
        for at, n, stride in zip(index, self.shape, self.strides, strict=False):
            if isinstance(at, slice):
                if at.stop is not None or at.step is not None:
                    raise IndexError("a slice may have a start, but no stop or step")
                at = 0 if at.start is None else at.start
                _check_index(at, n, may_be_end=True)
                shape.append(n - at)
                strides.append(stride)
            else:
                _check_index(at, n, may_be_end=False)
            address = trace.builder.gep(address, [_converted(at * stride, INT)])
        rest = slice(len(index), None)
        return Array(
            address, self.type, (*shape, *self.shape[rest]), (*strides, *self.strides[rest])
        )

    def unless(self, condition: Value, other: "Array") -> "Array":
        """Return this array, or `other` if the condition holds. They may differ only in shape."""
        address = trace.builder.select(condition.llvm, other.address, self.address)
        shape = (where(condition, *sizes) for sizes in zip(other.shape, self.shape, strict=True))
        return replace(self, address=address, shape=tuple(shape))

    def vectors(self, lanes: int) -> "Array":
        """Return a view in which an index reads and writes so many numbers, from that one on.

        As in NumPy's `sliding_window_view`, the last axis keeps only the places where they all fit.
        """
        (*leading, n), stride = self.shape, self.strides[-1]
        if not isinstance(stride, int) or stride != size_of(self.type):
            raise TypeError("a vector's entries must be contiguous")
        return replace(self, type=vector(self.type, lanes), shape=(*leading, n - (lanes - 1)))

    def transposed(self) -> "Array":
        return replace(self, shape=self.shape[::-1], strides=self.strides[::-1])

    def numbers(self) -> "Array":
        """Return a view of an array of vectors, with their lanes as a further axis."""
        element, shape = self.type.element, (*self.shape, self.type.count)
        return Array(self.address, element, shape, (*self.strides, size_of(element)))


def _check_index(at: Any, n: Any, may_be_end: bool) -> None:
    """If indices are checked, stop the kernel unless 0 ≤ at < n, or at = n if that is allowed."""
    if trace.require:
        at = cast(at, INT)
        trace.require((at >= 0) & (at <= n if may_be_end else at < n))


def where(condition: Value, then: Operand, otherwise: Operand) -> Value:
    """Return `then if condition else otherwise`, entry by entry."""
    kind = _common_type([then, otherwise])
    kind = vector(element_of(kind), max(lanes_of(kind), lanes_of(condition.type)))
    choices = _converted(then, kind), _converted(otherwise, kind)
    return Value(trace.builder.select(condition.llvm, *choices))


def minimum(x: Value, bound: Operand) -> Value:
    """Return the lesser of the two. A NaN in x passes through, as it does in `maximum`."""
    return where(x > bound, bound, x)


def maximum(x: Value, bound: Operand) -> Value:
    return where(x < bound, bound, x)


def ceil_div(n: Any, step: Any) -> Any:
    """Return how many steps cover n."""
    return (n + (step - 1)) // step


def call(name: str, result: Type, *arguments: Any) -> Any:
    """Call a function of LLVM or of the C library, on LLVM's own values."""
    builder, signature = trace.builder, ir.FunctionType(result, [a.type for a in arguments])
    function = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
    return builder.call(function, arguments)


def loop(*bounds: Operand, only_while: Variable | None = None) -> Iterator[Value]:
    """Make the body of a `for` statement a loop of the kernel, over `range(*bounds)`."""
    start, stop, step = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]
    builder, counter, stop = trace.builder, Variable(start, INT), cast(stop, INT)
    test, body, done = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    index = Value(counter.llvm)
    going = index < stop if only_while is None else (index < stop) & only_while
    builder.cbranch(going.llvm, body, done)
    builder.position_at_end(body)
    yield index
    counter.set(index + step)
    builder.branch(test)
    builder.position_at_end(done)


def when(condition: Value) -> AbstractContextManager[object]:
    """Make the body of a `with` statement a branch of the kernel."""
    return trace.builder.if_then(condition.llvm)
