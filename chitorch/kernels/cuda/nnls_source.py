"""The least-squares update in Triton: one launch for all runs, passes and components.

Rows are independent, so each thread has one, and a program has `ROWS` threads. They take the
components `WIDTH` at a time, as a `[WIDTH, ROWS]` tile of registers, while the others wait in
memory. So a sum over components stays in its thread, and no rank is too high for the registers.
The barriers only order a tile's store before later loads, whatever layout the compiler picks.

A `vector` is a pointer to component 0, the stride between components, and a mask of the rows that
exist. The pointer is a scalar if the rows share the vector. A symmetric `matrix` is its `rank` rows
end to end, as one vector. A `window` is a tile's first component, 0 to `WIDTH`, and the rank.

Triton cannot index a register tile, so a component is picked out by a mask. No `tl.dot` is used:
it would round to TF32, and has no float64 on most GPUs. All offsets are 64-bit.
"""

import triton
import triton.language as tl

from chitorch.kernels.cuda.launch import kernel
from chitorch.kernels.interface.momentum import FIELDS

WIDTH, _FIELDS = tl.constexpr(8), tl.constexpr(FIELDS)
ROWS = tl.constexpr(128)  # also the largest rank of `_cholesky`, which gives a thread a column


@triton.jit
def _read(vector: tl.tuple, window: tl.tuple, line: tl.tensor = 0) -> tl.tensor:
    """Return a tile of a vector, or of this line of a matrix. It is 0 past the rank."""
    origin, stride, present = vector
    first, k, rank = window
    origin += (tl.cast(line, tl.int64) * rank + first) * stride  # apart from k, which is constant
    return tl.load(origin + k * stride, (k < rank - first) & present, other=0.0)


@triton.jit
def _write(vector: tl.tuple, window: tl.tuple, tile: tl.tensor) -> None:
    origin, stride, present = vector
    first, k, rank = window
    tl.store(origin + first * stride + k * stride, tile, (k < rank - first) & present)
    tl.debug_barrier()


@triton.jit
def _less(
    tile: tl.tensor,
    matrix: tl.tuple,
    vector: tl.tuple,
    window: tl.tuple,
    begin: tl.tensor,
    end: tl.tensor,
) -> tl.tensor:
    """Return tile − matrix[window, begin:end] vector[begin:end]."""
    origin, stride, present = vector
    for s in range(begin, end):
        tile -= _read(matrix, window, s) * tl.load(origin + s * stride, present, other=0.0)
    return tile


@triton.jit
def _cholesky(
    gram: tl.tensor,
    l2: tl.tensor,
    root: tl.tensor,
    rank: tl.tensor,
    dead: tl.tensor,
    ridge: tl.tensor,
) -> None:
    """Fill `root` with L and Lᵀ, a thread for each column, and 1 / diag(L) between them.

    That is 0 for a component whose pivot is lost in rounding, which leaves it out.
    """
    column = tl.arange(0, ROWS)
    for s in range(rank):
        curvature = tl.load(gram + s * rank + s) + tl.load(l2 + s)
        rest = (column >= s) & (column < rank)
        line = tl.load(gram + s * rank + column, rest, other=0.0)
        pivot = curvature + ridge * curvature
        for earlier in range(s):
            above = tl.load(root + earlier * rank + s)
            line -= above * tl.load(root + earlier * rank + column, rest, other=0.0)
            pivot -= above * above
        usable = (curvature > dead) & (pivot > ridge * curvature / 4)
        scale = tl.where(usable, 1 / tl.sqrt(tl.where(usable, pivot, 1.0)), 0.0)
        line = tl.where(column == s, scale, scale * line)
        tl.store(root + s * rank + column, line, rest)
        tl.store(root + column * rank + s, line, rest)
        tl.debug_barrier()


