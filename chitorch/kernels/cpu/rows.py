"""The loss and its derivatives, summed over the entries of one row, on the CPU.

A vector holds consecutive entries. `others[s, k]` is component s of the other modes' product at
entry k, so that the model is m[k] = Σ a[s]·others[s, k]. The sums go through pieces that fit in
the first-level cache.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from chitorch.kernels.cpu import simd
from chitorch.kernels.cpu.elementwise import traceable
from chitorch.kernels.cpu.language import (
    DOUBLE,
    Array,
    Value,
    Variable,
    cast,
    ceil_div,
    loop,
    maximum,
    minimum,
    vector,
    when,
    where,
)
from chitorch.kernels.cpu.launch import Team
from chitorch.kernels.interface.entries import Terms

VECTOR_BYTES = 128
"""Of a row's entries, or of a tile's rows. `entries.PADDING` must allow for it."""

_PIECE = 512  # entries
_AHEAD = 1024  # bytes by which the entries are fetched before they are needed
_BLOCK = 3  # a square of the Hessian whose nine sums, and their terms, just fit in the registers


class Layout(NamedTuple):
    """What the kernels on `Entries` are compiled for. `least` is the dtype's `least_model`."""

    loss: Terms
    shared: bool
    zeros_left_out: bool
    least: float


class Arrays(NamedTuple):
    """The arrays of `Entries`, with each other mode's part of a point in `others`.

    Attributes:
        tiles: the rows at which tiles begin.
        longest: the most entries of a tile, with each row's rounded up to whole vectors.
    """

    starts: Array
    places: tuple[Array, ...]
    values: Array
    weights: Array | None
    others: tuple[tuple[Value, Value], ...]
    tiles: Array
    longest: Value
    parameter: Value


class Workspace:
    """What a thread keeps of one run, and of the rows of one tile.

    Attributes:
        kind, register: the types of a vector of entries, and of one register.
        table: `[Σn, rank]`, the run's point transposed, so that a row can be read at once.
        others, model: `[rank, entries]` and `[entries]`, of the tile's rows one after another.
        slope, curvature: the loss's, for a piece of one row.
        sums, norms: of each component, over the other modes; the norms are squared.
    """

    def __init__(self, team: Team, data: Arrays, layout: Layout, point: Array) -> None:
        self.data, self.layout, self.point = data, layout, point
        element, (_, self.rank, size) = point.type, point.shape
        self.kind = simd.of_bytes(element, VECTOR_BYTES)
        self.register = simd.of_bytes(element, simd.REGISTER_BYTES)
        self.group = simd.lanes_in(simd.GROUP_BYTES, element)
        wide, lanes = ceil_div(self.rank, self.group) * self.group, self.kind.count
        gathered = data.starts[1] if layout.shared else data.longest
        # An odd number of vectors keeps the rows of `others` in different sets of the cache.
        self.others = team.scratch(element, wide + _BLOCK, (ceil_div(gathered, lanes) | 1) * lanes)
        self.table = team.scratch(element, size, wide)
        self.model = team.scratch(element, data.longest)
        self.slope, self.curvature = (team.scratch(element, _PIECE) for _ in range(2))
        self.sums, self.norms = (team.scratch(DOUBLE, self.rank) for _ in range(2))
        self.run = Variable(-1)

    def load(self, run: Value) -> None:
        """Transpose the other modes' factors of a run, unless they are here already."""
        with when(~(self.run == run)):
            self.run.set(run)
            for s in loop(self.rank):
                self.sums[s] = self.norms[s] = 1
                for part in self.data.others:
                    plain, squares = Variable(0.0), Variable(0.0)
                    for i in loop(*part):
                        self.table[i, s] = entry = self.point[run, s, i]
                        plain += entry
                        squares += entry * entry
                    self.sums[s] *= plain
                    self.norms[s] *= squares
            if self.layout.shared:
                self.gather(0, self.data.starts[1], self.others)

    def gather(self, start: Value | int, count: Value, others: Array) -> None:
        """Fill `others` for so many entries from `start` on, transposing in the registers."""
        across, values = self.register.count, self.data.values
        for k in loop(0, count, across):
            for array in (*self.data.places, values[self.run % values.shape[0]]):
                simd.prefetch(array[start + k :], _AHEAD)
            sources = [
                [self.table[places[start + k + lane]] for lane in range(across)]
                for places in self.data.places
            ]
            for s in loop(0, self.rank, self.group):
                each_mode = [simd.columns_of(rows, s) for rows in sources]
                for j, (product, *columns) in enumerate(zip(*each_mode, strict=True)):
                    for column in columns:
                        product *= column
                    others.vectors(across)[s + j, k] = product

    def rows(self, tile: Value, fetch: bool) -> Iterator[tuple[Value, "Row"]]:
        """Loop over a tile's rows and their places in it. `fetch` gathers their `others` first."""
        data, first, at = self.data, self.data.tiles[tile], Variable(0)
        slot = self.run % data.values.shape[0]
        for j in loop(data.tiles[tile + 1] - first):
            start = data.starts[first + j]
            length = data.starts[first + j + 1] - start
            others = self.others if self.layout.shared else self.others[:, at:]
            if fetch and not self.layout.shared:
                self.gather(start, length, others)
            weights = data.weights and data.weights[slot, start:]
            yield j, Row(self, length, data.values[slot, start:], weights, others, self.model[at:])
            at += ceil_div(length, self.kind.count) * self.kind.count


