"""Moving a tile of a factor's rows between memory and a thread's scratch.

A tile is an array `[rank]` of SIMD vectors, each with one entry of every row. So a kernel reads as
if it solved for one row, and its data fits the first-level cache.
"""

from chitorch.kernels.cpu import simd
from chitorch.kernels.cpu.language import Array, Value, loop, size_of, when


def read(source: Array, count: Value, tile: Array) -> None:
    """Copy the first `count` columns of `[rank, n]` into a tile, and zeros after them."""
    for s in loop(source.shape[0]):
        _read_component(source, count, tile, s)


def restart_dead(
    spare: Array, count: Value, tile: Array, held: Value, norms: Array, dead: float
) -> None:
    """Read from `spare` the free components whose `norms` in the other modes are at most `dead`."""
    for s in loop(held, spare.shape[0]):
        with when(norms[s] <= dead):
            _read_component(spare, count, tile, s)


def _read_component(source: Array, count: Value, tile: Array, s: Value) -> None:
    width = tile.type.count
    with when(count == width):
        tile[s] = source.vectors(width)[s, 0]
        for offset in range(0, size_of(tile.type), simd.LINE_BYTES):  # of the next tile
            simd.prefetch(source[s, width:], offset)
    with when(count < width):
        tile[s] = 0
        for j in loop(count):
            tile.numbers()[s, j] = source[s, j]


def write(tile: Array, count: Value, target: Array) -> None:
    """Copy a tile into the first `count` columns of `[rank, n]`."""
    width = tile.type.count
    for s in loop(target.shape[0]):
        with when(count == width):
            target.vectors(width)[s, 0] = tile[s]
        with when(count < width):
            for j in loop(count):
                target[s, j] = tile.numbers()[s, j]
