"""The change of f and of the penalty ‖W − H‖² in symmetric NMF, in Triton.

`compare` sums over a `[RANK, ROWS]` tile of one run. `conclude` adds up a run's tiles, in a fixed
order, and moves its β.
"""

import triton
import triton.language as tl
from torch import Tensor

from chitorch.kernels.cuda.elementwise import compiled
from chitorch.kernels.cuda.launch import as_bits, from_bits, kernel, launch
from chitorch.kernels.interface.coupling import Coupling, Snapshot

_TILE = tl.constexpr(1024)


def couple(coupling: Coupling, old: Snapshot, new: Snapshot, change: Tensor) -> None:
    """See `Backend.couple`."""
    (runs, rank, n), gram_rows = new.factor.shape, new.gram.shape[3]
    padded = triton.next_power_of_2(rank)
    rows = max(1, _TILE.value // padded)
    tiles = triton.cdiv(n, rows)
    sums = change.new_empty(runs, 3, tiles)
    unit, l1, l2 = map(as_bits, (coupling.unit, coupling.l1, coupling.l2))
    launch(compare, runs * tiles)(
        coupling.pair, *old, *new, sums, l1, l2, rank, n, gram_rows, RANK=padded, ROWS=rows
    )
    launch(conclude, runs)(
        *(sums, change, coupling.beta, coupling.least, coupling.excess, coupling.promise),
        *(coupling.alpha, coupling.penalty, unit, l2, rank, tiles),
        RULE=compiled(coupling.rule),
        RANK=padded,
    )


@triton.jit
def _added(first: tl.tensor, second: tl.tensor, place: tl.tensor, inside: tl.tensor) -> tl.tensor:
    one = tl.load(first + place, mask=inside, other=0.0)
    return one + tl.load(second + place, mask=inside, other=0.0)


@kernel
def compare(
    pair: tl.tensor,
    old_factor: tl.tensor,
    old_gram: tl.tensor,
    old_product: tl.tensor,
    factor: tl.tensor,
    gram: tl.tensor,
    product: tl.tensor,
    sums: tl.tensor,
    l1: tl.int64,
    l2: tl.int64,
    rank: tl.int64,
    n: tl.int64,
    gram_rows: tl.int64,
    RANK: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    program, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(n, ROWS)
    run, tile, component = program // tiles, program % tiles, tl.arange(0, RANK)[:, None]
    row, line = tile * ROWS + tl.arange(0, ROWS)[None, :], run * rank + component
    inside, place = (component < rank) & (row < n), line * n + row
    old = tl.load(old_factor + place, mask=inside, other=0.0)
    new = tl.load(factor + place, mask=inside, other=0.0)
    slope = from_bits(l1).to(new.dtype) + from_bits(l2).to(new.dtype) * (old + new)
    slope = 2 * (slope - _added(old_product, product, place, inside))
    own = tl.where(gram_rows > 1, row, 0)
    for s in range(rank):
        coupling = _added(old_gram, gram, (line * rank + s) * gram_rows + own, inside)
        slope += coupling * _added(old_factor, factor, (run * rank + s) * n + row, row < n)
    step, gap = new - old, tl.load(pair + line * 2 * n + row, mask=inside, other=0.0) - new
    out = sums + run * 3 * tiles + tile
    tl.store(out, tl.sum((step * slope).to(tl.float64)))
    tl.store(out + tiles, tl.sum(gap * gap))
    tl.store(out + 2 * tiles, tl.sum(step * step))


@triton.jit
def _total(array: tl.tensor, count: tl.tensor) -> tl.tensor:
    total = tl.zeros((_TILE,), tl.float64)
    for start in range(0, count, _TILE):
        place = start + tl.arange(0, _TILE)
        total += tl.load(array + place, mask=place < count, other=0.0)
    return tl.sum(total, 0)


@kernel
def conclude(
    sums: tl.tensor,
    changes: tl.tensor,
    betas: tl.tensor,
    leasts: tl.tensor,
    excesses: tl.tensor,
    promises: tl.tensor,
    alphas: tl.tensor,
    penalty: tl.tensor,
    unit: tl.int64,
    l2: tl.int64,
    rank: tl.int64,
    tiles: tl.int64,
    RULE: tl.constexpr,
    RANK: tl.constexpr,
) -> None:
    run, component = tl.program_id(0).to(tl.int64), tl.arange(0, RANK)
    own = sums + run * 3 * tiles
    change = tl.load(changes + run) + _total(own, tiles)
    gap, step = _total(own + tiles, tiles), _total(own + 2 * tiles, tiles)
    excess, promise = tl.load(excesses + run) + change, tl.load(alphas + run) * gap
    beta, least = RULE(tl.load(betas + run), tl.load(leasts + run), gap, step)
    alpha = (beta * from_bits(unit)).to(alphas.dtype.element_ty)
    tl.debug_barrier()  # every thread has read these before one overwrites them
    tl.store(changes + run, change)
    tl.store(excesses + run, tl.where(excess < 0, 0.0, excess))
    tl.store(promises + run, promise)
    tl.store(betas + run, beta)
    tl.store(leasts + run, least)
    tl.store(alphas + run, alpha)
    ridge = alpha + from_bits(l2).to(alpha.dtype)
    tl.store(penalty + (2 * run + 1) * rank + component, ridge, mask=component < rank)
