"""The Newton update in Triton: one launch for all runs and rows.

A program has one row of one run. It walks along the row's entries, `ENTRIES` at a time, and sums
the gradient and the `[RANK, RANK]` Hessian in registers. It minimises their quadratic model, and
walks again for each step that it tries. No program adds to another's sum, so results repeat.

Offsets are 64-bit.
"""

import triton
import triton.language as tl

from chitorch.kernels.cuda.launch import from_bits, kernel, pick
from chitorch.kernels.interface import entries
from chitorch.kernels.interface.momentum import FIELDS

_ROUNDS, _MOMENTUM_FIELDS = tl.constexpr(entries.ROUNDS), tl.constexpr(FIELDS)
_SHORT_STEPS = tl.constexpr(entries.SHORT_STEPS)
_TRIALS = tl.constexpr(1 + len(entries.SHORT_STEPS))


@triton.jit
def _read(
    source: tl.tuple, first: tl.tensor, LEAST: tl.constexpr, ENTRIES: tl.constexpr
) -> tl.tuple:
    """Return x, m, w and the other factors' `[RANK, ENTRIES]` product, from entry `first` on.

    Past the row's end the weight is zero.
    """
    lines, real, own, places, listed, modes, values, weights, weighted, length = source
    entry = first + tl.arange(0, ENTRIES)
    inside = entry < length
    both = real[:, None] & inside[None, :]
    others = both.to(own.dtype)
    for mode in range(modes):
        place = tl.load(places + mode * listed + entry, mask=inside, other=0)
        others *= tl.load(lines[:, None] + place[None, :], mask=both, other=0.0)
    x = tl.load(values + entry, mask=inside, other=0.0)
    m = tl.sum(own[:, None] * others, 0) + tl.full((), LEAST, own.dtype)
    w = tl.load(weights + entry, mask=inside & (weighted != 0), other=1.0)
    return x, m, tl.where(inside, w, 0.0), others


@triton.jit
def _solve(
    matrix: tl.tensor, vector: tl.tensor, component: tl.tensor, held: tl.tensor, rank: tl.tensor
) -> tl.tensor:
    """Return matrix⁻¹ vector by Gauss–Jordan, or zeros where Cholesky would fail."""
    definite = held >= 0
    for s in range(held, rank):
        this = component == s
        column = pick(matrix, this[None, :], 1, False)
        pivot = pick(column, this, 0, False)
        definite &= pivot > 0
        row = pick(matrix, this[:, None], 0, True) / pivot
        entry = pick(vector, this, 0, False) / pivot
        matrix = tl.where(this[:, None], row, matrix - column[:, None] * row)
        vector = tl.where(this, entry, vector - column * entry)
    return tl.where(definite, vector, 0.0)


@triton.jit
def _minimum(
    new: tl.tensor,
    hessian: tl.tensor,
    slope: tl.tensor,
    l1: tl.tensor,
    nonnegative: tl.tensor,
    held: tl.tensor,
    rank: tl.tensor,
    dead: tl.tensor,
    ridge: tl.tensor,
    RANK: tl.constexpr,
) -> tl.tensor:
    """Minimise the row's quadratic model, as `reference.nnls.active_set` does."""
    component = tl.arange(0, RANK)
    identity = component[:, None] == component[None, :]
    diagonal = tl.sum(tl.where(identity, hessian, 0.0), 1)
    inverse = tl.where((diagonal > dead) & (component >= held), 1 / diagonal, 0.0)
    bounded = (l1 > 0) | nonnegative
    for done in range(_ROUNDS + 1):
        for s in range(held, rank):
            this = component == s
            pull = diagonal * new - slope
            below = tl.where(nonnegative | (pull > -l1), 0.0, pull + l1)
            value = (tl.where(pull < l1, 0.0, pull - l1) + below) * inverse
            slope += pick(hessian, this[None, :], 1, False) * pick(value - new, this, 0, False)
            new = tl.where(this, value, new)
        if done < _ROUNDS:
            free = (inverse > 0) & ~(bounded & (new == 0))
            matrix = tl.where(free[:, None] & free[None, :], hessian, 0.0)
            matrix += tl.where(identity, tl.where(free, ridge * diagonal, 1.0)[:, None], 0.0)
            downhill = tl.where(free, -slope - tl.where(new < 0, -l1, l1), 0.0)
            step = _solve(matrix, downhill, component, held, rank)
            room = tl.where(bounded & (new * step < 0), -new / step, 2.0)
            length = tl.minimum(tl.min(room, 0), 1.0)
            step = tl.where(room > length, length * step, -new)
            slope += tl.sum(hessian * step[None, :], 1)
            new += step
    return new


