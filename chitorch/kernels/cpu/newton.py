"""The Newton update for the CPU: derivatives, solve and line search in one pass over the data.

A task is a tile of a few rows of one run. It sums each row's derivatives (`rows`), solves all the
rows' quadratic models at once (`quadratic`), and then tries each row's steps, while the other
factors at its entries are still in the cache. The tasks' sums are added in a fixed order, so the
result does not depend on the number of threads.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from chitorch.kernels.cpu import quadratic, rows
from chitorch.kernels.cpu.compiler import Array, in_parallel, jit
from chitorch.kernels.cpu.elementwise import as_argument
from chitorch.kernels.cpu.launch import Team, threaded
from chitorch.kernels.cpu.simd import LINE_BYTES, REGISTER_BYTES, as_lines, if_above
from chitorch.kernels.interface.block import Block, negligible, proximal_ridge
from chitorch.kernels.interface.entries import ROUNDS, SHORT_STEPS, Entries, Terms, least_model

_TILE_ENTRIES = 2**14
_OLD, _NEW, _GRADIENT, _SLOPE, _INVERSE, _STEP, _ROOM = range(7)  # the arrays of a tile
_SUM, _NORM = range(2)  # of each component, over the other modes


class EntryArrays(NamedTuple):
    """`Entries` and the loss as arrays for Numba. `tiles` are the rows at which tiles begin."""

    starts: Array
    places: Array
    values: Array
    weights: Array
    shared: bool
    zeros_left_out: bool
    first: int
    others: Array
    tiles: Array
    loss: Array
    parameter: float
    least: float


class Scratch(NamedTuple):
    """Workspace, with the thread as its leading axis. See `rows` for `others` and `work`."""

    table: Array
    others: Array
    work: Array
    columns: Array
    sums: Array
    squares: Array
    tile: Array


def newton_update(
    block: Block, entries: Entries, loss: Terms, momentum: Tensor, change: Tensor
) -> None:
    """See `Backend.newton_update`."""
    if block.cache is None or block.cache[0] is not entries:
        block.cache = entries, *_arrays(entries, loss, block.point)
    _, data, scratch = block.cache
    (runs, rank, _), dtype = block.point.shape, block.point.dtype
    tensors = block.point, block.spare, block.penalty, momentum
    settings = block.held, block.nonnegative, proximal_ridge(dtype), negligible(dtype)
    work = runs * data.values.shape[1] * (rank + 6) ** 2 // 2
    _update(work, data, scratch, tuple(t.numpy() for t in tensors), settings, change.numpy())


def total(entries: Entries, loss: Terms, point: Tensor) -> Tensor:
    """See `Backend.total`."""
    data, scratch = _arrays(entries, loss, point)
    sums = np.zeros((len(point), len(data.tiles) - 1))
    work = len(point) * data.values.shape[1] * (point.shape[1] + 30)
    _total(work, data, scratch, point.contiguous().numpy(), sums)
    return torch.from_numpy(sums.sum(1))


def _arrays(entries: Entries, loss: Terms, point: Tensor) -> tuple[EntryArrays, Scratch]:
    """Cut the rows into tiles of about equal work, and allocate the workspace."""
    values, starts, (_, rank, size) = entries.values.numpy(), entries.starts.numpy(), point.shape
    line, register = LINE_BYTES // values.itemsize, REGISTER_BYTES // values.itemsize
    lengths = -(-np.diff(starts) // line) * line
    costs = np.cumsum([0, *np.maximum(lengths, _TILE_ENTRIES // line)])
    firsts = np.flatnonzero(np.diff(costs[:-1] // _TILE_ENTRIES, prepend=-1))
    tiles = np.append(firsts, len(lengths))
    data = EntryArrays(
        starts=starts,
        places=entries.places.numpy(),
        values=values,
        weights=values[:0] if entries.weights is None else entries.weights.numpy(),
        shared=entries.shared,
        zeros_left_out=entries.zeros_left_out,
        first=entries.rows.start,
        others=np.array([(rows.start, rows.stop) for rows in entries.others]),
        tiles=tiles,
        loss=as_argument(loss),
        parameter=float(loss.parameter),
        least=least_model(point.dtype),
    )

    def zeros(*shape: int, dtype: torch.dtype = point.dtype) -> Array:
        """Allocate through torch, which aligns to a cache line, so that a vector is one load."""
        return point.new_zeros(torch.get_num_threads(), *shape, dtype=dtype).numpy()

    # An odd number of lines keeps the rows of `others` in different sets of the cache.
    longest = (max(np.add.reduceat(lengths, tiles[:-1]).max(), rows.PIECE) // line | 1) * line
    gathered = (lengths[0] // line | 1) * line if entries.shared else longest
    threes, wide = -(-rank // 3) * 3, -(-rank // register) * register
    scratch = Scratch(
        table=zeros(size, wide),
        others=zeros(max(threes, wide), gathered),
        work=zeros(4, longest),
        columns=zeros(2, rank + 16, dtype=torch.float64),
        sums=zeros(threes + 1, threes + 8, dtype=torch.float64),
        squares=zeros(2, rank, rank, line),
        tile=zeros(7, rank, line),
    )
    scratch.work[:, rows.RAMP, :line] = np.arange(line)
    return data, scratch


@threaded
def _update(
    team: Team,
    data: EntryArrays,
    scratch: Scratch,
    state: tuple[Array, ...],
    settings: tuple[int, bool, float, float],
    change: Array,
) -> None:
    changes = np.zeros((len(change), len(data.tiles) - 1))
    team = min(team[0], len(scratch.table)), team[1]
    _update_tiles(team, (data, scratch, state, settings, changes))
    for run in range(len(change)):
        for tile in range(changes.shape[1]):
            change[run] += changes[run, tile]


@threaded
def _total(team: Team, data: EntryArrays, scratch: Scratch, point: Array, sums: Array) -> None:
    _total_tiles((min(team[0], len(scratch.table)), team[1]), (data, scratch, point, sums))


@in_parallel
def _total_tiles(thread: int, threads: int, args: tuple[Any, ...]) -> None:
    data, scratch, point, sums = args
    begin, tiles = sums.size * thread // threads, sums.shape[1]
    for task in range(begin, sums.size * (thread + 1) // threads):
        run, tile = divmod(task, tiles)
        if task == begin or tile == 0:
            _load_run(data, scratch, thread, point[run])
        for i in range(data.tiles[tile], data.tiles[tile + 1]):
            row = _row(data, scratch, thread, run, i, 0, True)
            loss, listed = rows.value(row, point[run], data.first + i, data.least)
            if data.zeros_left_out:
                whole = 0.0
                for s in range(point.shape[1]):
                    whole += point[run, s, data.first + i] * scratch.columns[thread, _SUM, s]
                loss += max(whole - listed, 0)
            sums[run, tile] += loss


@in_parallel
def _update_tiles(thread: int, threads: int, args: tuple[Any, ...]) -> None:
    data, scratch, (point, spare, penalty, momentum), settings, changes = args
    held, nonnegative, _, dead = settings
    arrays, hessian = scratch.tile[thread], scratch.squares[thread, 0]
    sums, columns = scratch.sums[thread], scratch.columns[thread]
    begin, tiles, (_, rank, line) = changes.size * thread // threads, changes.shape[1], arrays.shape
    for task in range(begin, changes.size * (thread + 1) // threads):
        run, tile = divmod(task, tiles)
        first, count = data.tiles[tile], data.tiles[tile + 1] - data.tiles[tile]
        l1, l2, left_out = penalty[run, 0], penalty[run, 1], 1.0 * data.zeros_left_out
        if task == begin or tile == 0:
            _load_run(data, scratch, thread, point[run])

        at = 0
        for j in range(count):
            row = _row(data, scratch, thread, run, first + j, at, True)
            at += row.length + (-row.length) % line
            for s in range(rank):
                arrays[_OLD, s, j] = point[run, s, data.first + first + j]
            rows.add_derivatives(row, arrays[_OLD], j, data.least, left_out, sums)
            for s in range(rank):
                rest = left_out * columns[_SUM, s] + 2 * l2[s] * arrays[_OLD, s, j]
                arrays[_GRADIENT, s, j], sums[-1, s] = sums[-1, s] + rest, 0
                for t in range(s + 1):
                    hessian[s, t, j], sums[s, t] = sums[s, t], 0

        _solve(scratch.squares[thread], arrays, l1, l2, settings)

        at = 0
        for j in range(count):
            row = _row(data, scratch, thread, run, first + j, at, False)
            at += row.length + (-row.length) % line
            beta = momentum[run, 0]
            changes[run, tile] += _line_search(row, arrays, j, l1, l2, beta, held, nonnegative)
            for s in range(held, rank):
                i = data.first + first + j
                revived = columns[_NORM, s] <= dead
                point[run, s, i] = spare[run % len(spare), s, i] if revived else arrays[_OLD, s, j]


@jit
def _load_run(data: EntryArrays, scratch: Scratch, thread: int, point: Array) -> None:
    """Transpose the other modes' factors, and take their sums and squared norms."""
    table, columns = scratch.table[thread], scratch.columns[thread]
    for s in range(len(point)):
        columns[_SUM, s] = columns[_NORM, s] = 1
        for mode in range(len(data.others)):
            plain = squares = 0.0
            for i in range(data.others[mode, 0], data.others[mode, 1]):
                table[np.uint64(i), s] = entry = point[s, np.uint64(i)]
                plain, squares = plain + entry, squares + entry * entry
            columns[_SUM, s] *= plain
            columns[_NORM, s] *= squares
    if data.shared:
        rows.gather(table, data.places, 0, data.starts[1], scratch.others[thread], 0)


