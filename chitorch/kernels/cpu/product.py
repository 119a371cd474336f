"""Matrix products of the shapes at which BLAS is slow: a few components against all of X, or tiny.

The method is that of Goto and van de Geijn (2008). A block of X is copied into panels one cache
line wide, and six components at a time sweep each panel, with their sums in registers. X is read
once and in order, whichever way it is transposed, and is scaled and cast as it is copied. How the
sums are split depends only on the shape of X, so no result depends on the threads or on other runs.
BLAS promises neither, so it gets only the products on which it saves much time.
"""

import torch
from torch import Tensor

from chitorch.kernels import reference
from chitorch.kernels.cpu import simd
from chitorch.kernels.cpu.language import (
    DOUBLE,
    Array,
    Value,
    Variable,
    cast,
    ceil_div,
    lanes_of,
    loop,
    maximum,
    minimum,
    size_of,
    vector,
    when,
    where,
)
from chitorch.kernels.cpu.launch import Team, kernel
from chitorch.kernels.interface.block import Call

_HEIGHTS = 6, 4  # components at a time; twelve registers of sums leave four for their terms
_BLOCK_LINES = 2**11  # of a block's panels, which stay in the second-level cache
_TASKS = 64  # that a product should have, if its sums are long enough to split
_NARROW = 48  # components: with more, and wider registers than ours, BLAS is faster
_SMALL = 2**14  # entries of X, up to which BLAS has too little time to save
_TINY = 50_000  # multiply-adds of a batch of products, below which a call of torch costs more


def plan_product(left: Tensor, right: Tensor, out: Tensor, scale: float) -> Call:
    """See `Backend.plan_product`."""
    if left.dim() == 3:
        lanes = simd.REGISTER_BYTES // out.element_size()
        lanes = lanes if right.stride(2) == 1 and out.shape[2] >= lanes else 1
        if out.numel() * left.shape[2] <= _TINY * lanes**0.5:
            return _multiply_each.bind(0, left, right, out, lanes=lanes)
    elif not _suits_blas(left, right):
        return _plan_by_panels(left, right, out, scale)
    return reference.plan_product(left, right, out, scale)


def _suits_blas(left: Tensor, right: Tensor) -> bool:
    """Return whether BLAS is worth a rounding that varies with the batch and with the threads."""
    large = len(left) > _NARROW and right.numel() > _SMALL
    return large and left.dtype == right.dtype and torch.backends.cpu.get_cpu_capability() != "AVX2"


