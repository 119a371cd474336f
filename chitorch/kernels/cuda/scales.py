"""The column scales that minimise a penalty, in Triton. In torch they take hundreds of launches.

`measure` and `rescale` go through the factors, with a program for each column. `majorize` and
`choose_scales` have one for each run, with a number for each column in a `[MODES, RANK]` tile.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from chitorch.kernels.cuda.launch import kernel, launch
from chitorch.kernels.interface.scales import ROUNDING, ColumnScales

_ROWS, _ROUNDING = tl.constexpr(1024), tl.constexpr(ROUNDING)


def measure_columns(columns: ColumnScales, modes: range) -> None:
    """See `Backend.measure_columns`."""
    runs, rank, total = columns.point.shape
    tensors = columns.point, columns.sizes, columns.weights.spans
    launch(measure, len(modes) * runs * rank)(*tensors, modes.start, runs, rank, total)


def majorize_penalty(columns: ColumnScales, mode: int) -> None:
    """See `Backend.majorize_penalty`."""
    launch(majorize, len(columns.point))(
        columns.grams, mode, *_arguments(columns), **_tile(columns)
    )


def rebalance(columns: ColumnScales, change: Tensor) -> None:
    """See `Backend.rebalance`."""
    (runs, rank, total), modes = columns.point.shape, len(columns.sizes)
    scales, undo = change.new_empty(modes, runs, rank), change.new_empty(runs, dtype=torch.int32)
    tensors = columns.point, columns.old_point, columns.grams, columns.old_grams
    launch(choose_scales, runs)(
        *(columns.old_sizes, change, scales, undo, *_arguments(columns)), **_tile(columns)
    )
    launch(rescale, scales.numel())(
        *tensors, columns.weights.spans, scales, undo, modes, runs, rank, total
    )


def _arguments(columns: ColumnScales) -> tuple[Tensor | int, ...]:
    """Return the kernels' arguments from `sizes` on."""
    weights, (modes, runs, _, rank) = columns.weights, columns.sizes.shape
    tensors = columns.sizes, columns.surrogate, weights.l1_l2, weights.penalised, weights.unit
    return *tensors, weights.steps, modes, runs, rank


def _tile(columns: ColumnScales) -> dict[str, int]:
    modes, _, _, rank = map(triton.next_power_of_2, columns.sizes.shape)
    return {"MODES": modes, "RANK": rank}


@triton.jit
def _both(array: tl.tensor, rank: tl.tensor, real: tl.tensor) -> tl.tuple:
    """Return the entries for l1, and those for l2."""
    first = tl.load(array, mask=real, other=0.0)
    return first.to(tl.float64), tl.load(array + rank, mask=real, other=0.0).to(tl.float64)


@triton.jit
def _best_scales(
    linear: tl.tensor,
    square: tl.tensor,
    squares: tl.tensor,
    penalised: tl.tensor,
    unit: tl.tensor,
    steps: tl.tensor,
) -> tl.tensor:
    """Return `reference.scales.best_scales`, from each column's penalties and sum of squares."""
    movable = penalised | unit
    alive = tl.max((movable & (squares == 0)).to(tl.int32), 0)[None, :] == 0
    penalised = penalised & alive
    linear, square = tl.where(penalised, linear, 1.0), tl.where(penalised, 2 * square, 0.0)
    log = tl.log(tl.where(unit & alive, squares, 1.0)) / -2
    for _ in range(steps):
        a, b = linear * tl.exp(log), square * tl.exp(2 * log)
        slope, reach = tl.log(a + b), tl.where(penalised, (a + b) / (a + 2 * b), 0.0)
        reaches = tl.sum(reach, 0)
        common = tl.sum(reach * slope - log, 0) / tl.where(reaches > 0, reaches, 1.0)
        log += reach * (common[None, :] - slope)
    return tl.where(movable & ~alive, 0.0, tl.exp(log))


