"""The least-squares update for the CPU: solve, extrapolation, f and Gram matrix in one pass.

The rows of each run are cut into tasks of a fixed size, whose sums are added in a fixed order. So
the result does not depend on the number of threads, or on the other runs.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from chitorch.kernels.cpu import simd, tile
from chitorch.kernels.cpu.elementwise import traceable
from chitorch.kernels.cpu.greedy import solve_greedy
from chitorch.kernels.cpu.language import (
    BOOL,
    DOUBLE,
    Array,
    Value,
    Variable,
    ceil_div,
    loop,
    maximum,
    minimum,
    when,
    where,
)
from chitorch.kernels.cpu.launch import Launch, Team, kernel
from chitorch.kernels.cpu.quadratic import ActiveSet, Cholesky, Quadratic
from chitorch.kernels.interface.block import Block, Method, negligible, proximal_ridge
from chitorch.kernels.interface.momentum import FIELDS, next_momentum

_TASK_ROWS = 512


def update(block: Block, momentum: Tensor, change: Tensor) -> None:
    """See `Backend.update`."""
    # A launch keeps its tensors alive, so no other tensor can have one of these addresses.
    tensors = block.rhs, block.spare, block.penalty, block.row_grams, momentum
    addresses = [tensor.data_ptr() for tensor in tensors if tensor is not None]
    if block.method == Method.GREEDY:
        block.cache = addresses, _bind(block, solve_greedy(block), momentum, change)
    elif block.cache is None or block.cache[0] != addresses:
        block.cache = addresses, _bind(block, None, momentum, change)
    block.cache[1](change)


def _bind(block: Block, solved: Tensor | None, momentum: Tensor, change: Tensor) -> Launch:
    """Return the launch of `_update`. If the block is `solved` already, it does only the rest."""
    (runs, rank, n), method = block.rhs.shape, block.method
    sums = change.new_empty(runs, ceil_div(n, _TASK_ROWS), rank + 1, rank)
    sweeps = 3 + block.passes * {Method.CYCLIC: 1, Method.ACTIVE: 3}.get(method, 0)
    return _update.bind(
        runs * n * rank * (rank + 8) * sweeps,
        change,
        (block.factor, solved, block.rhs, block.spare[:, :, block.rows]),
        (block.grams, block.row_grams, block.penalty, momentum, sums),
        (block.mode, block.passes, block.held),
        dtype=block.point.dtype,
        method=method,
        nonnegative=block.nonnegative,
    )


@kernel
def _update(
    team: Team,
    change: Array,
    columns: tuple[Array, Array | None, Array, Array],
    arrays: tuple[Array, Array | None, Array, Array, Array],
    numbers: tuple[Value, Value, Value],
    dtype: torch.dtype,
    method: Method,
    nonnegative: bool,
) -> None:
    """Update one factor of every run. `sums` holds each task's Gram matrix, and then its change."""
    (factor, given, rhs, spare), (grams, row_grams, penalty, momentum, sums) = columns, arrays
    (mode, passes, held), (runs, rank, n), tasks = numbers, factor.shape, sums.shape[1]
    kind, dead = simd.of_bytes(factor.type, simd.TILE_BYTES), negligible(dtype)
    model = Quadratic(team, kind, kind if row_grams else factor.type, rank, held, nonnegative)
    b, old, solved, new = (team.scratch(kind, rank) for _ in range(4))
    work = team.scratch(kind, rank + 1)
    factorize, solve = _solver(team, model, method, passes, proximal_ridge(dtype))
    norms = team.scratch(factor.type, rank)  # of each component in the other modes, squared
    gram = team.scratch(simd.of_bytes(factor.type, simd.REGISTER_BYTES), rank, rank)

    def prepare(run: Value) -> None:
        model.prepare(penalty[run, 1], dead)
        factorize()

    for index in team.tasks(runs * tasks):
        run, task, gained = index // tasks, index % tasks, Variable(0.0)
        for s in loop(rank):
            model.l1[s], norms[s] = penalty[run, 0, s] / 2, _others_gram(grams[run], mode, s, s)
            for t in loop(0 if row_grams else rank):
                model.coupling[s, t] = _others_gram(grams[run], mode, s, t)
        if not row_grams:
            prepare(run)
        for row in loop(task * _TASK_ROWS, minimum((task + 1) * _TASK_ROWS, n), kind.count):
            count = minimum(n - row, kind.count)
            if row_grams:
                for s in loop(rank):
                    tile.read(row_grams[run, s, :, row:], count, model.coupling[s])
                prepare(run)
            tile.read(factor[run, :, row:], count, old)
            tile.read((given or factor)[run, :, row:], count, solved)
            tile.read(rhs[run, :, row:], count, b)
            solve(b, solved)
            _extrapolate(model, old, solved, momentum[run, 0], method, new)
            gained += _undo_overshoot(model, b, old, solved, new, work)
            tile.restart_dead(spare[run % spare.shape[0], :, row:], count, new, held, norms, dead)
            _add_gram(new, gram)
            tile.write(new, count, factor[run, :, row:])
        sums[run, task, rank, 0] = gained
        for s in loop(rank):
            for t in loop(s + 1):
                sums[run, task, s, t], gram[s, t] = simd.total(gram[s, t]), 0

    with team.afterwards():
        for run in loop(runs):
            change[run] += _sum(sums[run, :, rank, 0])
            for s in loop(rank):
                for t in loop(s + 1):
                    grams[run, mode, s, t] = grams[run, mode, t, s] = _sum(sums[run, :, s, t])


