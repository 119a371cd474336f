"""Gaussian elimination in Triton, for an unconstrained block with gaps or known components.

A program holds some rows of one run. Their vectors are a `[RANK, 1, ROWS]` tile, and their matrices
a `[RANK, RANK, GRAMS]` tile, where GRAMS is ROWS, or 1 if they share one.
"""

import triton
import triton.language as tl
from torch import Tensor

from chitorch.kernels.cuda.launch import kernel, launch, limits, pick
from chitorch.kernels.interface.block import Block, Method
from chitorch.kernels.reference import nnls

_TILE = 1024
_LARGEST_RANK = 64  # up to which a matrix fits in registers


def solve(block: Block) -> Tensor:
    """Return the block's solution. Other methods and higher ranks go to `reference.nnls.solve`."""
    runs, rank, n = block.rhs.shape
    if block.method != Method.EXACT or rank > _LARGEST_RANK:
        return nnls.solve(block)
    point, padded, gram = block.point, triton.next_power_of_2(rank), block.row_grams
    rows = grams = max(1, min(128, 2 * _TILE // padded**2))
    if gram is None:
        gram = nnls.others_gram(block.grams, block.mode).contiguous()
        rows, grams = min(128, _TILE // padded), 1
    solution = point.new_empty(runs, rank, n)
    launch(eliminate, runs * triton.cdiv(n, rows))(
        *(point, block.rhs, gram, block.penalty, solution),
        *(rank, n, point.shape[2], block.rows.start, block.held),
        1 if block.row_grams is None else n,
        **limits(point.dtype),
        RANK=padded,
        ROWS=rows,
        GRAMS=grams,
    )
    return solution


@kernel
def eliminate(
    point: tl.tensor,
    rhs: tl.tensor,
    gram: tl.tensor,
    penalty: tl.tensor,
    solution: tl.tensor,
    rank: tl.int64,
    n: tl.int64,
    total: tl.int64,
    offset: tl.int64,
    held: tl.int64,
    gram_rows: tl.int64,
    DEAD: tl.constexpr,
    RIDGE: tl.constexpr,
    RANK: tl.constexpr,
    ROWS: tl.constexpr,
    GRAMS: tl.constexpr,
) -> None:
    program, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(n, ROWS)
    run, first = program // tiles, program % tiles * ROWS
    down, across = tl.arange(0, RANK)[:, None, None], tl.arange(0, RANK)[None, :, None]
    row, line = first + tl.arange(0, ROWS)[None, None, :], run * rank + down
    own = tl.minimum(first + tl.arange(0, GRAMS)[None, None, :], gram_rows - 1)
    real, grams = down < rank, gram + line * rank * gram_rows + own
    inside = real & (row < n)
    old = tl.load(point + line * total + offset + row, mask=inside, other=0.0)
    l2 = tl.load(penalty + line + (run + 1) * rank, mask=real, other=0.0)
    diagonal = tl.load(grams + down * gram_rows, mask=real, other=0.0) + l2
    alive = diagonal > tl.full((1, 1, 1), DEAD, old.dtype)
    free, start = alive & (down >= held), tl.where(alive | (down < held), old, 0.0)

    step = tl.load(rhs + line * n + row, mask=inside, other=0.0) - l2 * start
    for s in range(rank):
        step -= tl.load(grams + s * gram_rows, mask=real, other=0.0) * pick(
            start, down == s, 0, True
        )
    matrix = tl.load(grams + across * gram_rows, mask=free & (across < rank), other=0.0)
    ridge = diagonal * RIDGE
    matrix += tl.where(down == across, l2 + ridge, 0.0)
    inverse = tl.zeros_like(diagonal)  # of the pivots. A component whose pivot is lost stays put.
    for s in range(held, rank):
        column = pick(matrix, across == s, 1, True)
        usable = (down == s) & free & (column > ridge / 4)
        inverse = tl.where(usable, 1 / tl.where(usable, column, 1.0), inverse)
        multiple = tl.where(down > s, column, 0.0) * pick(inverse, down == s, 0, True)
        step -= multiple * pick(step, down == s, 0, True)
        matrix -= multiple * pick(matrix, down == s, 0, True)
    for done in range(rank - held):
        last = rank - 1 - done
        above = tl.where(down < last, pick(matrix, across == last, 1, True), 0.0)
        step -= above * pick(step * inverse, down == last, 0, True)
    tl.store(solution + line * n + row, start + step * inverse, mask=inside)