@kernel
def measure(
    point: tl.tensor,
    sizes: tl.tensor,
    spans: tl.tensor,
    first: tl.int64,
    runs: tl.int64,
    rank: tl.int64,
    total: tl.int64,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    mode, line = first + program // (runs * rank), program % (runs * rank)
    stop = tl.load(spans + 2 * mode + 1)
    sums, squares = tl.zeros((_ROWS,), tl.float64), tl.zeros((_ROWS,), tl.float64)
    for start in range(tl.load(spans + 2 * mode), stop, _ROWS):
        row = start + tl.arange(0, _ROWS)
        entry = tl.load(point + line * total + row, mask=row < stop, other=0.0).to(tl.float64)
        sums += tl.abs(entry)
        squares += entry * entry
    place = sizes + (mode * runs + line // rank) * 2 * rank + line % rank
    tl.store(place, tl.sum(sums, 0))
    tl.store(place + rank, tl.sum(squares, 0))


@kernel
def majorize(
    grams: tl.tensor,
    updated: tl.int64,
    sizes: tl.tensor,
    surrogate: tl.tensor,
    l1_l2: tl.tensor,
    is_penalised: tl.tensor,
    is_unit: tl.tensor,
    steps: tl.int64,
    modes: tl.int64,
    runs: tl.int64,
    rank: tl.int64,
    MODES: tl.constexpr,
    RANK: tl.constexpr,
) -> None:
    run = tl.program_id(0).to(tl.int64)
    mode, component = tl.arange(0, MODES)[:, None], tl.arange(0, RANK)[None, :]
    real, place = (mode < modes) & (component < rank), (mode * runs + run) * 2 * rank + component
    penalised = tl.load(is_penalised + mode * rank + component, mask=real, other=0) != 0
    unit = tl.load(is_unit + mode * rank + component, mask=real, other=0) != 0
    l1, l2 = _both(l1_l2 + 2 * mode, 1, mode < modes)
    sums, squares = _both(sizes + place, rank, real)
    scale = _best_scales(l1 * sums, l2 * squares, squares, penalised, unit, steps)

    slopes = tl.where(penalised, (l1 * sums / 2 + l2 * squares * scale) * scale, 0.0)
    own = tl.where(squares > 0, scale, 1.0)
    linear = tl.where(penalised, l1 * own, 0.0)
    square = tl.where(unit, tl.max(slopes, 0)[None, :] * scale * scale, 0.0)
    square = tl.where(penalised, l2 * own * own, square)
    diagonal = tl.full((1, RANK), 1, grams.dtype.element_ty)
    for other in range(modes):
        at = ((run * modes + other) * rank + component) * rank + component
        diagonal *= tl.load(grams + at, mask=(component < rank) & (other != updated), other=1.0)
    wanted = real & (mode == updated)
    tl.store(surrogate + place, tl.where(diagonal > 0, linear, 0.0), mask=wanted)
    tl.store(surrogate + place + rank, tl.where(diagonal > 0, square, 0.0), mask=wanted)


@kernel
def choose_scales(
    old_sizes: tl.tensor,
    change: tl.tensor,
    scales: tl.tensor,
    undo: tl.tensor,
    sizes: tl.tensor,
    surrogate: tl.tensor,
    l1_l2: tl.tensor,
    is_penalised: tl.tensor,
    is_unit: tl.tensor,
    steps: tl.int64,
    modes: tl.int64,
    runs: tl.int64,
    rank: tl.int64,
    MODES: tl.constexpr,
    RANK: tl.constexpr,
) -> None:
    run = tl.program_id(0).to(tl.int64)
    mode, component = tl.arange(0, MODES)[:, None], tl.arange(0, RANK)[None, :]
    real, place = (mode < modes) & (component < rank), (mode * runs + run) * 2 * rank + component
    penalised = tl.load(is_penalised + mode * rank + component, mask=real, other=0) != 0
    unit = tl.load(is_unit + mode * rank + component, mask=real, other=0) != 0
    l1, l2 = _both(l1_l2 + 2 * mode, 1, mode < modes)
    sums, squares = _both(sizes + place, rank, real)
    scale = _best_scales(l1 * sums, l2 * squares, squares, penalised, unit, steps)
    tl.store(scales + (mode * runs + run) * rank + component, scale, mask=real)

    old_sums, old_squares = _both(old_sizes + place, rank, real)
    linear, square = _both(surrogate + place, rank, real)
    surrogate_change = linear * (sums - old_sums) + square * (squares - old_squares)
    old_penalty = l1 * old_sums + l2 * old_squares
    total = tl.load(change + run)
    total += tl.sum((l1 * sums + l2 * squares * scale) * scale - old_penalty - surrogate_change)
    tl.debug_barrier()  # every thread has read the change before one overwrites it
    tl.store(undo + run, total > tl.sum(old_penalty) * _ROUNDING)
    tl.store(change + run, tl.where(total > 0, 0.0, total))


@kernel
def rescale(
    point: tl.tensor,
    old_point: tl.tensor,
    grams: tl.tensor,
    old_grams: tl.tensor,
    spans: tl.tensor,
    scales: tl.tensor,
    undo: tl.tensor,
    modes: tl.int64,
    runs: tl.int64,
    rank: tl.int64,
    total: tl.int64,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    mode, line, component = program // (runs * rank), program % (runs * rank), program % rank
    scale, worse = tl.load(scales + program), tl.load(undo + line // rank) != 0
    stop = tl.load(spans + 2 * mode + 1)
    for start in range(tl.load(spans + 2 * mode), stop, _ROWS):
        row = start + tl.arange(0, _ROWS)
        _scale_or_undo(point, old_point, line * total + row, row < stop, scale, worse)
    gram_line = (line // rank * modes + mode) * rank + component
    for start in range(0, rank, _ROWS):
        other = start + tl.arange(0, _ROWS)
        both = scale * tl.load(scales + program - component + other, mask=other < rank, other=0.0)
        _scale_or_undo(grams, old_grams, gram_line * rank + other, other < rank, both, worse)


@triton.jit
def _scale_or_undo(
    array: tl.tensor,
    old: tl.tensor,
    place: tl.tensor,
    inside: tl.tensor,
    scale: tl.tensor,
    worse: tl.tensor,
) -> None:
    scaled = tl.load(array + place, mask=inside, other=0.0) * scale
    before = tl.load(old + place, mask=inside & worse, other=0.0)
    tl.store(array + place, tl.where(worse, before, scaled.to(before.dtype)), mask=inside)
