"""The products of a CSR tensor with dense factors on the CPU, and its transpose.

A task takes some rows and a strip of components. The other modes' factors are transposed, so that
an entry's part of the strip is a few whole registers. In X·H a row's sums stay in the registers,
and in Xᵀ·W its row of W does. The first mode's factor passes through the first-level cache once, a
tile at a time. How the sums are split depends only on X, so no result depends on the threads or on
the other runs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from chitorch.kernels.cpu import simd
from chitorch.kernels.cpu.language import (
    Array,
    Value,
    Variable,
    cast,
    ceil_div,
    loop,
    minimum,
    when,
)
from chitorch.kernels.cpu.launch import Team, kernel
from chitorch.kernels.interface.block import Call
from chitorch.kernels.interface.csr import CSR
from chitorch.kernels.interface.entries import PADDING

_TILE = 128  # rows
_STRIP, _WIDEST_STRIP = 4, 5  # registers; the latter if that takes in all the components
_ENTRIES_PER_SUM = 64  # that make it worth a task's while to keep its own sum for a column
_FEWEST_ENTRIES, _MOST_SPANS = 2**14, 32

_patterns = WeakIdKeyDictionary()  # by indices: their CSR form, and the order that sorts them
_values = WeakIdKeyDictionary()  # by values: that order, and the values in it


def plan_sparse_product(
    matrix: CSR, factors: Sequence[Tensor], mode: int, out: Tensor, scale: float
) -> Call:
    """See `Backend.plan_sparse_product`."""
    registers = ceil_div(len(out) * out.element_size(), simd.REGISTER_BYTES)
    if registers > _WIDEST_STRIP:
        registers = min(_STRIP, _STRIP - 1, key=lambda size: ceil_div(registers, size) * (size + 1))
    work = 4 * len(out) * (len(matrix.values) * len(factors) + out.shape[1])
    arguments = tuple(matrix), tuple(factors), float(scale)
    if mode == 0:
        return _gather.bind(work, out, *arguments, registers=registers)
    cuts = _spans(matrix, out.shape[1])
    parts = out.new_empty(len(cuts) - 2, *out.shape)
    return _scatter.bind(work, out, parts, cuts, *arguments, registers=registers, mode=mode)


def _spans(matrix: CSR, n: int) -> Tensor:
    """Return the rows at which to cut the entries into equal spans, each with its own n sums."""
    entries, starts = len(matrix.values), matrix.starts.numpy()
    count = min(max(entries // (_ENTRIES_PER_SUM * n), 2), _MOST_SPANS)
    count = min(count, max(entries // _FEWEST_ENTRIES, 1))
    cuts = starts.searchsorted([entries * span // count for span in range(count + 1)])
    cuts[-1] = len(starts) - 1
    return torch.from_numpy(cuts)


class _Matrix(NamedTuple):
    """A `CSR` as a kernel has it."""

    starts: Array
    places: tuple[Array, ...]
    values: Array


class _Strip:
    """A thread's copy of a few components of the factors, transposed.

    Attributes:
        tile: `[_TILE, registers]`, of the first mode.
        tables: `[n, registers]`, of each mode after the first.
    """

    def __init__(self, team: Team, factors: Sequence[Array], registers: int) -> None:
        self.register = simd.of_bytes(factors[0].type, simd.REGISTER_BYTES)
        self.parts, self.width = range(registers), registers * self.register.count
        sizes = [_TILE, *(factor.shape[1] for factor in factors[1:])]
        self.tile, *self.tables = (team.scratch(factors[0].type, n, self.width) for n in sizes)
        self._factors, self._first = factors, Variable(-1)

    def load(self, first: Value, skipped: int) -> None:
        """Fill the tables, but that of one mode, with the components from `first` on."""
        with when(~(self._first == first)):
            self._first.set(first)
            for mode, table in enumerate(self.tables, 1):
                if mode != skipped:
                    _read(self._factors[mode][first:], table.shape[0], table)

    def row(self, table: Array, i: Value) -> list[Value]:
        """Return a row of the tile or of a table."""
        return [table.vectors(self.register.count)[i, self._lane(part)] for part in self.parts]

    def set_row(self, table: Array, i: Value, values: Sequence[Value]) -> None:
        for part, value in enumerate(values):
            table.vectors(self.register.count)[i, self._lane(part)] = value

    def _lane(self, part: int) -> int:
        return part * self.register.count

    def terms(self, matrix: _Matrix, entry: Value, scale: Value, skipped: int) -> list[Value]:
        """Return an entry's value times its rows of the tables, but that of one mode.

        A value of another dtype is scaled here, since it might overflow in that of the work. The
        caller applies the `remaining` scale to the sums.
        """
        value = matrix.values[entry]
        value = value if matrix.values.type == self.register.element else value * scale
        terms = [cast(value, self.register)] * len(self.parts)
        for mode, (table, places) in enumerate(zip(self.tables, matrix.places, strict=True), 1):
            if mode != skipped:
                terms = [a * b for a, b in zip(terms, self.row(table, places[entry]), strict=True)]
        return terms

    def remaining(self, matrix: _Matrix, scale: Value) -> Value:
        """Return the factor that `terms` has left out."""
        return cast(scale if matrix.values.type == self.register.element else 1, self.register)


@kernel
def _gather(
    team: Team, out: Array, arrays: tuple, factors: tuple[Array, ...], scale: Value, registers: int
) -> None:
    """Fill `out` with the product of the first mode. Two sums for each row hide the latency."""
    matrix, strip, (width, n) = _Matrix(*arrays), _Strip(team, factors, registers), out.shape
    tiles, remaining = ceil_div(n, _TILE), strip.remaining(matrix, scale)
    for task in team.tasks(ceil_div(width, strip.width) * tiles):
        first, top = task // tiles * strip.width, task % tiles * _TILE
        strip.load(first, 0)
        for i in loop(count := minimum(n - top, _TILE)):
            start, stop = matrix.starts[top + i], matrix.starts[top + i + 1]
            even, odd = ([Variable(0, strip.register) for _ in strip.parts] for _ in range(2))
            for entry in loop(start, stop - 1, 2):
                _accumulate(even, strip.terms(matrix, entry, scale, 0))
                _accumulate(odd, strip.terms(matrix, entry + 1, scale, 0))
            with when((stop - start) % 2 > 0):
                _accumulate(even, strip.terms(matrix, stop - 1, scale, 0))
            sums = [(a + b) * remaining for a, b in zip(even, odd, strict=True)]
            strip.set_row(strip.tile, i, sums)
        _write(strip.tile, count, out[first:, top:])


def _accumulate(sums: Sequence[Variable], terms: Sequence[Value]) -> None:
    for total, term in zip(sums, terms, strict=True):
        total += term


@kernel
def _scatter(
    team: Team,
    out: Array,
    parts: Array,
    cuts: Array,
    arrays: tuple,
    factors: tuple[Array, ...],
    scale: Value,
    registers: int,
    mode: int,
) -> None:
    """Fill `out` with the product of a later mode. Each span but the first has one of `parts`."""
    matrix, strip, (width, n) = _Matrix(*arrays), _Strip(team, factors, registers), out.shape
    spans, remaining = cuts.shape[0] - 1, strip.remaining(matrix, scale)
    sums, places = strip.tables[mode - 1], matrix.places[mode - 1]
    for task in team.tasks(ceil_div(width, strip.width) * spans):
        first, span = task // spans * strip.width, task % spans
        strip.load(first, mode)
        for top in loop(cuts[span], cuts[span + 1], _TILE):
            count = minimum(cuts[span + 1] - top, _TILE)
            _read(factors[0][first:, top:], count, strip.tile)
            for i in loop(count):
                own = [part * remaining for part in strip.row(strip.tile, i)]
                for entry in loop(matrix.starts[top + i], matrix.starts[top + i + 1]):
                    terms, j = strip.terms(matrix, entry, scale, mode), places[entry]
                    triples = zip(strip.row(sums, j), terms, own, strict=True)
                    strip.set_row(sums, j, [total + a * b for total, a, b in triples])
        with when(span == 0):
            _write(sums, n, out[first:])
        with when(span > 0):
            _write(sums, n, parts[span - 1, first:])
        for j in loop(n):
            strip.set_row(sums, j, [cast(0, strip.register)] * registers)
    with team.afterwards():
        for s in loop(width):
            for part in loop(spans - 1):
                for lanes, columns in simd.covering(n, strip.register.count):
                    for j in columns:
                        out.vectors(lanes)[s, j] += parts.vectors(lanes)[part, s, j]


def _read(factor: Array, n: Value, table: Array) -> None:
    """Set `table[i, j] = factor[j, i]` for i < n. Past the last component, any one will do."""
    across = simd.lanes_in(simd.REGISTER_BYTES, factor.type)
    for j in loop(0, table.shape[1], across):
        rows = [factor[minimum(j + lane, factor.shape[0] - 1)] for lane in range(across)]
        simd.transpose(rows, n, table[:, j:])


def _write(table: Array, n: Value, out: Array) -> None:
    """Set `out[j, i] = table[i, j]` for i < n."""
    across, group = (simd.lanes_in(b, out.type) for b in (simd.REGISTER_BYTES, simd.GROUP_BYTES))
    count = minimum(out.shape[0], table.shape[1])
    for top in loop(0, n, _TILE):
        stop = minimum(top + _TILE, n)
        for j in loop(0, count, group):
            for i in loop(top, stop - stop % across, across):
                sources = [table[i + lane] for lane in range(across)]
                for down, column in enumerate(simd.columns_of(sources, j)):
                    with when(j + down < count):
                        out.vectors(across)[j + down, i] = column
    for i in loop(n - n % across, n):
        for j in loop(count):
            out[j, i] = table[i, j]


def transpose(matrix: CSR, n: int, scale: float, dtype: torch.dtype) -> CSR:
    """See `Backend.transpose`. It is a counting sort, in which each span has its own counts."""
    (columns,), entries, cuts = matrix.places, len(matrix.values), _spans(matrix, n)
    counts = torch.empty(len(cuts) - 1, n, dtype=torch.int64, device="cpu")
    _count.bind(4 * entries, counts, cuts, matrix.starts, columns)()
    ends = counts.T.flatten().cumsum(0).view(n, -1)
    starts = torch.nn.functional.pad(ends[:, -1], (1, 0))
    rows, values = (columns.new_empty(entries + PADDING, dtype=own) for own in (None, dtype))
    rows[entries:], values[entries:] = 0, 0
    firsts = (ends.T - counts).contiguous()
    _place.bind(16 * entries, (rows, values), firsts, cuts, tuple(matrix), float(scale))()
    return CSR(starts, (rows,), values)


@kernel
def _count(team: Team, counts: Array, cuts: Array, starts: Array, columns: Array) -> None:
    """Count each span's entries in each column."""
    for span in team.tasks(counts.shape[0]):
        for j in loop(counts.shape[1]):
            counts[span, j] = 0
        for entry in loop(starts[cuts[span]], starts[cuts[span + 1]]):
            counts[span, columns[entry]] += 1


