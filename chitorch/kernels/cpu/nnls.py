"""The least-squares update for the CPU: solve, extrapolation, f and Gram matrix in one pass.

The rows of each run are cut into tasks of a fixed size, whose sums are added in a fixed order. So
the result does not depend on the number of threads, or on the other runs.
"""

import operator
from typing import Any

import numpy as np
from numba import types
from torch import Tensor

from chitorch.kernels.cpu import tile
from chitorch.kernels.cpu.compiler import Array, generated, in_parallel, jit
from chitorch.kernels.cpu.greedy import solve_greedy
from chitorch.kernels.cpu.launch import Team, entry, threaded
from chitorch.kernels.cpu.quadratic import Model, minimise
from chitorch.kernels.cpu.simd import TILE_BYTES, as_vectors
from chitorch.kernels.interface.block import Block, Method, negligible, proximal_ridge
from chitorch.kernels.interface.momentum import next_momentum

_TASK_ROWS = 512
_TILES = 6  # of each thread
_OLD, _SOLVED, _RHS, _NEW, _WORK, _SLOPE = range(_TILES)


def update(block: Block, momentum: Tensor, change: Tensor) -> None:
    """See `Backend.update`."""
    tensors = block.point, block.rhs, block.spare, block.penalty, block.grams, block.row_grams
    tensors += (momentum,)  # type: ignore[assignment]
    if block.cache is None or any(map(operator.is_not, tensors, block.cache[0])):
        arrays = [None if tensor is None else tensor.numpy() for tensor in tensors]
        block.cache = tensors, arrays, settings(block)
    _, arrays, how = block.cache
    start = solve_greedy(block) if block.method == Method.GREEDY else arrays[0]
    sweeps = 3 + block.passes * (block.method in (Method.CYCLIC, Method.ACTIVE))
    sweeps *= 1 + (block.method == Method.ACTIVE)
    work = arrays[1].size * (arrays[1].shape[1] + 8) * sweeps
    update_kernel(work, start, *arrays, change.numpy(), how)


def settings(block: Block) -> Array:
    """Return the block's scalars as one array, in the order in which `_solve_tasks` reads them.

    A ridge asks for exact steps: between the passes, or alone if there are none. A greedy block
    has neither, because it comes solved, in an array of its own.
    """
    dtype, first, method = block.point.dtype, block.rows.start, block.method
    ridge = proximal_ridge(dtype) if method in (Method.EXACT, Method.ACTIVE) else 0.0
    passes = block.passes if method in (Method.CYCLIC, Method.ACTIVE) else 0
    places = block.mode, first, 0 if method == Method.GREEDY else first
    return np.array([*places, passes, block.held, block.nonnegative, ridge, negligible(dtype)])


def adapt(momentum: Tensor, change: Tensor) -> None:
    """See `Backend.adapt`."""
    adapt_kernel(momentum.numpy(), change.numpy())


_next_momentum = jit(next_momentum)


@entry
def adapt_kernel(momentum: Array, change: Array) -> None:
    for run in range(len(momentum)):
        p = momentum[run]
        new = _next_momentum(change[run], p[0], p[1], p[2], p[3], p[4], p[5])
        p[0], p[1], p[2], p[3], p[4], p[5] = new


