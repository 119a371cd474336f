"""The column scales that minimise an l1 or l2 penalty, for the CPU. See `reference.scales`."""

from typing import Any, NamedTuple

from torch import Tensor

from chitorch.kernels.cpu import simd
from chitorch.kernels.cpu.language import (
    BOOL,
    DOUBLE,
    Array,
    Value,
    Variable,
    cast,
    loop,
    maximum,
    minimum,
    vector,
    when,
    where,
)
from chitorch.kernels.cpu.launch import Team, kernel
from chitorch.kernels.interface.scales import ROUNDING, ColumnScales

_LANES = 8


class _Weights(NamedTuple):
    """The arrays of `PenaltyWeights`."""

    spans: Array
    l1_l2: Array
    penalised: Array
    unit: Array
    steps: Value


def _arguments(columns: ColumnScales) -> tuple[object, ...]:
    weights = tuple(getattr(columns.weights, name) for name in _Weights._fields)
    return weights, columns.sizes, columns.surrogate, columns.grams


def measure_columns(columns: ColumnScales, modes: range) -> None:
    """See `Backend.measure_columns`."""
    arguments = columns.point, columns.weights.spans, columns.sizes, modes.start, modes.stop
    _measure.bind(columns.point.numel(), *arguments)()


def majorize_penalty(columns: ColumnScales, mode: int) -> None:
    """See `Backend.majorize_penalty`."""
    _majorize.bind(0, *_arguments(columns), mode)()


def rebalance(columns: ColumnScales, change: Tensor) -> None:
    """See `Backend.rebalance`."""
    old = columns.old_point, columns.old_grams, columns.old_sizes
    _rebalance.bind(columns.point.numel(), *_arguments(columns), columns.point, old, change)()


@kernel
def _measure(
    team: Team, point: Array, spans: Array, sizes: Array, first: Value, stop: Value
) -> None:
    runs, rank, _ = point.shape
    for task in team.tasks(runs * rank):
        run, s = task // rank, task % rank
        for mode in loop(first, stop):
            with when(spans[mode, 0] < spans[mode, 1]):
                column, own = point[run, s, spans[mode, 0] :], sizes[mode, run, :, s]
                own[0] = own[1] = 0
                for lanes, places in simd.covering(spans[mode, 1] - spans[mode, 0], _LANES):
                    plain, squares = (Variable(0, vector(DOUBLE, lanes)) for _ in range(2))
                    for i in places:
                        plain += (size := cast(abs(column.vectors(lanes)[i]), plain.type))
                        squares += size * size
                    own[0] += simd.total(plain)
                    own[1] += simd.total(squares)


def _best_scales(weights: _Weights, sizes: Array, s: Value, scales: Array, work: Array) -> None:
    """Fill `scales` with each mode's for component s, whose `sizes` are `[modes, 2]`."""
    modes, dead = sizes.shape[0], Variable(False, BOOL)
    penalised, unit = weights.penalised[:, 0, s], weights.unit[:, 0, s]
    log, reach, slope = scales, work[0], work[1]  # `scales` holds their logarithms until the end
    for m in loop(modes):
        dead.set(dead | ((penalised[m] + unit[m] > 0) & (sizes[m, 1] == 0)))
        log[m] = where(unit[m] > 0, simd.log(sizes[m, 1]) / -2, 0)
    for _ in loop(weights.steps):
        above, below = Variable(0.0), Variable(0.0)
        for m in loop(modes):
            reach[m] = slope[m] = 0
            with when(penalised[m] > 0):
                scale = simd.exp(log[m])
                a, b = (weights.l1_l2[m, k] * sizes[m, k] * scale for k in (0, 1))
                both = a + 2 * b * scale
                reach[m], slope[m] = both / (both + 2 * b * scale), simd.log(both)
            above += reach[m] * slope[m] - log[m]
            below += reach[m]
        for m in loop(modes):
            log[m] += reach[m] * (above / below - slope[m])
    for m in loop(modes):
        scales[m] = where(penalised[m] + unit[m] > 0, where(dead, 0, simd.exp(log[m])), 1)


@kernel
def _majorize(
    team: Team, given: tuple[Any, ...], sizes: Array, surrogate: Array, grams: Array, mode: Value
) -> None:
    weights, (modes, runs, _, rank) = _Weights(*given), sizes.shape
    scales, work = team.scratch(DOUBLE, modes), team.scratch(DOUBLE, 2, modes)
    for run in loop(runs):
        for s in loop(rank):
            own, slope, others = sizes[:, run, :, s], Variable(0.0), Variable(1, grams.type)
            _best_scales(weights, own, s, scales, work)
            for m in loop(modes):
                linear, square = (weights.l1_l2[m, k] * own[m, k] * scales[m] for k in (0, 1))
                with when(weights.penalised[m, 0, s] > 0):
                    slope.set(maximum(slope, linear / 2 + square * scales[m]))
                others.set(others * where(m == mode, 1, grams[run, m, s, s]))
            scale = where(own[mode, 1] > 0, scales[mode], 1)
            penalised = weights.penalised[mode, 0, s]
            l1, l2 = (weights.l1_l2[mode, k] * scale * penalised for k in (0, 1))
            # Longer columns in a mode without a penalty mean a larger penalty in the others.
            l2 = l2 * scale + slope * scales[mode] * scales[mode] * weights.unit[mode, 0, s]
            for k, weight in enumerate((l1, l2)):
                surrogate[mode, run, k, s] = weight * (others > 0)


@kernel
def _rebalance(
    team: Team,
    given: tuple[Any, ...],
    sizes: Array,
    surrogate: Array,
    grams: Array,
    point: Array,
    old: tuple[Array, Array, Array],
    change: Array,
) -> None:
    weights, (modes, runs, _, rank) = _Weights(*given), sizes.shape
    old_point, old_grams, old_sizes = old
    scales, work = team.scratch(DOUBLE, rank, modes), team.scratch(DOUBLE, 2, modes)
    for run in team.tasks(runs):
        before = Variable(0.0)
        for s in loop(rank):
            _best_scales(weights, sizes[:, run, :, s], s, scales[s], work)
            for m in loop(modes):
                for k, power in enumerate((scales[s, m], scales[s, m] * scales[s, m])):
                    weight, bound = weights.l1_l2[m, k], surrogate[m, run, k, s]
                    now, then = sizes[m, run, k, s], old_sizes[m, run, k, s]
                    change[run] += weight * (now * power - then) - bound * (now - then)
                    before += weight * then
        worse, change[run] = change[run] > ROUNDING * before, minimum(change[run], 0)
        for m in loop(modes):
            first, n = weights.spans[m, 0], weights.spans[m, 1] - weights.spans[m, 0]
            for s in loop(rank):
                for t in loop(rank):
                    scaled = grams[run, m, s, t] * scales[s, m] * scales[t, m]
                    grams[run, m, s, t] = where(worse, old_grams[run, m, s, t], scaled)
                for lanes, places in simd.covering(n, _LANES):
                    column = point[run, s, first:].vectors(lanes)
                    for i in places:
                        column[i] *= scales[s, m]
        with when(worse):
            for s in loop(rank):
                for i in loop(point.shape[2]):
                    point[run, s, i] = old_point[run, s, i]