@dataclass
class Row:
    """The `length` entries of a row. `model` is where its values of m are kept."""

    space: Workspace
    length: Value
    values: Array
    weights: Array | None
    others: Array
    model: Array

    def _entries(self, first: Value | int, stop: Value) -> Iterator[tuple[Value, ...]]:
        """Loop over vectors of entries, as their place, values, weights, and which ones count."""
        kind = self.space.kind
        for k in loop(first, stop, kind.count):
            x, seen = self.values.vectors(kind.count)[k], simd.ramp(kind) < self.length - k
            w = self.weights.vectors(kind.count)[k] if self.weights else cast(1, kind)
            yield k, x, w, (seen & (w > 0) if self.weights else seen)

    def _model(self, a: Array, k: Value, offset: float) -> Value:
        m = Variable(offset, self.space.kind)
        for s in loop(self.space.rank):
            m += a[s] * self.others.vectors(m.type.count)[s, k]
        return m

    def value(self, a: Array) -> Value:
        """Return the loss in float64, for the row `a` of the factor."""
        space, layout = self.space, self.space.layout
        loss, listed = (Variable(0, vector(DOUBLE, space.kind.count)) for _ in range(2))
        for k, x, w, seen in self._entries(0, self.length):
            m = self._model(a, k, layout.least)
            loss += where(seen, traceable(layout.loss.value)(x, m, w, space.data.parameter), 0)
            listed += where(seen, m, 0)
        if not layout.zeros_left_out:
            return simd.total(loss)
        whole = Variable(0.0)
        for s in loop(space.rank):
            whole += a[s] * space.sums[s]
        return simd.total(loss) + maximum(whole - simd.total(listed), 0)

    def keep_model(self, a: Array) -> None:
        """Fill `model` for the row `a` of the factor, as `derivatives` does."""
        for k, *_ in self._entries(0, self.length):
            self.model.vectors(self.space.kind.count)[k] = self._model(
                a, k, self.space.layout.least
            )

    def write_slopes(self, a: Array, out: Array) -> None:
        """Write each entry's slope as `derivatives` has it, and nothing past the row's end."""
        space, layout, lanes = self.space, self.space.layout, self.space.kind.count
        for k, x, w, seen in self._entries(0, self.length):
            m = self._model(a, k, layout.least)
            slope, _ = traceable(layout.loss.derivatives)(x, m, w, space.data.parameter)
            space.slope.vectors(lanes)[0] = slope = where(seen, slope - layout.zeros_left_out, 0)
            with when(k + lanes <= self.length):
                out.vectors(lanes)[k] = slope
            with when(k + lanes > self.length):
                for lane in loop(self.length - k):
                    out[k + lane] = space.slope[lane]

    def remainder(self, step: Array) -> Value:
        """Return the change of the loss beyond first order, for this step of the row."""
        space, sums = self.space, Variable(0, self.space.kind)
        for k, x, w, seen in self._entries(0, self.length):
            m, d = self.model.vectors(sums.type.count)[k], where(seen, self._model(step, k, 0), 0)
            found = traceable(space.layout.loss.remainder)(x, m, d, w, space.data.parameter)
            sums += where(seen, found, 0)
        return simd.total(sums)

    def derivatives(self, a: Array, hessian: Array, gradient: Array) -> None:
        """Fill the Hessian's lower triangle and the gradient, with vectors that are to be summed.

        The zeros that are left out have the slope 1, which the caller adds for all entries.
        """
        space, layout, lanes = self.space, self.space.layout, self.space.kind.count
        for first in loop(0, maximum(self.length, 1), _PIECE):
            stop = minimum(first + _PIECE, self.length)
            for k, x, w, seen in self._entries(first, stop):
                self.model.vectors(lanes)[k] = m = self._model(a, k, layout.least)
                slope, curvature = traceable(layout.loss.derivatives)(x, m, w, space.data.parameter)
                slope -= layout.zeros_left_out
                space.slope.vectors(lanes)[k - first] = where(seen, slope, 0)
                space.curvature.vectors(lanes)[k - first] = where(seen, curvature, 0)
            for s in loop(0, space.rank, _BLOCK):
                for t in loop(0, s, _BLOCK):
                    self._add_block(first, stop, s, t, hessian, None)
                self._add_block(first, stop, s, s, hessian, gradient)

    def _add_block(
        self, first: Value, stop: Value, s: Value, t: Value, hessian: Array, gradient: Array | None
    ) -> None:
        """Sum a piece's square of the Hessian, or on the diagonal a triangle and `gradient`."""
        space, lanes, block = self.space, self.space.register.count, range(_BLOCK)
        pairs = [(i, j) for j in block for i in block if not gradient or j <= i]
        sums = [Variable(0, space.register) for _ in pairs]
        slopes = [Variable(0, space.register) for _ in block if gradient]
        others = self.others[:, first:].vectors(lanes)
        for k in loop(0, stop - first, lanes):
            down, across = ([others[at + i, k] for i in block] for at in (s, t))
            for total, own in zip(slopes, down, strict=False):
                total += space.slope.vectors(lanes)[k] * own
            scaled = [space.curvature.vectors(lanes)[k] * own for own in down]
            for total, (i, j) in zip(sums, pairs, strict=True):
                total += scaled[i] * across[j]
        places = [(hessian[s + i], t + j) for i, j in pairs]
        places += [(gradient, s + i) for i in block if gradient]
        for total, (array, at) in zip(sums + slopes, places, strict=True):
            with when(first > 0):
                total += array[at]
            array[at] = total


def padded(rank: Value) -> Value:
    """Return the size that the Hessian and the gradient of `Row.derivatives` need."""
    return ceil_div(rank, _BLOCK) * _BLOCK