def _solver(
    team: Team, model: Quadratic, method: Method, passes: Value, ridge: float
) -> tuple[Callable[[], None], Callable[[Array, Array], None]]:
    """Return what the method does for a new G, and its `solve(rhs, a)`, which moves `a`."""

    def cyclic(rhs: Array, a: Array) -> None:
        for _ in loop(passes if method == Method.CYCLIC else 0):  # a greedy block comes solved
            model.descend(rhs, a)

    def active(rhs: Array, a: Array) -> None:
        model.residual(rhs, a, steps.residual)
        steps.minimise(a, passes - 1)

    def exact(rhs: Array, a: Array) -> None:
        model.residual(rhs, a, step)
        cholesky.solve(step)
        for s in model.free():
            a[s] = where(model.inverse[s] > 0, a[s] + step[s], 0)

    if method == Method.ACTIVE:
        steps = ActiveSet(team, model, ridge)
        return steps.common.factorize if steps.common else lambda: None, active
    if method == Method.EXACT:
        cholesky = Cholesky(team, model, model.coupling.type, ridge)
        step = team.scratch(model.tile, model.rank)
        return cholesky.factorize, exact
    return lambda: None, cyclic


def _others_gram(grams: Array, mode: Value, s: Value, t: Value) -> Value:
    """Return an entry of the elementwise product of a run's Gram matrices, but that of `mode`."""
    product = Variable(1, grams.type)
    for other in loop(grams.shape[0]):
        product.set(product * where(other == mode, 1, grams[other, s, t]))
    return product


def _extrapolate(
    model: Quadratic, old: Array, solved: Array, beta: Value, method: Method, new: Array
) -> None:
    """Fill `new` with the feasible point that is `beta` times the step past `solved`."""
    for s in loop(model.rank):
        new[s] = solved[s] + beta * (solved[s] - old[s])
        if model.nonnegative:
            with when(s >= model.held):
                new[s] = maximum(new[s], 0)
        elif method != Method.EXACT:  # keep the zeros that l1 has made
            new[s] = where(solved[s] == 0, 0, new[s])


def _undo_overshoot(
    model: Quadratic, rhs: Array, old: Array, solved: Array, new: Array, work: Array
) -> Value:
    """Give the plain solution to the rows that `new` makes worse, and return the change of f."""
    change, worse = Variable(0, model.tile), Variable(True, BOOL)
    for attempt in loop(2, only_while=worse):
        with when(attempt > 0):
            for s in model.free():
                new[s] = where(change > 0, solved[s], new[s])
        for s in loop(model.rank):
            work[s] = new[s] + old[s]
        work[model.rank] = 0  # in memory, since the sum over the components takes the registers
        for s in model.free():
            descent = model.minus_coupled(2 * rhs[s] - model.diagonal[s] * work[s], s, work)
            work[model.rank] -= (new[s] - old[s]) * descent
            with when(model.l1[s] > 0):
                work[model.rank] += 2 * model.l1[s] * (abs(new[s]) - abs(old[s]))
        worse.set(simd.any_of(change.set(work[model.rank]) > 0))
    return simd.total(change)


def _add_gram(rows: Array, gram: Array) -> None:
    """Add a tile's share to the lower triangle of `gram`, whose vectors are still to be summed."""
    for s in loop(rows.shape[0]):
        own = rows[s]
        for t in loop(s + 1):
            gram[s, t] += simd.dot(own, rows[t], simd.REGISTER_BYTES)


def _sum(numbers: Array) -> Value:
    total = Variable(0, DOUBLE)
    for i in loop(numbers.shape[0]):
        total += numbers[i]
    return total


def adapt(momentum: Tensor, change: Tensor) -> None:
    """See `Backend.adapt`."""
    _adapt.bind(0, change, momentum)()


@kernel
def _adapt(_: Team, change: Array, momentum: Array) -> None:
    for run in loop(change.shape[0]):
        state = [momentum[run, field] for field in range(FIELDS)]
        for field, value in enumerate(traceable(next_momentum)(change[run], *state)):
            momentum[run, field] = value