@triton.jit
def _substitute(root: tl.tuple, vector: tl.tuple, rank: tl.tensor) -> None:
    """Overwrite the vector with L⁻¹ times it, where L is the lower triangle of `root`."""
    k = tl.arange(0, WIDTH)[:, None]
    for first in range(0, rank, WIDTH):
        window = first, k, rank
        tile = _less(_read(vector, window), root, vector, window, 0, first)
        for s in range(tl.minimum(WIDTH, rank - first)):
            line = _read(root, window, first + s)
            value = tl.sum(tl.where(k == s, line * tile, 0.0), 0, keep_dims=True)
            tile = tl.where(k < s, tile, tl.where(k == s, value, tile - line * value))
        _write(vector, window, tile)


@triton.jit
def _sweep(
    problem: tl.tuple,
    vector: tl.tuple,
    held: tl.tensor,
    rank: tl.tensor,
    dead: tl.tensor,
    NONNEGATIVE: tl.constexpr,
) -> None:
    """Make one pass of coordinate descent."""
    gram, rhs, l1s, l2s = problem
    k = tl.arange(0, WIDTH)[:, None]
    for first in range(held, rank, WIDTH):
        window, end = (first, k, rank), tl.minimum(first + WIDTH, rank)
        b = _less(_read(rhs, window), gram, vector, window, 0, first)
        b, tile = _less(b, gram, vector, window, end, rank), _read(vector, window)
        for s in range(first, end):
            this, coupling, l1 = k == s - first, _read(gram, window, s), tl.load(l1s + s)
            value = tl.sum(tl.where(this, b, -coupling * tile), 0, keep_dims=True)
            shrunk = tl.where(value < l1 / 2, 0.0, value - l1 / 2)
            if not NONNEGATIVE:
                shrunk += tl.where(value > -l1 / 2, 0.0, value + l1 / 2)
            curvature = _read(gram, (s, 0, rank), s) + tl.load(l2s + s)
            alive = curvature > dead
            inverse = tl.where(alive, 1 / tl.where(alive, curvature, 1.0), 0.0)
            tile = tl.where(this, shrunk * inverse, tile)
        _write(vector, window, tile)


@triton.jit
def _points(
    path: tl.tuple, window: tl.tuple, NONNEGATIVE: tl.constexpr, KEEP_ZEROS: tl.constexpr
) -> tl.tuple:
    """Return a tile before the update, at the solution, and extrapolated."""
    factor, solution, beta, held = path
    old, new = _read(factor, window), _read(solution, window)
    further = new + beta * (new - old)
    if NONNEGATIVE:
        further = tl.where((window[1] >= held - window[0]) & (further < 0), 0.0, further)
    elif KEEP_ZEROS:
        further = tl.where(new == 0, new, further)
    return old, new, further


@triton.jit
def _change(
    old: tl.tensor, new: tl.tensor, slope: tl.tensor, l1: tl.tensor, l2: tl.tensor
) -> tl.tensor:
    """Return a tile's share of each row's change, where `slope` is G(new + old) − 2b."""
    smooth = (new - old) * (slope + l2 * (new + old))
    return tl.sum(smooth + l1 * (tl.abs(new) - tl.abs(old)), 0, keep_dims=True)


