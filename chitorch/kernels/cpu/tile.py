"""Moving a tile of a factor's rows between memory and a thread's scratch.

A tile is an array `[rank]` of SIMD vectors, each with one entry of every row. So a kernel reads as
if it solved for one row, and its data fits the first-level cache.
"""

from chitorch.kernels.cpu import simd
from chitorch.kernels.cpu.language import Array, Value, loop, size_of, when


def read(source: Array, count: Value, tile: Array, components: int | None = None) -> None:
    """Copy the first `count` columns of `[rank, n]` into a tile, and zeros after them."""
    width = tile.type.count
    for s in loop(components or source.shape[0]):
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
