"""The sums of a Newton update on the CPU, for a row whose entries are not all at hand.

`newton` solves for a row while its entries are in the cache. A column of a matrix that comes in
blocks of rows must wait for the sums of all the blocks, and these kernels give one block's share.
"""

from typing import Any

from torch import Tensor

from chitorch.kernels.cpu import tile
from chitorch.kernels.cpu.language import Array, loop
from chitorch.kernels.cpu.launch import Team, kernel
from chitorch.kernels.cpu.newton import arguments_of, tile_derivatives
from chitorch.kernels.cpu.rows import Arrays, Layout, Workspace, padded
from chitorch.kernels.interface.entries import Entries, Terms


def derivatives(loss: Terms, entries: Entries, point: Tensor) -> Tensor:
    """See `Backend.derivatives`."""
    factor, (data, layout) = point[:, :, entries.rows], arguments_of(entries, loss)
    runs, rank, n = factor.shape
    out = point.new_empty(runs, rank + 1, rank, n)
    work = runs * entries.values.shape[1] * (rank + 6) ** 2 // 2
    _sum_derivatives.bind(work, out, data, point, factor, layout=layout)()
    return out


def remainders(loss: Terms, entries: Entries, point: Tensor, steps: Tensor) -> Tensor:
    """See `Backend.remainders`."""
    factor, (data, layout) = point[:, :, entries.rows], arguments_of(entries, loss)
    out = point.new_empty(*steps.shape[:2], steps.shape[3])
    work = entries.values.shape[1] * len(steps) * len(point) * (point.shape[1] + 30)
    _sum_remainders.bind(work, out, data, point, factor, steps, layout=layout)()
    return out


@kernel
def _sum_derivatives(
    team: Team, out: Array, data: tuple[Any, ...], point: Array, factor: Array, layout: Layout
) -> None:
    space = Workspace(team, Arrays(*data), layout, point)
    rank, register, tiles = space.rank, space.register, space.data.tiles.shape[0] - 1
    partial = team.scratch(register, register.count, padded(rank) + 1, padded(rank))
    own, system = team.scratch(space.kind, rank), team.scratch(space.kind, rank + 1, rank)
    for task in team.tasks(out.shape[0] * tiles):
        run, at = task // tiles, task % tiles
        first = space.data.tiles[at]
        count = space.data.tiles[at + 1] - first
        space.load(run)
        tile.read(factor[run, :, first:], count, own)
        tile_derivatives(space, at, count, own, partial, system, system[rank])
        for s in loop(rank):
            system[rank, s] += layout.zeros_left_out * space.sums[s]
        for s in loop(rank + 1):
            tile.write(system[s], count, out[run, s, :, first:])


@kernel
def _sum_remainders(
    team: Team,
    out: Array,
    data: tuple[Any, ...],
    point: Array,
    factor: Array,
    steps: Array,
    layout: Layout,
) -> None:
    space = Workspace(team, Arrays(*data), layout, point)
    tiles = space.data.tiles.shape[0] - 1
    for task in team.tasks(out.shape[1] * tiles):
        run, at = task // tiles, task % tiles
        space.load(run)
        for j, row in space.rows(at, fetch=True):
            i = space.data.tiles[at] + j
            row.keep_model(factor[run, :, i])
            for trial in loop(out.shape[0]):
                out[trial, run, i] = row.remainder(steps[trial, run, :, i])