def _plan_by_panels(left: Tensor, right: Tensor, out: Tensor, scale: float) -> Call:
    """Return the launch of `_multiply`, with `right` cut into blocks that fit in the cache."""
    (k, n), lanes = right.shape, simd.LINE_BYTES // out.element_size()
    transposed = right.stride(1) != 1 and n > 1
    depth = ceil_div(k, ceil_div(k, 256 if transposed else 128))
    panels = min(_BLOCK_LINES // max(depth, 128), ceil_div(n, lanes))
    blocks, layers = ceil_div(n, panels * lanes), ceil_div(k, depth)
    span = depth * max(ceil_div(layers, ceil_div(_TASKS, blocks)), 2)
    parts = out.new_empty(ceil_div(k, span) - 1, *out.shape)
    right, work = right.T if transposed else right, (len(left) + 8) * k * n
    arguments = left, right, (out[None], parts), float(scale), (panels, depth, span)
    return _multiply.bind(work, *arguments, transposed=transposed)


@kernel
def _multiply(
    team: Team,
    left: Array,
    right: Array,
    outs: tuple[Array, Array],
    scale: Value,
    sizes: tuple[Value, Value, Value],
    transposed: bool,
) -> None:
    """Compute `left @ right`. A task sums `span` terms for `width` panels, `depth` at a time.

    The first `span` terms go to `out`, which is given as a stack of one. Each later span goes to
    one of the `parts`, which are added at the end. If `transposed`, `right` is given as its
    transpose, whose rows are contiguous.
    """
    right = right.transposed() if transposed else right
    (first_part, parts), (width, depth, span), (k, n) = outs, sizes, right.shape
    out = first_part[0]
    line, height = simd.of_bytes(out.type, simd.LINE_BYTES), out.shape[0]
    panels, sums = team.scratch(line, width, depth | 1), team.scratch(line, _HEIGHTS[0])
    blocks = ceil_div(n, width * line.count)

    def corner(task: Value) -> tuple[Value, Value]:
        """Return the first row and column of `right` that a task reads."""
        return minimum(task // blocks * span, k), task % blocks * width * line.count

    for task in team.tasks(blocks * (parts.shape[0] + 1)):
        (top, column), (next_top, next_column) = corner(task), corner(task + 1)
        columns, stop = minimum(n - column, width * line.count), minimum(top + span, k)
        target = first_part.unless(top > 0, parts)[maximum(task // blocks - 1, 0), :, column:]
        for first in loop(top, stop, depth):
            terms, pack = minimum(k - first, depth), _pack_columns if transposed else _pack_rows
            pack(right[first:, column:], terms, columns, scale, panels)
            following = right[first + terms :, column:]
            following = following.unless(first + depth >= stop, right[next_top:, next_column:])
            pace = ceil_div(line.count * size_of(right.type), ceil_div(height, _HEIGHTS[0]))
            ahead = _Prefetcher(following, depth if transposed else columns, transposed, pace)
            for s in loop(0, height, _HEIGHTS[0]):
                for at in loop(0, columns, line.count):
                    _sweep(left[s:, first:], panels[at // line.count], terms, sums, ahead)
                    _add(sums, minimum(columns - at, line.count), first > top, target[s:, at:])
    with team.afterwards():
        for part in loop(parts.shape[0]):
            for s in loop(height):
                for lanes, places in simd.covering(n, line.count):
                    for at in places:
                        out.vectors(lanes)[s, at] += parts.vectors(lanes)[part, s, at]


class _Prefetcher:
    """Fetches the next block, `pace` bytes at each step, while this one is being multiplied."""

    def __init__(self, block: Array, length: Value, transposed: bool, pace: Value) -> None:
        self._block, self._pace, self._stride = block, pace, block.strides[transposed]
        self._bytes = length * size_of(block.type)  # of a contiguous row or column
        self._start, self._offset = Variable(0), Variable(0)

    def step(self) -> None:
        simd.prefetch(self._block, self._start + self._offset)
        further = self._offset + self._pace
        self._start += where(further < self._bytes, 0, self._stride)
        self._offset.set(where(further < self._bytes, further, 0))


def _scaled(x: Value, scale: Value, panels: Array) -> Value:
    """Return scale·x, computed in the wider of the two dtypes so that it cannot overflow."""
    widen = panels.type.element == DOUBLE
    return (cast(x, vector(DOUBLE, lanes_of(x.type))) if widen else x) * scale


def _pack_rows(block: Array, terms: Value, columns: Value, scale: Value, panels: Array) -> None:
    """Copy a block whose rows are contiguous into panels."""
    lanes = panels.type.count
    for i in loop(terms):
        for panel in loop(columns // lanes):
            panels[panel, i] = _scaled(block.vectors(lanes)[i, panel * lanes], scale, panels)
        for j in loop(columns - columns % lanes, columns):
            panels.numbers()[j // lanes, i, j % lanes] = block[i, j] * scale


def _pack_columns(block: Array, terms: Value, columns: Value, scale: Value, panels: Array) -> None:
    """Copy a block whose columns are contiguous into panels, transposing it in the registers."""
    lanes, across = panels.type.count, simd.lanes_in(simd.REGISTER_BYTES, block.type)
    for j in loop(0, columns, across):
        sources = [block[:, minimum(j + lane, columns - 1)] for lane in range(across)]
        target = panels.numbers()[j // lanes, :, j % lanes :]
        simd.transpose(sources, terms, target, lambda x: _scaled(x, scale, panels))


def _sweep(left: Array, panel: Array, terms: Value, sums: Array, ahead: _Prefetcher) -> None:
    """Fill `sums` with the products of a panel with the first few rows of `left`."""
    rest = left.shape[0]
    for height, chosen in zip(_HEIGHTS, (rest > _HEIGHTS[1], rest <= _HEIGHTS[1]), strict=True):
        with when(chosen):
            rows = [left[minimum(rest - 1, s)] for s in range(height)]
            totals = [Variable(0, panel.type) for _ in rows]
            for i in loop(terms):
                ahead.step()
                for total, row in zip(totals, rows, strict=True):
                    total += row[i] * panel[i]
            for s, total in enumerate(totals):
                sums[s] = total


def _add(sums: Array, count: Value, begun: Value, target: Array) -> None:
    """Store `sums` in `count` columns of `target`, or add them if it has `begun` to hold some."""
    lines = target.vectors(sums.type.count)
    for s in loop(minimum(target.shape[0], _HEIGHTS[0])):
        with when((count == sums.type.count) & begun):
            lines[s, 0] += sums[s]
        with when((count == sums.type.count) & ~begun):
            lines[s, 0] = sums[s]
        with when(count < sums.type.count):
            for j in loop(count):
                target[s, j] = where(begun, target[s, j], 0) + sums.numbers()[s, j]


@kernel
def _multiply_each(_: Team, left: Array, right: Array, out: Array, lanes: int) -> None:
    """Compute a batch of tiny products. The last vector of a row overlaps the one before it."""
    (batch, height, n), terms = out.shape, left.shape[2]
    if lanes > 1:
        right, out = right.vectors(lanes), out.vectors(lanes)
    for b in loop(batch):
        for s in loop(height):
            for j in loop(0, n, lanes):
                at, total = minimum(j, n - lanes), Variable(0, out.type)
                for i in loop(terms):
                    total += left[b, s, i] * right[b, i, at]
                out[b, s, at] = total