@kernel
def _place(
    team: Team, out: tuple[Array, Array], nexts: Array, cuts: Array, arrays: tuple, scale: Value
) -> None:
    """Move each entry to the next free place of its span and column."""
    (rows, values), matrix = out, _Matrix(*arrays)
    for span in team.tasks(nexts.shape[0]):
        for i in loop(cuts[span], cuts[span + 1]):
            for entry in loop(matrix.starts[i], matrix.starts[i + 1]):
                j = matrix.places[0][entry]
                at = nexts[span, j]
                rows[at], values[at], nexts[span, j] = i, matrix.values[entry] * scale, at + 1


def sparse_mttkrp(
    indices: Tensor, values: Tensor, factors: Sequence[Tensor], mode: int, out: Tensor
) -> None:
    """See `Backend.sparse_mttkrp`. The entries are sorted once, into rows of the longest mode."""
    sizes = [factor.shape[1] for factor in factors]
    longest = sizes.index(max(sizes))
    modes = [longest, *(other for other in range(len(sizes)) if other != longest)]
    patterns = _patterns.setdefault(indices, {})
    if (key := (longest, max(sizes))) not in patterns:
        narrow = indices.to(torch.int32 if max(sizes) < 2**31 else torch.int64)
        rows, order = narrow[longest].sort(stable=True)
        starts = torch.searchsorted(rows, torch.arange(max(sizes) + 1, device="cpu").to(rows))
        patterns[key] = starts, tuple(narrow[other][order] for other in modes[1:]), order
    *pattern, order = patterns[key]
    if (ordered := _values.get(values)) is None or ordered[0] is not order:
        ordered = _values[values] = order, values.index_select(0, order)
    matrix = CSR(pattern[0], pattern[1], ordered[1])
    plan_sparse_product(matrix, [factors[other] for other in modes], modes.index(mode), out, 1)()