@threaded
def update_kernel(
    team: Team,
    start: Array,
    point: Array,
    rhs: Array,
    spare: Array,
    penalty: Array,
    grams: Array,
    row_grams: Array | None,
    momentum: Array,
    change: Array,
    how: Array,
) -> None:
    """Update one factor of every run, beginning the solve at `start`. `how` is from `settings`."""
    (runs, rank, n), threads, mode = rhs.shape, team[0], int(how[0])
    width = TILE_BYTES // rhs.itemsize
    sums = np.zeros((runs, -(-n // _TASK_ROWS), rank + 1, rank))  # a Gram matrix, then the change
    shared = np.empty((threads, 2 * rank + 18, rank), rhs.dtype)  # padded against false sharing
    own = np.empty((threads, 2 * rank + 2, rank, width), rhs.dtype)
    tiles = np.empty((threads, _TILES, rank + 2, width), rhs.dtype)
    arrays = point, start, rhs, spare, penalty, grams, row_grams, momentum
    _solve_tasks(team, (arrays, (sums, shared, own, tiles), how))
    for run in range(runs):
        for task in range(1, sums.shape[1]):
            for s in range(rank + 1):
                for t in range(rank):
                    sums[run, 0, s, t] += sums[run, task, s, t]
        change[run] += sums[run, 0, rank, 0]
        for s in range(rank):
            for t in range(s + 1):
                grams[run, mode, s, t] = grams[run, mode, t, s] = sums[run, 0, s, t]


@in_parallel
def _solve_tasks(thread: int, threads: int, args: tuple[Any, ...]) -> None:
    point, start, rhs, spare, penalty, grams, row_grams, momentum = args[0]
    sums, shared, own = args[1][0], args[1][1][thread], args[1][2][thread]
    tiles, how = args[1][3][thread], args[2]
    mode, point_at, start_at, passes = int(how[0]), int(how[1]), int(how[2]), int(how[3])
    held, nonnegative, ridge, dead = int(how[4]), how[5] > 0, how[6], how[7]
    (runs, rank, n), tasks, width = rhs.shape, sums.shape[1], tiles.shape[2]
    old, solved, b = as_vectors(tiles[_OLD]), as_vectors(tiles[_SOLVED]), as_vectors(tiles[_RHS])
    new, work = as_vectors(tiles[_NEW]), as_vectors(tiles[_WORK])
    g, exact = _quadratic(row_grams, shared, own, rank), ridge > 0 and passes == 0

    for index in range(runs * tasks * thread // threads, runs * tasks * (thread + 1) // threads):
        run, task = divmod(index, tasks)
        l1, l2, beta = penalty[run, 0], penalty[run, 1], momentum[run, 0]
        vanished = shared[2 * rank + 2]
        tile.others_gram(grams[run], mode, shared)
        for s in range(rank):
            vanished[s] = s >= held and shared[s, s] <= dead
        for row in range(task * _TASK_ROWS, min(n, (task + 1) * _TASK_ROWS), width):
            count = min(width, n - row)
            if _read_gram(row_grams, run, row, count, own) or row == task * _TASK_ROWS:
                tile.split_diagonal(g, l2, dead, held)
                if exact:
                    tile.factorize(g, held, rank, ridge)
            _read(point[run], point_at + row, count, tiles[_OLD])
            _read(start[run], start_at + row, count, tiles[_SOLVED])
            _read(rhs[run], row, count, tiles[_RHS])
            if exact:
                tile.solve_exact(g, b, solved, work, rank, held)
            elif ridge > 0:
                slope, half_l1 = as_vectors(tiles[_SLOPE]), shared[2 * rank + 3]
                for s in range(rank):
                    half_l1[s], g.coupling[s, s] = l1[s] / 2, g.diagonal[s]
                tile.gradient(g.coupling, b, solved, slope, rank)
                model = Model(g.coupling, slope, solved, g.inverse, half_l1, held, nonnegative)
                scratch = as_vectors(own[rank + 2 :]), new, work
                minimise(model, ridge, passes - 1, scratch)
                for s in range(rank):
                    g.coupling[s, s] = 0
            else:
                tile.solve_cyclic(g, b, solved, l1, nonnegative, passes, held)
            sums[run, task, rank, 0] += tile.extrapolate(
                g, b, old, solved, new, work, l1, beta, nonnegative, not exact, held
            )
            for s in range(rank):
                if vanished[s]:
                    fresh = spare[run % len(spare), s : s + 1]
                    _read(fresh, point_at + row, count, tiles[_NEW, s:])
            tile.add_gram(new, sums[run, task, :rank])
            _write(tiles[_NEW], point[run], point_at + row, count)


@generated
def _quadratic(row_grams: Array | None, shared: Array, own: Array, rank: int) -> Any:
    """Return a `Quadratic` of numbers in `shared` or, with `row_grams`, of vectors in `own`."""

    def numbers(row_grams: Array | None, shared: Array, own: Array, rank: int) -> Any:
        return tile.Quadratic(shared, shared[rank], shared[rank + 1], shared[rank + 2 :])

    def per_row(row_grams: Array | None, shared: Array, own: Array, rank: int) -> Any:
        diagonal, inverse = as_vectors(own[rank]), as_vectors(own[rank + 1])
        return tile.Quadratic(as_vectors(own), diagonal, inverse, as_vectors(own[rank + 2 :]))

    return numbers if row_grams == types.none else per_row


@jit
def _read_gram(row_grams: Array | None, run: int, first: int, count: int, own: Array) -> bool:
    """Copy the rows' own G, and return whether they have any."""
    if row_grams is None:
        return False
    for s in range(own.shape[1]):
        _read(row_grams[run, s], first, count, own[s])
    return True


@jit
def _read(source: Array, first: int, count: int, buffer: Array) -> None:
    """Copy `count` columns into a tile. The places beyond them are zero, and stay so."""
    vectors, columns = as_vectors(buffer), as_vectors(source[:, first:])
    for s in range(len(source)):
        if count == buffer.shape[1]:
            vectors[s] = columns[s]
        else:
            vectors[s] = 0
            for j in range(count):
                buffer[s, j] = source[s, first + j]


@jit
def _write(buffer: Array, target: Array, first: int, count: int) -> None:
    vectors, columns = as_vectors(buffer), as_vectors(target[:, first:])
    for s in range(len(target)):
        if count == buffer.shape[1]:
            columns[s] = vectors[s]
        else:
            for j in range(count):
                target[s, first + j] = buffer[s, j]
