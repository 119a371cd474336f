"""The Newton update for the CPU: derivatives, solve and line search in one pass over the data.

A task is a tile of a few rows of one run. It sums each row's derivatives (`rows`), solves all the
rows' quadratic models at once (`quadratic`), and then tries each row's steps, while the other
factors at its entries are still in the cache. The tasks' sums are added in a fixed order, so the
result does not depend on the number of threads.
"""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from chitorch.kernels.cpu import simd, tile
from chitorch.kernels.cpu.language import (
    BOOL,
    Array,
    Value,
    Variable,
    ceil_div,
    loop,
    when,
    where,
)
from chitorch.kernels.cpu.launch import Team, kernel
from chitorch.kernels.cpu.quadratic import ActiveSet, Quadratic
from chitorch.kernels.cpu.rows import VECTOR_BYTES, Arrays, Layout, Workspace, padded
from chitorch.kernels.interface.block import Block, negligible, proximal_ridge
from chitorch.kernels.interface.entries import ROUNDS, SHORT_STEPS, Entries, Terms, least_model

_TILE_ENTRIES = 2**13  # whose other factors stay in the second-level cache
_tiles: WeakKeyDictionary[Entries, tuple[Tensor, int]] = WeakKeyDictionary()


def newton_update(
    block: Block, entries: Entries, loss: Terms, momentum: Tensor, change: Tensor
) -> None:
    """See `Backend.newton_update`."""
    given = entries, *(tensor.data_ptr() for tensor in (block.spare, block.penalty, momentum))
    if block.cache is None or block.cache[0] != given:
        (runs, rank, _), (data, layout) = block.point.shape, arguments_of(entries, loss)
        changes = change.new_empty(runs, len(data.tiles) - 1)
        state = block.factor, block.spare[:, :, block.rows], block.penalty, momentum, changes
        work = runs * entries.values.shape[1] * (rank + 6) ** 2 // 2
        constants = {"layout": layout, "dtype": block.point.dtype, "nonnegative": block.nonnegative}
        launch = _update.bind(
            work, change, data, block.point, state, block.slopes, block.held, **constants
        )
        block.cache = given, launch
    block.cache[1](change)


def total(entries: Entries, loss: Terms, point: Tensor) -> Tensor:
    """See `Backend.total`."""
    (runs, rank, _), (data, layout) = point.shape, arguments_of(entries, loss)
    sums = point.new_zeros(runs, len(data.tiles) - 1, dtype=torch.float64)
    work = runs * entries.values.shape[1] * (rank + 30)
    _total.bind(work, sums, data, point, point[:, :, entries.rows], layout=layout)()
    return sums.sum(1)


