"""The block update in Triton: one launch for all runs, passes and components.

A program holds a `[RANK, ROWS]` tile of one run in registers. Triton cannot index a register tile,
so a component's row is picked out by a mask. No `tl.dot` is used: it would round to TF32, has no
float64 on most cards, and needs sizes of 16 or more. All offsets are 64-bit.
"""

import triton
import triton.language as tl

from chitorch.kernels.cuda.launch import kernel


@triton.jit
def _gram_row(
    gram: tl.tensor,
    s: tl.tensor,
    component: tl.tensor,
    rank: tl.tensor,
    row: tl.tensor,
    n: tl.tensor,
    PER_ROW: tl.constexpr,
) -> tl.tensor:
    """Row s of G: `[RANK, ROWS]` if each row of the factor has its own, else `[RANK, 1]`."""
    place = (component[:, None] + s * rank).to(tl.int64)
    if PER_ROW:
        inside = (component[:, None] < rank) & (row[None, :] < n)
        return tl.load(gram + place * n + row[None, :], mask=inside, other=0.0)
    else:
        return tl.load(gram + place, mask=component[:, None] < rank, other=0.0)


@triton.jit
def _eliminate(
    matrix: tl.tensor, tile: tl.tensor, least: tl.tensor, component: tl.tensor, rank: tl.tensor
) -> tl.tensor:
    """matrix⁻¹ tile by Gauss–Jordan. A component whose pivot is not above `least` gets zeros."""
    for s in range(rank):
        this = component[:, None] == s
        column = tl.sum(tl.where(component[None, :] == s, matrix, 0.0), 1)[:, None]
        usable = this & (column > least)
        pick = tl.where(usable, 1 / tl.where(usable, column, 1.0), 0.0)
        own_row, own_tile = tl.sum(pick * matrix, 0)[None, :], tl.sum(pick * tile, 0)[None, :]
        matrix = tl.where(this, own_row, matrix - column * own_row)
        tile = tl.where(this, own_tile, tile - column * own_tile)
    return tile