@kernel
def update(
    point: tl.tensor,
    solution: tl.tensor,
    rhs: tl.tensor,
    gram: tl.tensor,
    row_grams: tl.tensor,
    roots: tl.tensor,
    penalty: tl.tensor,
    spare: tl.tensor,
    momentum: tl.tensor,
    changes: tl.tensor,
    rank: tl.int32,
    n: tl.int64,
    total: tl.int64,
    offset: tl.int64,
    spare_runs: tl.int64,
    passes: tl.int32,
    held: tl.int32,
    DEAD: tl.constexpr,
    RIDGE: tl.constexpr,
    CHOLESKY: tl.constexpr,
    NONNEGATIVE: tl.constexpr,
    KEEP_ZEROS: tl.constexpr,
    PER_ROW: tl.constexpr,
) -> None:
    """Solve and extrapolate `ROWS` rows of one run.

    `solution` and `roots` are workspace. If `passes` is 0, `solution` is given instead.
    """
    program, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(n, ROWS)
    run, row = program // tiles, (program % tiles) * ROWS + tl.arange(0, ROWS)[None, :]
    present, k = row < n, tl.arange(0, WIDTH)[:, None]
    factor = point + run * rank * total + offset + row, total, present
    fresh = spare + (run % spare_runs) * rank * total + offset + row, total, present
    solved = solution + run * rank * n + row, n, present
    b = rhs + run * rank * n + row, n, present
    gram += run * rank * rank
    diagonal = gram, rank + 1, True
    own = (row_grams + run * rank * rank * n + row, n, present) if PER_ROW else (gram, 1, True)
    l1s, l2s = penalty + 2 * run * rank, penalty + (2 * run + 1) * rank
    dtype: tl.constexpr = point.dtype.element_ty
    dead, ridge = tl.full((), DEAD, dtype), tl.full((), RIDGE, dtype)

    if CHOLESKY and passes > 0:
        for first in range(0, rank, WIDTH):
            window = first, k, rank
            pull = ridge * (_read(diagonal, window) + _read((l2s, 1, True), window))
            _write(solved, window, _read(b, window) + pull * _read(factor, window))
        root, last = roots + program * rank * rank, rank - 1
        _cholesky(gram, l2s, root, rank, dead, ridge)
        _substitute((root, 1, True), solved, rank)
        backwards = solved[0] + last * n, -n, present  # from its end, Lᵀ is lower triangular
        _substitute((root + last * rank + last, -1, True), backwards, rank)
    if not CHOLESKY and passes > 0:
        for first in range(0, rank, WIDTH):
            _write(solved, (first, k, rank), _read(factor, (first, k, rank)))
        for _ in range(passes):
            _sweep((own, b, l1s, l2s), solved, held, rank, dead, NONNEGATIVE)

    path = factor, solved, tl.load(momentum + run * _FIELDS).to(dtype), held
    far, plain = tl.zeros((1, ROWS), dtype), tl.zeros((1, ROWS), dtype)
    for first in range(0, rank, WIDTH):
        far_slope = -2 * _read(b, (first, k, rank))
        plain_slope = far_slope
        for s in range(rank):
            before, at, past = _points(path, (s, 0, rank), NONNEGATIVE, KEEP_ZEROS)
            coupling = _read(own, (first, k, rank), s)
            far_slope += coupling * (past + before)
            plain_slope += coupling * (at + before)
        old, new, further = _points(path, (first, k, rank), NONNEGATIVE, KEEP_ZEROS)
        l1, l2 = _read((l1s, 1, True), (first, k, rank)), _read((l2s, 1, True), (first, k, rank))
        far += _change(old, further, far_slope, l1, l2)
        plain += _change(old, new, plain_slope, l1, l2)
    tl.store(changes + run * n + row, tl.where(far > 0, plain, far).to(tl.float64), present)
    tl.debug_barrier()

    for first in range(held, rank, WIDTH):
        window = first, k, rank
        _old, new, further = _points(path, window, NONNEGATIVE, KEEP_ZEROS)
        new = tl.where(far > 0, new, further)
        _write(factor, window, tl.where(_read(diagonal, window) <= dead, _read(fresh, window), new))


@kernel
def adapt(
    momentum: tl.tensor, change: tl.tensor, runs: tl.int64, RULE: tl.constexpr, RUNS: tl.constexpr
) -> None:
    """Apply `next_momentum`, the `RULE`, to `RUNS` runs. In torch it would be thirty launches."""
    run = tl.program_id(0).to(tl.int64) * RUNS + tl.arange(0, RUNS)
    real, fields = run < runs, momentum + run * _FIELDS
    state = (tl.load(change + run, real, 0.0),)
    for k in tl.static_range(_FIELDS):
        state += (tl.load(fields + k, real, 0.0),)  # type: ignore[assignment]
    new = RULE(state[0], state[1], state[2], state[3], state[4], state[5], state[6])  # type: ignore
    for k in tl.static_range(_FIELDS):
        tl.store(fields + k, new[k], real)
