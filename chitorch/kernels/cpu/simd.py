"""A SIMD vector type for Numba, and its operations.

LLVM's auto-vectoriser keeps a running sum over components in memory. With a vector type the sum
stays in registers, and a kernel reads like its scalar form: after `a = as_vectors(array)`, `a[s]`
is the first `TILE_BYTES` bytes of `array[s]`, and takes part in arithmetic with vectors and
numbers. LLVM splits them into whatever registers the processor has.

A view checks no bounds, and does not keep its array alive: make views of arguments only.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Vectors: TypeAlias = Any
"""A vector, a view of vectors, or a number in the place of one: types that only Numba knows."""

TILE_BYTES = 256
"""Eight AVX2 registers: enough independent sums to hide the latency of a multiply-add."""

LINE_BYTES = 64
"""One cache line, for kernels whose cost is fetching scattered rows."""

REGISTER_BYTES = 32
"""One AVX2 register, for kernels that keep many sums at once."""

_FLAGS = ("contract",)  # fused multiply-add, but NaN stays NaN


class Vector(types.Type):
    """Numba's type for `count` numbers in registers."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


class View(types.Type):
    """Numba's type for an array that is read and written a `Vector` at a time."""

    def __init__(self, vector: Vector) -> None:
        self.vector = vector
        super().__init__(f"View({vector})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: View) -> None:
        members = [("data", types.voidptr), ("strides", types.UniTuple(types.intp, 2))]
        super().__init__(manager, kind, members)


def _viewer(size: int) -> Any:
    """Return an intrinsic that views an array as vectors of `size` bytes."""

    @intrinsic
    def view(_: Any, array: Any) -> Any:
        kind = View(Vector(array.dtype, 8 * size // array.dtype.bitwidth))

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            source = context.make_array(array)(context, builder, args[0])
            result = cgutils.create_struct_proxy(kind)(context, builder)
            result.data = builder.bitcast(source.data, cgutils.voidptr_t)
            strides = cgutils.unpack_tuple(builder, source.strides)
            strides[-1] = cgutils.intp_t(array.dtype.bitwidth // 8)  # as a vector needs it
            result.strides = cgutils.pack_array(builder, (strides * 2)[:2])
            return result._getvalue()

        return kind(array), emit

    return view


as_vectors = _viewer(TILE_BYTES)
as_lines = _viewer(LINE_BYTES)
as_registers = _viewer(REGISTER_BYTES)


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, index = signature.args[:2]
    view = cgutils.create_struct_proxy(kind)(context, builder, args[0])
    several = isinstance(index, types.BaseTuple)
    values = cgutils.unpack_tuple(builder, args[1]) if several else [args[1]]
    address = view.data
    for axis, value in enumerate(values):
        value = context.cast(builder, value, index[axis] if several else index, types.intp)
        offset = builder.mul(value, builder.extract_value(view.strides, axis))
        address = builder.gep(address, [offset])
    return builder.bitcast(address, context.get_value_type(kind.vector).as_pointer())


@intrinsic
def _load(_: Any, view: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args), align=4)

    return view.vector(view, index), emit


@intrinsic
def _store(_: Any, view: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        stored = _convert(context, builder, args[2], value, view.vector)
        builder.store(stored, _pointer(context, builder, signature, args), align=4)

    return types.void(view, index, value), emit


@overload(operator.getitem)
def _getitem(view: Any, index: Any) -> Any:
    def load(view: Any, index: Any) -> Any:
        return _load(view, index)

    return load if isinstance(view, View) else None


@overload(operator.setitem)
def _setitem(view: Any, index: Any, value: Any) -> Any:
    def store(view: Any, index: Any, value: Any) -> Any:
        _store(view, index, value)

    return store if isinstance(view, View) else None


def _convert(context: Any, builder: Any, value: Any, source: Any, kind: Any) -> Any:
    """Return `value` as a `kind`: a number is cast, and for a vector repeated."""
    if isinstance(source, Vector):
        return value
    if not isinstance(kind, Vector):
        return context.cast(builder, value, source, kind)
    empty = context.get_value_type(kind)(ir.Undefined)
    element = context.cast(builder, value, source, kind.dtype)
    first = builder.insert_element(empty, element, cgutils.int32_t(0))
    return builder.shuffle_vector(first, empty, _indices([0] * kind.count))


def _indices(values: Any) -> Any:
    return ir.VectorType(cgutils.int32_t, len(values))(list(values))


def _elementwise(kinds: tuple[Any, ...], operation: Callable[..., Any]) -> Any:
    """Define an intrinsic over vectors and numbers. On numbers alone it works in float64."""
    kind = next((kind for kind in kinds if isinstance(kind, Vector)), types.float64)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pairs = zip(args, kinds, strict=True)
        return operation(builder, *(_convert(context, builder, *pair, kind) for pair in pairs))

    return kind(*kinds), emit


def _define(instruction: str, *operators: Any) -> None:
    """Make these Python operators emit this LLVM instruction for vectors."""

    @intrinsic
    def apply(_: Any, x: Any, y: Any) -> Any:
        return _elementwise((x, y), lambda b, x, y: getattr(b, instruction)(x, y, flags=_FLAGS))

    def select(x: Any, y: Any) -> Any:
        def implementation(x: Any, y: Any) -> Any:
            return apply(x, y)

        return implementation if isinstance(x, Vector) or isinstance(y, Vector) else None

    for function in operators:
        overload(function)(select)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


@intrinsic
def if_above(_: Any, x: Any, bound: Any, then: Any, otherwise: Any) -> Any:
    """Return `then if x > bound else otherwise`, entry by entry."""
    return _elementwise(
        (x, bound, then, otherwise),
        lambda b, x, bound, yes, no: b.select(b.fcmp_ordered(">", x, bound), yes, no),
    )


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the sum of the entries, taken pairwise."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        value, count = args[0], vector.count
        while count > 1:
            count //= 2
            low = builder.shuffle_vector(value, value, _indices(range(count)))
            high = builder.shuffle_vector(value, value, _indices(range(count, 2 * count)))
            value = builder.fadd(low, high, flags=_FLAGS)
        return builder.extract_element(value, cgutils.int32_t(0))

    return vector.dtype(vector), emit


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    suffix = f"v{x.count}f{x.dtype.bitwidth}" if isinstance(x, Vector) else "f64"

    def root(builder: Any, value: Any) -> Any:
        kind, name = ir.FunctionType(value.type, [value.type]), f"llvm.sqrt.{suffix}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])

    return _elementwise((x,), root)


@intrinsic
def split(_: Any, vector: Any) -> Any:
    """Return e and f of positive numbers 2ᵉ·f, with f between √½ and √2."""
    dtype = np.dtype(str(vector.dtype))
    integers = ir.VectorType(ir.IntType(8 * dtype.itemsize), vector.count)
    digits = integers(np.finfo(dtype).nmant)
    root = integers(int(np.array(0.5**0.5, dtype).view(f"i{dtype.itemsize}")))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits, kind = builder.bitcast(args[0], integers), args[0].type
        exponent = builder.ashr(builder.sub(bits, root), digits)
        fraction = builder.bitcast(builder.sub(bits, builder.shl(exponent, digits)), kind)
        short = builder.trunc(exponent, ir.VectorType(cgutils.int32_t, vector.count))
        parts = builder.sitofp(short, kind), fraction
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector, 2)(vector), emit


@intrinsic
def is_double(_: Any, vector: Any) -> Any:
    return types.boolean(vector), lambda *_: cgutils.bool_t(vector.dtype == types.float64)


@intrinsic
def any_above(_: Any, vector: Any, bound: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        limit = _convert(context, builder, args[1], bound, vector)
        above = builder.fcmp_ordered(">", args[0], limit)
        bits = builder.bitcast(above, ir.IntType(vector.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(vector, bound), emit


@intrinsic
def columns_of(_: Any, view: Any, rows: Any, first: Any, column: Any) -> Any:
    """Return the transpose of the square of vectors `view[rows[first + j], column]`, as a tuple."""
    count, pair = view.vector.count, types.UniTuple(types.intp, 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        listed = builder.gep(context.make_array(rows)(context, builder, args[1]).data, [args[2]])
        vectors = []
        for j in range(count):
            row = builder.load(builder.gep(listed, [cgutils.intp_t(j)]))
            index = context.make_tuple(builder, pair, (builder.sext(row, cgutils.intp_t), args[3]))
            pointer = _pointer(context, builder, types.void(view, pair), (args[0], index))
            vectors.append(builder.load(pointer, align=4))
        for bit in (2**power for power in range(count.bit_length() - 1)):
            # Swap this bit of the vector's number with the same bit of the entry's.
            low = [k if not k & bit else count + k - bit for k in range(count)]
            for j in (j for j in range(count) if not j & bit):
                both = vectors[j], vectors[j + bit]
                vectors[j] = builder.shuffle_vector(*both, _indices(low))
                vectors[j + bit] = builder.shuffle_vector(*both, _indices([k + bit for k in low]))
        return context.make_tuple(builder, signature.return_type, vectors)

    return types.UniTuple(view.vector, count)(view, rows, types.intp, types.intp), emit