@triton.jit
def _locate(point: tl.tensor, arrays: tl.tuple, sizes: tl.tuple, RANK: tl.constexpr) -> tl.tuple:
    """Return this program's run, its row's column of a point, and the `source` for `_read`."""
    starts, places, values, weights = arrays
    rank, n, size, offset, modes, listed, slots, count, shared, weighted = sizes
    program, component = tl.program_id(0).to(tl.int64), tl.arange(0, RANK)
    run, row, real = program // n, program % n, component < rank
    lines = point + (run * rank + component) * size
    own = tl.load(lines + offset + row, mask=real, other=0.0)
    start = tl.load(starts + row)
    length, at = tl.load(starts + row + 1) - start, (run % slots) * count + start
    places += tl.where(shared != 0, 0, start)
    source = lines, real, own, places, listed, modes, values + at, weights + at, weighted, length
    return run, offset + row, source


@kernel
def update(
    point: tl.tensor,
    columns: tl.tensor,
    penalty: tl.tensor,
    spare: tl.tensor,
    momentum: tl.tensor,
    changes: tl.tensor,
    spare_runs: tl.int64,
    held: tl.int32,
    nonnegative: tl.int32,
    starts: tl.tensor,
    places: tl.tensor,
    values: tl.tensor,
    weights: tl.tensor,
    rank: tl.int32,
    n: tl.int64,
    size: tl.int64,
    offset: tl.int64,
    modes: tl.int32,
    listed: tl.int64,
    slots: tl.int64,
    count: tl.int64,
    shared: tl.int32,
    weighted: tl.int32,
    zeros_left_out: tl.int32,
    parameter_bits: tl.int64,
    DERIVATIVES: tl.constexpr,
    REMAINDER: tl.constexpr,
    DEAD: tl.constexpr,
    RIDGE: tl.constexpr,
    LEAST: tl.constexpr,
    RANK: tl.constexpr,
    ENTRIES: tl.constexpr,
) -> None:
    """Make the Newton step of one row, and store the change of its loss."""
    arrays = starts, places, values, weights
    sizes = rank, n, size, offset, modes, listed, slots, count, shared, weighted
    run, column, source = _locate(point, arrays, sizes, RANK)
    lines, real, old, length = source[0], source[1], source[2], source[9]
    parameter = from_bits(parameter_bits).to(old.dtype)

    slopes, hessian = tl.zeros((RANK, ENTRIES), old.dtype), tl.zeros((RANK, RANK), old.dtype)
    for first in range(0, length, ENTRIES):
        x, m, w, others = _read(source, first, LEAST, ENTRIES)
        slope, curvature = DERIVATIVES(x, m, w, parameter)
        slopes += others * (tl.where(w > 0, slope, 0.0) - zeros_left_out)[None, :]
        scaled = others * tl.where(w > 0, curvature, 0.0)[None, :]
        hessian += tl.dot(scaled, tl.trans(others), input_precision="ieee", out_dtype=old.dtype)

    component = tl.arange(0, RANK)
    pair, moves = 2 * run * rank + component, real & (component >= held)
    l1 = tl.load(penalty + pair, mask=real, other=0.0)
    l2 = tl.load(penalty + pair + rank, mask=real, other=0.0)
    gradient = tl.sum(slopes, 1) + 2 * l2 * old
    gradient += tl.load(columns + pair, mask=real & (zeros_left_out != 0), other=0.0)
    hessian += tl.where(component[:, None] == component[None, :], 2 * l2[:, None], 0.0)
    dead, ridge = tl.full((), DEAD, old.dtype), tl.full((), RIDGE, old.dtype)
    solved = _minimum(old, hessian, gradient, l1, nonnegative != 0, held, rank, dead, ridge, RANK)

    trial = solved + tl.load(momentum + run * _MOMENTUM_FIELDS).to(old.dtype) * (solved - old)
    past_zero = tl.where(nonnegative != 0, trial < 0, (solved == 0) & (l1 > 0))
    trial = tl.where(moves & past_zero, 0.0, trial)
    new, gain, done = old, tl.zeros((), old.dtype), 0
    while done < _TRIALS:
        step, rest = trial - old, tl.zeros((ENTRIES,), old.dtype)
        for first in range(0, length, ENTRIES):
            x, m, w, others = _read(source, first, LEAST, ENTRIES)
            d = tl.sum(step[:, None] * others, 0)
            rest += tl.where(w > 0, REMAINDER(x, m, d, w, parameter), 0.0)
        linear = step * (gradient + l2 * step) + l1 * (tl.abs(trial) - tl.abs(old))
        change = tl.sum(linear, 0) + tl.sum(rest, 0)
        new, gain = tl.where(change <= 0, trial, new), tl.where(change <= 0, change, gain)
        for k in tl.static_range(_TRIALS - 1):
            trial = tl.where(done == k, solved + (solved - old) * (_SHORT_STEPS[k] - 1), trial)
        done = tl.where(change <= 0, _TRIALS, done + 1)
    tl.store(changes + tl.program_id(0), gain.to(tl.float64))

    alive = tl.load(columns + pair + rank, mask=real, other=0.0) > dead
    spare += ((run % spare_runs) * rank + component) * size + column
    fresh = tl.load(spare, mask=moves & ~alive, other=0.0)
    tl.store(lines + column, tl.where(alive, new, fresh), mask=moves)