@kernel
def update(
    point: tl.tensor,
    start: tl.tensor,
    rhs: tl.tensor,
    gram: tl.tensor,
    row_grams: tl.tensor,
    penalty: tl.tensor,
    spare: tl.tensor,
    momentum: tl.tensor,
    changes: tl.tensor,
    rank: tl.tensor,
    n: tl.tensor,
    total: tl.tensor,
    offset: tl.tensor,
    start_stride: tl.tensor,
    start_offset: tl.tensor,
    spare_runs: tl.tensor,
    passes: tl.tensor,
    held: tl.tensor,
    DEAD_EXPONENT: tl.constexpr,
    RIDGE_EXPONENT: tl.constexpr,
    MOMENTUM_FIELDS: tl.constexpr,
    ELIMINATE: tl.constexpr,
    NONNEGATIVE: tl.constexpr,
    KEEP_ZEROS: tl.constexpr,
    PER_ROW: tl.constexpr,
    RANK: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    # One axis, because the others of a grid hold only 65535 programs.
    program, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(n, ROWS)
    run, component = program // tiles, tl.arange(0, RANK)
    row = (program % tiles) * ROWS + tl.arange(0, ROWS)
    real = component[:, None] < rank
    inside = real & (row[None, :] < n)
    line = run * rank + component[:, None]
    place = point + line * total + offset + row[None, :]
    old = tl.load(place, mask=inside, other=0.0)
    new = tl.load(start + line * start_stride + start_offset + row[None, :], mask=inside, other=0.0)
    b = tl.load(rhs + line * n + row[None, :], mask=inside, other=0.0)
    l1 = tl.load(penalty + line + run * rank, mask=real, other=0.0)
    l2 = tl.load(penalty + line + (run + 1) * rank, mask=real, other=0.0)
    beta = tl.load(momentum + run * MOMENTUM_FIELDS).to(old.dtype)

    # A float argument would be float32, which cannot hold the threshold for float64.
    dead = tl.exp2(tl.full((1, 1), DEAD_EXPONENT, old.dtype))
    diagonal = tl.load(gram + line * rank + component[:, None], mask=real, other=0.0)
    moves = component[:, None] >= held
    vanished = moves & (diagonal <= dead)
    if PER_ROW:
        own = row_grams + run * rank * rank * n
        at = (line * rank + component[:, None]) * n + row[None, :]
        curvature = tl.load(row_grams + at, mask=inside, other=0.0) + l2
    else:
        own = gram + run * rank * rank
        curvature = diagonal + l2
    inverse = tl.where(curvature > dead, 1 / tl.where(curvature > dead, curvature, 1.0), 0.0)

    if ELIMINATE and held == 0:
        ridge = tl.exp2(tl.full((1, 1), RIDGE_EXPONENT, old.dtype)) * curvature
        square = real & (component[None, :] < rank)
        matrix = tl.load(gram + line * rank + component[None, :], mask=square, other=0.0)
        matrix += tl.where(component[:, None] == component[None, :], l2 + ridge, 0.0)
        least = tl.where(curvature > dead, ridge / 4, 2 * dead)
        new = _eliminate(matrix, b + ridge * new, least, component, rank)
    for _ in range(passes):
        for s in range(held, rank):
            this = component[:, None] == s
            coupling = _gram_row(own, s, component, rank, row, n, PER_ROW)
            value = tl.sum(tl.where(this, b, -coupling * new), 0)[None, :]
            shrunk = tl.where(value < l1 / 2, 0.0, value - l1 / 2)
            if not NONNEGATIVE:
                shrunk += tl.where(value > -l1 / 2, 0.0, value + l1 / 2)
            new = tl.where(this, shrunk * inverse, new)

    further = new + beta * (new - old)
    if NONNEGATIVE:
        further = tl.where(moves & (further < 0), 0.0, further)
    elif KEEP_ZEROS:
        further = tl.where(new == 0, new, further)
    bold_slope = l2 * (further + old) - 2 * b
    plain_slope = l2 * (new + old) - 2 * b
    for s in range(rank):
        this = component[:, None] == s
        coupling = _gram_row(own, s, component, rank, row, n, PER_ROW)
        bold_slope += tl.where(this, tl.sum(coupling * (further + old), 0)[None, :], 0.0)
        plain_slope += tl.where(this, tl.sum(coupling * (new + old), 0)[None, :], 0.0)
    bold = tl.sum((further - old) * bold_slope + l1 * (tl.abs(further) - tl.abs(old)), 0)
    plain = tl.sum((new - old) * plain_slope + l1 * (tl.abs(new) - tl.abs(old)), 0)
    tl.store(changes + program, tl.sum(tl.where(bold > 0, plain, bold), 0).to(tl.float64))

    spare_line = (run % spare_runs) * rank + component[:, None]
    fresh = tl.load(spare + spare_line * total + offset + row[None, :], mask=inside & vanished)
    result = tl.where(vanished, fresh, tl.where(bold[None, :] > 0, new, further))
    tl.store(place, result, mask=inside)


@kernel
def adapt(
    momentum: tl.tensor,
    change: tl.tensor,
    runs: tl.tensor,
    WINDOW: tl.constexpr,
    LAG: tl.constexpr,
    FIELDS: tl.constexpr,
    RUNS: tl.constexpr,
) -> None:
    """`chitorch.kernels.momentum.next_momentum`, which in torch would be thirty launches."""
    run = tl.program_id(0).to(tl.int64) * RUNS + tl.arange(0, RUNS)
    real, fields = run < runs, momentum + run * FIELDS
    beta = tl.load(fields, mask=real, other=0.0)
    tick = tl.load(fields + 2, mask=real, other=0.0) + 1
    gain = tl.load(fields + 3, mask=real, other=0.0)
    gain -= tl.load(change + run, mask=real, other=0.0) / (1 - beta * beta)
    last_gain = tl.load(fields + 4, mask=real, other=0.0)
    decay = tl.load(fields + 5, mask=real, other=0.0) * beta * tl.sqrt(beta)
    full = tick >= WINDOW
    streak = tl.load(fields + 1, mask=real, other=0.0) + 1
    streak = tl.where(full & (gain < last_gain * decay), streak / 2, streak)
    tl.store(fields, streak / (streak + LAG), mask=real)
    tl.store(fields + 1, streak, mask=real)
    tl.store(fields + 2, tl.where(full, 0.0, tick), mask=real)
    tl.store(fields + 3, tl.where(full, 0.0, gain), mask=real)
    tl.store(fields + 4, tl.where(full, gain, last_gain), mask=real)
    tl.store(fields + 5, tl.where(full, 1.0, decay), mask=real)