@jit
def _row(
    data: EntryArrays, scratch: Scratch, thread: int, run: int, i: int, at: int, fetch: bool
) -> rows.Row:
    """Return row i of a run. With `fetch`, first gather the other factors at its entries."""
    start, count = data.starts[i], data.starts[i + 1] - data.starts[i]
    others, slot = scratch.others[thread], run % len(data.values)
    if fetch and not data.shared:
        rows.gather(scratch.table[thread], data.places, start, count, others, at)
    place = others, 0 if data.shared else at, scratch.work[thread], at
    return rows.Row(
        data.values, data.weights, slot, start, count, *place, data.loss, data.parameter
    )


@jit
def _solve(
    squares: Array, arrays: Array, l1: Array, l2: Array, settings: tuple[int, bool, float, float]
) -> None:
    """Find `_NEW` from the Hessian's lower triangle, `_OLD` and `_GRADIENT`."""
    held, nonnegative, ridge, dead = settings
    hessian, factors = as_lines(squares[0]), as_lines(squares[1])
    new, slope, step = as_lines(arrays[_NEW]), as_lines(arrays[_SLOPE]), as_lines(arrays[_STEP])
    inverse, room = as_lines(arrays[_INVERSE]), as_lines(arrays[_ROOM])
    for s in range(len(l1)):
        new[s], slope[s] = as_lines(arrays[_OLD])[s], as_lines(arrays[_GRADIENT])[s]
        hessian[s, s] += 2 * l2[s]
        inverse[s] = if_above(hessian[s, s], dead, 1 / hessian[s, s], 0)
        for t in range(s):
            hessian[t, s] = hessian[s, t]
    model = quadratic.Model(hessian, slope, new, inverse, l1, held, nonnegative)
    quadratic.minimise(model, ridge, ROUNDS, (factors, step, room))


