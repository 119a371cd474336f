"""Inner products and residuals in double-double arithmetic, in Triton. See `GPUKernels`.

Each thread keeps a sum of its own, and torch adds those up. The kernels must be launched with
`enable_fp_fusion=False`: a fused multiply-add would skip the roundings that a pair measures.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from chitorch.kernels.cuda.launch import kernel, launch
from chitorch.kernels.interface.pair import SPLITTER, Pair
from chitorch.kernels.reference import compensated

LANES, _SPLITTER = tl.constexpr(128), tl.constexpr(SPLITTER)
_THREADS = 2**17  # that fill a GPU
_LEAST_TERMS = 16  # that are worth a thread


def inner(left: Sequence[Tensor], right: Sequence[Tensor]) -> Pair:
    return compensated.inner(left, right, _gram)


def _gram(left: Tensor, right: Tensor) -> Pair:
    runs, n = max(len(left), len(right)), left.shape[2]
    left, right = (factor.double().contiguous() for factor in (left, right))
    count = runs * left.shape[1] * right.shape[1]
    parts = max(1, min(_THREADS // count, n // _LEAST_TERMS))
    high, low = left.new_empty(2, parts, runs, left.shape[1], right.shape[1])
    launch(gram_kernel, triton.cdiv(parts * count, LANES.value))(
        *(high, low, left, right, len(left), len(right), *high.shape, n), enable_fp_fusion=False
    )
    return Pair(high, low).sum(0)


def listed_squares(
    indices: Tensor, values: Tensor, weights: Tensor | None, factors: Sequence[Tensor]
) -> tuple[Tensor, Pair]:
    (runs, rank, _), count, lanes = factors[0].shape, len(values), LANES.value
    rows = torch.cat([factor.mT for factor in factors], 1).double()
    lengths = torch.cat([indices.new_full((1,), factor.shape[2]) for factor in factors])
    values = values.double().contiguous()
    parts = max(1, min(_THREADS // runs, count // _LEAST_TERMS) // lanes)
    errors, high, low = rows.new_empty(3, runs, parts * lanes)
    launch(listed_squares_kernel, runs * parts)(
        *(errors, high, low, rows, lengths, indices.contiguous(), values),
        values if weights is None else weights.double().contiguous(),
        *(int(weights is not None), len(factors), count, rows.shape[1], rank, parts),
        enable_fp_fusion=False,
    )
    return errors.sum(1), Pair(high, low).sum(1) if weights is None else Pair.of(0 * high[:, 0])


@triton.jit
def _plus(a: tl.tensor, a_low: tl.tensor, b: tl.tensor, b_low: tl.tensor) -> tl.tuple:
    high = a + b
    moved = high - a
    return high, ((a - (high - moved)) + (b - moved)) + a_low + b_low


@triton.jit
def _tidy(high: tl.tensor, low: tl.tensor) -> tl.tuple:
    """Renormalise a pair, whose `low` would otherwise grow in a long sum and lose digits."""
    both = high + low
    return both, low - (both - high)


@triton.jit
def _halves(value: tl.tensor) -> tl.tuple:
    spread = tl.full((), _SPLITTER, tl.float64) * value
    high = spread - (spread - value)
    return high, value - high


@triton.jit
def _times(x: tl.tensor, y: tl.tensor) -> tl.tuple:
    """Return the exact product of two float64, as a pair."""
    a, b = _halves(x)
    c, d = _halves(y)
    high = x * y
    return high, ((a * c - high) + a * d + b * c) + b * d


@kernel
def gram_kernel(
    highs: tl.tensor,
    lows: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    left_runs: tl.int64,
    right_runs: tl.int64,
    parts: tl.int64,
    runs: tl.int64,
    down: tl.int64,
    across: tl.int64,
    n: tl.int64,
) -> None:
    """Sum a stretch of the rows for one entry of a Gram matrix, in each thread.

    The results are `[parts, runs, down, across]`.
    """
    at = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    part, run = at // (runs * down * across), at // (down * across) % runs
    ours = left + (run % left_runs * down + at // across % down) * n
    theirs = right + (run % right_runs * across + at % across) * n
    high, low = tl.zeros((LANES,), tl.float64), tl.zeros((LANES,), tl.float64)
    length = (n + parts - 1) // parts
    for step in range(length):
        row = part * length + step
        x = tl.load(ours + row, row < n, 0.0)
        term, error = _times(x, tl.load(theirs + row, row < n, 0.0))
        high, low = _plus(high, low, term, error)
        high, low = _tidy(high, low)
    tl.store(highs + at, high, part < parts)
    tl.store(lows + at, low, part < parts)


@kernel
def listed_squares_kernel(
    errors: tl.tensor,
    highs: tl.tensor,
    lows: tl.tensor,
    rows: tl.tensor,
    lengths: tl.tensor,
    indices: tl.tensor,
    values: tl.tensor,
    weights: tl.tensor,
    weighted: tl.int64,
    modes: tl.int64,
    count: tl.int64,
    total: tl.int64,
    rank: tl.int64,
    parts: tl.int64,
) -> None:
    """Sum over every (`parts`·`LANES`)th entry of one run, in each thread.

    `rows` are `[runs, total, rank]`.
    """
    program, lane = tl.program_id(0).to(tl.int64), tl.arange(0, LANES)
    zero = tl.zeros((LANES,), tl.float64)
    squares, high, low = zero, zero, zero
    for first in range(program % parts * LANES, count, parts * LANES):
        entry = first + lane.to(tl.int64)
        inside, model, model_low = entry < count, zero, zero
        for s in range(rank):
            term, term_low, factor = zero + 1, zero, rows + program // parts * total * rank + s
            for mode in range(modes):
                row = tl.load(indices + mode * count + entry, inside, 0)
                number = tl.load(factor + row * rank, inside, 0.0)
                term, error = _times(term, number)
                term_low = error + term_low * number
                factor += tl.load(lengths + mode) * rank
            model, model_low = _plus(model, model_low, term, term_low)
        # Where components cancel, the low part is too large for its square to be left out.
        model, model_low = _plus(model, zero, model_low, zero)
        gap = (model - tl.load(values + entry, inside, 0.0)) + model_low
        squares += tl.load(weights + entry, inside & (weighted != 0), 1.0) * gap * gap
        square, square_low = _times(model, model)
        high, low = _plus(high, low, square, square_low + 2 * model * model_low)
        high, low = _tidy(high, low)
    tl.store(errors + program * LANES + lane, squares)
    tl.store(highs + program * LANES + lane, high)
    tl.store(lows + program * LANES + lane, low)
