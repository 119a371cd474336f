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
from chitorch.kernels.cpu.elementwise import as_argument
from chitorch.kernels.cpu.intrinsics import (
    LINE_BYTES,
    REGISTER_BYTES,
    Array,
    as_lines,
    if_above,
    in_parallel,
    jit,
)
from chitorch.kernels.cpu.launch import Team, threaded
from chitorch.kernels.interface.block import Block, negligible, proximal_ridge
from chitorch.kernels.interface.entries import ROUNDS, SHORT_STEPS, Entries, Terms, least_model

_TILE_ENTRIES = 2**14
_OLD, _NEW, _GRADIENT, _SLOPE, _INVERSE, _STEP, _ROOM = range(7)  # the arrays of a tile
_SUM, _NORM = range(2)  # of each component, over the other modes


class Source(NamedTuple):
    """`Entries` as arrays, with the rows at which its `tiles` begin, and the loss."""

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
    """Each with the thread as its leading axis. See `rows` for `others` and `work`."""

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
    _, source, scratch = block.cache
    (runs, rank, _), dtype = block.point.shape, block.point.dtype
    tensors = block.point, block.spare, block.penalty, momentum
    settings = block.held, block.nonnegative, proximal_ridge(dtype), negligible(dtype)
    work = runs * source.values.shape[1] * (rank + 6) ** 2 // 2
    _update(work, source, scratch, tuple(t.numpy() for t in tensors), settings, change.numpy())


def total(entries: Entries, loss: Terms, point: Tensor) -> Tensor:
    """See `Backend.total`."""
    source, scratch = _arrays(entries, loss, point)
    sums = np.zeros((len(point), len(source.tiles) - 1))
    work = len(point) * source.values.shape[1] * (point.shape[1] + 30)
    _total(work, source, scratch, point.contiguous().numpy(), sums)
    return torch.from_numpy(sums.sum(1))


