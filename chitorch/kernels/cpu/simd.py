"""Operations across the lanes of SIMD vectors, and those that need a special instruction."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from llvmlite import ir

from chitorch.kernels.cpu.language import (
    INT,
    INT32,
    Array,
    Type,
    Value,
    call,
    cast,
    element_of,
    lanes_of,
    loop,
    size_of,
    trace,
    vector,
)

TILE_BYTES = 256
"""Eight AVX2 registers: enough independent sums to hide the latency of a multiply-add."""
LINE_BYTES = 64
"""One cache line."""
REGISTER_BYTES = 32
"""One AVX2 register, for kernels that keep many sums at once."""
GROUP_BYTES = 16
"""The part of a register within which entries are cheap to shuffle."""


def lanes_in(size: int, element: Type) -> int:
    """Return how many such numbers fit in `size` bytes."""
    return size // size_of(element)


def of_bytes(element: Type, size: int) -> Type:
    """Return the type of a vector of this many bytes."""
    return vector(element, lanes_in(size, element))


def ramp(kind: Type) -> Value:
    """Return the vector 0, 1, 2, …"""
    return cast(Value(vector(INT32, kind.count)(list(range(kind.count)))), kind)


def _shuffled(x: Value, y: Value, lanes: Iterable[int]) -> Value:
    """Return these lanes of x and y side by side."""
    chosen = list(lanes)
    mask = ir.VectorType(INT32, len(chosen))(chosen)
    return Value(trace.builder.shuffle_vector(x.llvm, y.llvm, mask))


def _halves(x: Value) -> tuple[Value, Value]:
    half = lanes_of(x.type) // 2
    return _shuffled(x, x, range(half)), _shuffled(x, x, range(half, 2 * half))


def _joined(parts: Sequence[Value]) -> Value:
    if len(parts) == 1:
        return parts[0]
    first, second = _joined(parts[: len(parts) // 2]), _joined(parts[len(parts) // 2 :])
    return _shuffled(first, second, range(2 * lanes_of(first.type)))


def dot(x: Value, y: Value, size: int) -> Value:
    """Return a vector of `size` bytes whose entries add up to the inner product of x and y."""
    if size_of(x.type) <= size:
        return x * y
    return _sum_of([dot(*pair, size) for pair in zip(_halves(x), _halves(y), strict=True)])


def _sum_of(terms: Sequence[Value]) -> Value:
    return sum(terms[1:], terms[0])


def total(x: Value) -> Value:
    """Return the sum of the entries, taken pairwise."""
    if lanes_of(x.type) == 1:
        return x
    if x.type.count == 2:
        return _sum_of([Value(trace.builder.extract_element(x.llvm, INT32(k))) for k in (0, 1)])
    return total(_sum_of(_halves(x)))


def any_of(flags: Value) -> Value:
    """Return whether any lane is true."""
    bits = trace.builder.bitcast(flags.llvm, ir.IntType(lanes_of(flags.type)))
    return Value(trace.builder.icmp_unsigned("!=", bits, bits.type(0)))


def columns_of(rows: Sequence[Array], first: Value | int) -> list[Value]:
    """Return a few columns of these rows as vectors: those in `GROUP_BYTES` from `first` on."""
    group, lanes = lanes_in(GROUP_BYTES, rows[0].type), len(rows)
    pieces = [row.vectors(group)[first] for row in rows]
    vectors, half = [_joined(pieces[j::group]) for j in range(group)], group // 2
    low = [k // group * group + k % group // 2 + k % 2 * lanes for k in range(lanes)]
    for _ in range(half):  # interleaving log₂(group) times transposes each group
        vectors = [
            _shuffled(x, y, (lane + shift for lane in low))
            for x, y in zip(vectors[:half], vectors[half:], strict=True)
            for shift in (0, half)
        ]
    return vectors


def transpose(
    rows: Sequence[Array], n: Value, target: Array, convert: Callable[[Value], Value] = lambda x: x
) -> None:
    """Set `target[i, j] = convert(rows[j][i])` for i < n. A row is one lane of a register."""
    group = lanes_in(GROUP_BYTES, rows[0].type)
    for i in loop(0, n - n % group, group):
        for down, column in enumerate(columns_of(rows, i)):
            target.vectors(len(rows))[i + down, 0] = convert(column)
    for i in loop(n - n % group, n):
        for j, row in enumerate(rows):
            target[i, j] = convert(row[i])


def totals(vectors: Sequence[Value]) -> Value:
    """Return the `total` of each vector, in one. There must be as many as each has lanes."""
    lanes, step = len(vectors), 1
    while len(vectors) > 1:  # each round halves the vectors, and the lanes that each sum takes
        own = [k - step + lanes if k & step else k for k in range(lanes)]
        vectors = [
            _shuffled(x, y, own) + _shuffled(x, y, (lane + step for lane in own))
            for x, y in zip(vectors[::2], vectors[1::2], strict=True)
        ]
        step *= 2
    return vectors[0]


def _intrinsic(name: str, x: Value) -> Value:
    lanes, bits = lanes_of(x.type), 8 * size_of(element_of(x.type))
    return Value(call(f"llvm.{name}.{f'v{lanes}' * (lanes > 1)}f{bits}", x.type, x.llvm))


def sqrt(x: Value) -> Value:
    return _intrinsic("sqrt", x)


def exp(x: Value) -> Value:
    return _intrinsic("exp", x)


def log(x: Value) -> Value:
    return _intrinsic("log", x)


def covering(n: Value, lanes: int) -> list[tuple[int, Iterator[Value]]]:
    """Return two loops that cover `range(n)`, each with its lanes: whole vectors, and the rest."""
    return [(lanes, loop(0, n - n % lanes, lanes)), (1, loop(n - n % lanes, n))]


def frexp(x: Value) -> tuple[Value, Value]:
    """Return e and f of positive numbers 2ᵉ·f, with f between √½ and √2."""
    size, builder = size_of(x.type.element), trace.builder
    integers, root = vector(ir.IntType(8 * size), x.type.count), np.array(0.5**0.5, f"f{size}")
    digits = cast(np.finfo(root.dtype).nmant, integers).llvm
    bits = Value(builder.bitcast(x.llvm, integers))
    exponent = builder.ashr((bits - int(root.view(f"i{size}"))).llvm, digits)
    fraction = builder.bitcast(builder.sub(bits.llvm, builder.shl(exponent, digits)), x.type)
    short = builder.trunc(exponent, vector(INT32, x.type.count))  # AVX2 converts no int64
    return cast(Value(short), x.type), Value(fraction)


def prefetch(array: Array, offset: Value | int) -> None:
    """Begin to load the line that is `offset` bytes into an array. It may be out of bounds."""
    address = trace.builder.gep(array.address, [cast(offset, INT).llvm])
    call("llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(2), INT32(1))