@kernel
def total(
    point: tl.tensor,
    columns: tl.tensor,
    sums: tl.tensor,
    starts: tl.tensor,
    places: tl.tensor,
    values: tl.tensor,
    weights: tl.tensor,
    rank: tl.int32,
    n: tl.int64,
    size: tl.int64,
    offset: tl.int64,
    modes: tl.int32,
    listed: tl.int64,
    slots: tl.int64,
    count: tl.int64,
    shared: tl.int32,
    weighted: tl.int32,
    zeros_left_out: tl.int32,
    parameter_bits: tl.int64,
    VALUE: tl.constexpr,
    LEAST: tl.constexpr,
    RANK: tl.constexpr,
    ENTRIES: tl.constexpr,
) -> None:
    """Store the loss of one row."""
    arrays = starts, places, values, weights
    sizes = rank, n, size, offset, modes, listed, slots, count, shared, weighted
    run, _, source = _locate(point, arrays, sizes, RANK)
    real, own, length = source[1], source[2], source[9]
    parameter = from_bits(parameter_bits).to(own.dtype)

    losses, models = tl.zeros((ENTRIES,), tl.float64), tl.zeros((ENTRIES,), tl.float64)
    for first in range(0, length, ENTRIES):
        x, m, w, _others = _read(source, first, LEAST, ENTRIES)
        losses += tl.where(w > 0, VALUE(x, m, w, parameter), 0.0).to(tl.float64)
        models += tl.where(w > 0, m, 0.0).to(tl.float64)
    loss = tl.sum(losses, 0)
    if zeros_left_out != 0:
        whole = own * tl.load(columns + 2 * run * rank + tl.arange(0, RANK), mask=real, other=0.0)
        loss += tl.maximum(tl.sum(whole, 0) - tl.sum(models, 0), 0.0)
    tl.store(sums + tl.program_id(0), loss)
