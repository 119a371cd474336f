"""The loss and its derivatives, summed over the entries of one row, on the CPU.

A vector holds consecutive entries. `others[s, k]` is component s of the other modes' product at
entry k, so that the model is m[k] = Σ a[s]·others[s, k]. The sums go through pieces that fit in
the first-level cache.
"""

from typing import NamedTuple

from chitorch.kernels.cpu import elementwise, simd
from chitorch.kernels.cpu.compiler import Array, inlined, jit
from chitorch.kernels.cpu.simd import Vectors, as_lines, as_registers, if_above, total

PIECE = 512
MODEL, SLOPE, CURVATURE, RAMP = range(4)
"""The rows of `Row.work`. `RAMP` counts 0, 1, 2, …"""


class Row(NamedTuple):
    """A row's `length` entries, from `start` in the data, `at` in `others`, `kept` in `work`."""

    values: Array
    weights: Array
    slot: int
    start: int
    length: int
    others: Array
    at: int
    work: Array
    kept: int
    loss: Array
    parameter: float


@jit
def gather(table: Array, places: Array, start: int, count: int, others: Array, at: int) -> None:
    """Fill `others` from the `[total, rank]` transpose of a point, one square block at a time."""
    source, target = as_registers(table), as_registers(others)
    width = simd.REGISTER_BYTES // table.itemsize
    padded = count + (-count) % (simd.LINE_BYTES // table.itemsize)
    for s in range(0, table.shape[1], width):
        for k in range(0, padded, width):
            for j, column in enumerate(simd.columns_of(source, places[0], start + k, s)):
                target[s + j, at + k] = column
        for mode in range(1, len(places)):
            for k in range(0, padded, width):
                for j, column in enumerate(simd.columns_of(source, places[mode], start + k, s)):
                    target[s + j, at + k] *= column


@inlined
def _weights(row: Row, k: int) -> Vectors:
    """Return the weights of the entries from k on, with zeros past the end of the row."""
    inside = if_above(row.length - k, as_lines(row.work)[RAMP, 0], 1, 0)
    if len(row.weights):
        return if_above(inside, 0, as_lines(row.weights)[row.slot, row.start + k], 0)
    return inside


@inlined
def _model(row: Row, a: Array, column: int, k: int) -> Vectors:
    others = as_lines(row.others)
    m = a[0, column] * others[0, row.at + k]
    for s in range(1, len(a)):
        m += a[s, column] * others[s, row.at + k]
    return m


@jit
def value(row: Row, a: Array, column: int, least: float) -> tuple[float, float]:
    """Return the loss and the sum of the model, for the row `a[:, column]` of the factor."""
    x, loss, listed = as_lines(row.values), 0.0, 0.0
    for k in range(0, row.length, simd.LINE_BYTES // a.itemsize):
        m, w = _model(row, a, column, k) + least, _weights(row, k)
        terms = elementwise.value(row.loss, (x[row.slot, row.start + k], m, w, row.parameter))
        loss += total(if_above(w, 0, terms, 0))
        listed += total(if_above(w, 0, m, 0))
    return loss, listed


@jit
def add_derivatives(
    row: Row, a: Array, column: int, least: float, slope_left_out: float, sums: Array
) -> None:
    """Add the Hessian's lower triangle to `sums[:-1]`, and the gradient to `sums[-1]`."""
    x, work = as_lines(row.values), as_lines(row.work)
    for first in range(0, row.length, PIECE):
        count = min(PIECE, row.length - first)
        for k in range(first, first + count, simd.LINE_BYTES // a.itemsize):
            m, w = _model(row, a, column, k) + least, _weights(row, k)
            arguments = x[row.slot, row.start + k], m, w, row.parameter
            slope, curvature = elementwise.derivatives(row.loss, arguments)
            work[MODEL, row.kept + k] = m
            work[SLOPE, k - first] = if_above(w, 0, slope - slope_left_out, 0)
            work[CURVATURE, k - first] = if_above(w, 0, curvature, 0)
        for s in range(0, len(a), 3):
            for t in range(0, s, 3):
                _add_square(row.others, row.at + first, count, row.work, s, t, sums)
            _add_triangle(row.others, row.at + first, count, row.work, s, sums)


@jit
def remainder(row: Row, steps: Array, column: int) -> float:
    """Return the change of the loss beyond first order, for the step `steps[:, column]`."""
    x, work = as_lines(row.values), as_lines(row.work)
    sums = 0 * work[RAMP, 0]
    for k in range(0, row.length, simd.LINE_BYTES // steps.itemsize):
        m, w = work[MODEL, row.kept + k], _weights(row, k)
        d = if_above(w, 0, _model(row, steps, column, k), 0)
        arguments = x[row.slot, row.start + k], m, d, w, row.parameter
        sums += elementwise.remainder(row.loss, arguments)
    return total(sums)


@inlined
def _add_square(
    others: Array, at: int, count: int, work: Array, s: int, t: int, sums: Array
) -> None:
    """Add a 3×3 block of the Hessian. Its nine sums and their terms just fit in the registers."""
    h, terms = as_registers(others), as_registers(work)
    h00 = h01 = h02 = h10 = h11 = h12 = h20 = h21 = h22 = if_above(terms[RAMP, 0], 0, 0, 0)
    for k in range(0, count, simd.REGISTER_BYTES // others.itemsize):
        c = terms[CURVATURE, k]
        s0, s1, s2 = c * h[s, at + k], c * h[s + 1, at + k], c * h[s + 2, at + k]
        t0, t1, t2 = h[t, at + k], h[t + 1, at + k], h[t + 2, at + k]
        h00, h10, h20 = h00 + s0 * t0, h10 + s1 * t0, h20 + s2 * t0
        h01, h11, h21 = h01 + s0 * t1, h11 + s1 * t1, h21 + s2 * t1
        h02, h12, h22 = h02 + s0 * t2, h12 + s1 * t2, h22 + s2 * t2
    _add_three(sums, s, t, h00, h01, h02)
    _add_three(sums, s + 1, t, h10, h11, h12)
    _add_three(sums, s + 2, t, h20, h21, h22)


@inlined
def _add_triangle(others: Array, at: int, count: int, work: Array, s: int, sums: Array) -> None:
    """Add a 3×3 block on the Hessian's diagonal, which has six sums, and three of the gradient."""
    h, terms = as_registers(others), as_registers(work)
    h00 = h10 = h11 = h20 = h21 = h22 = g0 = g1 = g2 = if_above(terms[RAMP, 0], 0, 0, 0)
    for k in range(0, count, simd.REGISTER_BYTES // others.itemsize):
        slope, c = terms[SLOPE, k], terms[CURVATURE, k]
        t0, t1, t2 = h[s, at + k], h[s + 1, at + k], h[s + 2, at + k]
        g0, g1, g2 = g0 + slope * t0, g1 + slope * t1, g2 + slope * t2
        s0, s1, s2 = c * t0, c * t1, c * t2
        h00, h10, h11 = h00 + s0 * t0, h10 + s1 * t0, h11 + s1 * t1
        h20, h21, h22 = h20 + s2 * t0, h21 + s2 * t1, h22 + s2 * t2
    sums[s, s] += total(h00)
    sums[s + 1, s] += total(h10)
    sums[s + 1, s + 1] += total(h11)
    _add_three(sums, s + 2, s, h20, h21, h22)
    _add_three(sums, len(sums) - 1, s, g0, g1, g2)


@inlined
def _add_three(
    sums: Array, s: int, t: int, first: Vectors, second: Vectors, third: Vectors
) -> None:
    sums[s, t] += total(first)
    sums[s, t + 1] += total(second)
    sums[s, t + 2] += total(third)