@jit
def _line_search(
    row: rows.Row,
    arrays: Array,
    j: int,
    l1: Array,
    l2: Array,
    beta: float,
    held: int,
    nonnegative: bool,
) -> float:
    """Move row j of `_OLD` by the first step that does not raise its loss. Return the change."""
    old, solved, trial, step = arrays[_OLD], arrays[_NEW], arrays[_ROOM], arrays[_STEP]
    for attempt in range(1 + len(SHORT_STEPS)):
        beyond, change = beta if attempt == 0 else SHORT_STEPS[attempt - 1] - 1, 0.0
        for s in range(len(l1)):
            trial[s, j] = solved[s, j] + beyond * (solved[s, j] - old[s, j])
            if attempt == 0 and s >= held:
                past_zero = trial[s, j] < 0 if nonnegative else solved[s, j] == 0 and l1[s] > 0
                trial[s, j] = 0 if past_zero else trial[s, j]
            step[s, j] = trial[s, j] - old[s, j]
            change += step[s, j] * (arrays[_GRADIENT, s, j] + l2[s] * step[s, j])
            change += l1[s] * (abs(trial[s, j]) - abs(old[s, j]))
        if change < 0 and (change := change + rows.remainder(row, step, j)) <= 0:
            for s in range(len(l1)):
                old[s, j] = trial[s, j]
            return change
    return 0.0