def arguments_of(entries: Entries, loss: Terms) -> tuple[Any, Layout]:
    """Return the entries as the kernels take them, cut into tiles of about equal work.

    No row counts for less than its share of a tile, so a tile's rows fit in one vector.
    """
    lanes = VECTOR_BYTES // entries.values.element_size()
    if entries not in _tiles:
        lengths = ceil_div(np.diff(entries.starts.numpy()), lanes) * lanes
        costs = np.cumsum([0, *np.maximum(lengths, _TILE_ENTRIES // lanes)])
        firsts = np.flatnonzero(np.diff(costs[:-1] // _TILE_ENTRIES, prepend=-1))
        longest = int(np.add.reduceat(lengths, firsts).max())
        _tiles[entries] = torch.from_numpy(np.append(firsts, len(lengths))), longest
    others = tuple((rows.start, rows.stop) for rows in entries.others)
    fields: list[Any] = [entries.starts, entries.places.unbind(), entries.values, entries.weights]
    fields += [others, *_tiles[entries], float(loss.parameter)]
    least = least_model(entries.values.dtype)
    layout = Layout(loss._replace(parameter=0), entries.shared, entries.zeros_left_out, least)
    return Arrays(*fields), layout


@kernel
def _total(
    team: Team, sums: Array, data: tuple[Any, ...], point: Array, factor: Array, layout: Layout
) -> None:
    """Add the loss of each run's tiles to `sums`, which is `[runs, tiles]`."""
    space, (runs, tiles) = Workspace(team, Arrays(*data), layout, point), sums.shape
    for task in team.tasks(runs * tiles):
        run, at = task // tiles, task % tiles
        space.load(run)
        for j, row in space.rows(at, fetch=True):
            sums[run, at] += row.value(factor[run, :, space.data.tiles[at] + j])


@kernel
def _update(
    team: Team,
    change: Array,
    data: tuple[Any, ...],
    point: Array,
    state: tuple[Array, ...],
    slopes: Array | None,
    held: Value,
    layout: Layout,
    dtype: torch.dtype,
    nonnegative: bool,
) -> None:
    """Update one factor of every run. `changes` holds each task's change of f."""
    factor, spare, penalty, momentum, changes = state
    space, (runs, tiles) = Workspace(team, Arrays(*data), layout, point), changes.shape
    kind, rank, dead = space.kind, space.rank, negligible(dtype)
    model = Quadratic(team, kind, kind, rank, held, nonnegative)
    active, search = ActiveSet(team, model, proximal_ridge(dtype)), _LineSearch(team, model)
    partial = team.scratch(space.register, space.register.count, padded(rank) + 1, padded(rank))
    old, solved, gradient = search.old, search.solved, search.gradient

    for task in team.tasks(runs * tiles):
        run, at = task // tiles, task % tiles
        first, l2 = space.data.tiles[at], penalty[run, 1]
        count = space.data.tiles[at + 1] - first
        space.load(run)
        tile.read(factor[run, :, first:], count, old)
        tile_derivatives(space, at, count, old, partial, model.coupling, gradient)
        for s in loop(rank):
            gradient[s] += layout.zeros_left_out * space.sums[s] + 2 * l2[s] * old[s]
            solved[s], active.residual[s], model.l1[s] = old[s], -gradient[s], penalty[run, 0, s]
        model.prepare(l2, dead, factor=2)
        active.minimise(solved, ROUNDS)
        changes[run, at] = search(space, at, count, l2, momentum[run, 0])
        fresh = spare[run % spare.shape[0], :, first:]
        tile.restart_dead(fresh, count, old, held, space.norms, dead)
        tile.write(old, count, factor[run, :, first:])
        if slopes:
            for j, row in space.rows(at, fetch=False):
                row.write_slopes(old.numbers()[:, j], slopes[run, space.data.starts[first + j] :])

    with team.afterwards():
        for run in loop(runs):
            for at in loop(tiles):
                change[run] += changes[run, at]


def tile_derivatives(
    space: Workspace,
    at: Value,
    count: Value,
    old: Array,
    partial: Array,
    hessian: Array,
    gradient: Array,
) -> None:
    """Fill a tile's derivatives. A few rows' `partial` sums are finished together, in a vector."""
    lanes, last = space.register.count, partial.shape[1] - 1

    def finished(s: Value, t: Value) -> Value:
        return simd.totals([partial[lane, s, t] for lane in range(lanes)])

    for j, row in space.rows(at, fetch=True):
        row.derivatives(old.numbers()[:, j], partial[j % lanes], partial[j % lanes, last])
        with when((j % lanes == lanes - 1) | (j == count - 1)):
            square, column = (a.numbers().vectors(lanes) for a in (hessian, gradient))
            for s in loop(space.rank):
                column[s, j - j % lanes] = finished(last, s)
                for t in loop(s + 1):
                    square[s, t, j - j % lanes] = square[t, s, j - j % lanes] = finished(s, t)
    # The other lanes still hold the thread's last task, which must not decide when a solve ends.
    filled = simd.ramp(gradient.type) < ceil_div(count, lanes) * lanes
    for s in loop(space.rank):
        gradient[s] = where(filled, gradient[s], 0)


class _LineSearch:
    """Moves each row of `old` by the first step toward `solved` that does not raise its loss."""

    def __init__(self, team: Team, model: Quadratic) -> None:
        self.model, self._change = model, team.scratch(model.tile, 1)
        tiles = [team.scratch(model.tile, model.rank) for _ in range(5)]
        self.old, self.solved, self.gradient, self._trial, self._step = tiles

    def __call__(self, space: Workspace, at: Value, count: Value, l2: Array, beta: Value) -> Value:
        """Move the tile's rows, and return the change of f."""
        model, change, gained = self.model, self._change, Variable(0.0)
        waiting, going = Variable(simd.ramp(model.tile) < count), Variable(True, BOOL)
        for attempt in loop(1 + len(SHORT_STEPS), only_while=going):
            beyond = beta
            for later, part in enumerate(SHORT_STEPS, 1):
                beyond = where(attempt == later, part - 1, beyond)
            linear = self._try(beyond, attempt == 0, l2)
            change[0] = where(waiting & (linear < 0), linear, 1)
            for j, row in space.rows(at, fetch=False):
                with when(change.numbers()[0, j] < 0):
                    change.numbers()[0, j] += row.remainder(self._step.numbers()[:, j])
            taken = change[0] <= 0
            for s in model.free():
                self.old[s] = where(taken, self._trial[s], self.old[s])
            gained += simd.total(where(taken, change[0], 0))
            going.set(simd.any_of(waiting.set(waiting & ~taken)))
        return gained

    def _try(self, beyond: Value, extrapolated: Value, l2: Array) -> Value:
        """Fill `_trial` and `_step`, and return each row's change without the loss's remainder.

        The trial lies `beyond` times the step past `solved`, and so short of it if that is below 0.
        """
        model, linear = self.model, Variable(0, self.model.tile)
        for s in model.free():
            old, solved = self.old[s], self.solved[s]
            trial = solved + beyond * (solved - old)
            past_zero = trial < 0 if model.nonnegative else (solved == 0) & (model.l1[s] > 0)
            self._trial[s] = trial = where(past_zero & extrapolated, 0, trial)
            self._step[s] = step = trial - old
            linear += step * (self.gradient[s] + l2[s] * step)
            linear += model.l1[s] * (abs(trial) - abs(old))
        return linear