def _arrays(entries: Entries, loss: Terms, point: Tensor) -> tuple[Source, Scratch]:
    values, starts, (_, rank, size) = entries.values.numpy(), entries.starts.numpy(), point.shape
    line, register = LINE_BYTES // values.itemsize, REGISTER_BYTES // values.itemsize
    lengths = -(-np.diff(starts) // line) * line
    costs = np.cumsum([0, *np.maximum(lengths, _TILE_ENTRIES // line)])
    tiles = np.append(
        np.flatnonzero(np.diff(costs[:-1] // _TILE_ENTRIES, prepend=-1)), len(lengths)
    )
    source = Source(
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
        """torch aligns them to a cache line, where a vector is one load."""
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
    return source, scratch


@threaded
def _update(
    team: Team,
    source: Source,
    scratch: Scratch,
    state: tuple[Array, ...],
    settings: tuple[int, bool, float, float],
    change: Array,
) -> None:
    changes = np.zeros((len(change), len(source.tiles) - 1))
    _update_tiles(
        (min(team[0], len(scratch.table)), team[1]), (source, scratch, state, settings, changes)
    )
    for run in range(len(change)):
        for tile in range(changes.shape[1]):
            change[run] += changes[run, tile]


@threaded
def _total(team: Team, source: Source, scratch: Scratch, point: Array, sums: Array) -> None:
    _total_tiles((min(team[0], len(scratch.table)), team[1]), (source, scratch, point, sums))


@in_parallel
def _total_tiles(thread: int, threads: int, args: tuple[Any, ...]) -> None:
    source, scratch, point, sums = args
    begin, tiles = sums.size * thread // threads, sums.shape[1]
    for task in range(begin, sums.size * (thread + 1) // threads):
        run, tile = divmod(task, tiles)
        if task == begin or tile == 0:
            _load_run(source, scratch, thread, point[run])
        for i in range(source.tiles[tile], source.tiles[tile + 1]):
            row = _row(source, scratch, thread, run, i, 0, True)
            loss, listed = rows.value(row, point[run], source.first + i, source.least)
            if source.zeros_left_out:
                whole = 0.0
                for s in range(point.shape[1]):
                    whole += point[run, s, source.first + i] * scratch.columns[thread, _SUM, s]
                loss += max(whole - listed, 0)
            sums[run, tile] += loss


@in_parallel
def _update_tiles(thread: int, threads: int, args: tuple[Any, ...]) -> None:
    source, scratch, (point, spare, penalty, momentum), settings, changes = args
    held, nonnegative, _, dead = settings
    arrays, hessian = scratch.tile[thread], scratch.squares[thread, 0]
    sums, columns = scratch.sums[thread], scratch.columns[thread]
    begin, tiles, (_, rank, line) = changes.size * thread // threads, changes.shape[1], arrays.shape
    for task in range(begin, changes.size * (thread + 1) // threads):
        run, tile = divmod(task, tiles)
        first, count = source.tiles[tile], source.tiles[tile + 1] - source.tiles[tile]
        l1, l2, left_out = penalty[run, 0], penalty[run, 1], 1.0 * source.zeros_left_out
        if task == begin or tile == 0:
            _load_run(source, scratch, thread, point[run])

        at = 0
        for j in range(count):
            row = _row(source, scratch, thread, run, first + j, at, True)
            at += row.length + (-row.length) % line
            for s in range(rank):
                arrays[_OLD, s, j] = point[run, s, source.first + first + j]
            rows.add_derivatives(row, arrays[_OLD], j, source.least, left_out, sums)
            for s in range(rank):
                rest = left_out * columns[_SUM, s] + 2 * l2[s] * arrays[_OLD, s, j]
                arrays[_GRADIENT, s, j], sums[-1, s] = sums[-1, s] + rest, 0
                for t in range(s + 1):
                    hessian[s, t, j], sums[s, t] = sums[s, t], 0

        _solve(scratch.squares[thread], arrays, l1, l2, settings)

        at = 0
        for j in range(count):
            row = _row(source, scratch, thread, run, first + j, at, False)
            at += row.length + (-row.length) % line
            changes[run, tile] += _search(
                row, arrays, j, l1, l2, momentum[run, 0], held, nonnegative
            )
            for s in range(held, rank):
                i = source.first + first + j
                revived = columns[_NORM, s] <= dead
                point[run, s, i] = spare[run % len(spare), s, i] if revived else arrays[_OLD, s, j]


@jit
def _load_run(source: Source, scratch: Scratch, thread: int, point: Array) -> None:
    """Transpose the other modes' factors, and take their sums and squared norms."""
    table, columns = scratch.table[thread], scratch.columns[thread]
    for s in range(len(point)):
        columns[_SUM, s] = columns[_NORM, s] = 1
        for mode in range(len(source.others)):
            plain = squares = 0.0
            for i in range(source.others[mode, 0], source.others[mode, 1]):
                table[np.uint64(i), s] = entry = point[s, np.uint64(i)]
                plain, squares = plain + entry, squares + entry * entry
            columns[_SUM, s] *= plain
            columns[_NORM, s] *= squares
    if source.shared:
        rows.gather(table, source.places, 0, source.starts[1], scratch.others[thread], 0)


@jit
def _row(
    source: Source, scratch: Scratch, thread: int, run: int, i: int, at: int, fetch: bool
) -> rows.Row:
    start, count = source.starts[i], source.starts[i + 1] - source.starts[i]
    others, slot = scratch.others[thread], run % len(source.values)
    if fetch and not source.shared:
        rows.gather(scratch.table[thread], source.places, start, count, others, at)
    place = others, 0 if source.shared else at, scratch.work[thread], at
    return rows.Row(
        source.values, source.weights, slot, start, count, *place, source.loss, source.parameter
    )


@jit
def _solve(
    squares: Array, arrays: Array, l1: Array, l2: Array, settings: tuple[int, bool, float, float]
) -> None:
    """From the Hessian's lower triangle, `_OLD` and `_GRADIENT`, find `_NEW`."""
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
    how = held, nonnegative, ridge, ROUNDS
    quadratic.minimise(hessian, slope, new, inverse, l1, how, (factors, step, room))


@jit
def _search(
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
    for turn in range(1 + len(SHORT_STEPS)):
        beyond, change = beta if turn == 0 else SHORT_STEPS[turn - 1] - 1, 0.0
        for s in range(len(l1)):
            trial[s, j] = solved[s, j] + beyond * (solved[s, j] - old[s, j])
            if turn == 0 and s >= held:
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
