"""The MTTKRP of a sparse tensor on the CPU: for each nonzero, a product of rows added to a row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from chitorch.kernels.cpu import simd
from chitorch.kernels.cpu.compiler import Array, in_parallel, jit
from chitorch.kernels.cpu.launch import Team, threaded
from chitorch.kernels.cpu.simd import as_lines, as_registers, columns_of


def sparse_mttkrp(
    indices: Tensor, values: Tensor, factors: Sequence[Tensor], mode: int, out: Tensor
) -> None:
    """See `Backend.sparse_mttkrp`."""
    others = np.array([other for other in range(len(factors)) if other != mode])
    # Flat views give Numba one array type, whatever the factors' strides.
    flat = tuple(_flat(factors[other]) for other in others)
    layout = np.array([(factors[other].shape[1], factors[other].stride(0)) for other in others])
    arrays = (indices.numpy(), values.numpy(), flat, layout, others, out.numpy())
    _scatter(8 * indices.numel() * len(out), arrays, mode)


def _flat(factor: Tensor) -> Array:
    width, n = factor.shape
    return factor.as_strided(((width - 1) * factor.stride(0) + n,), (1,)).numpy()


@threaded
def _scatter(team: Team, arrays: tuple[Any, ...], mode: int) -> None:
    _, _, factors, layout, _, out = arrays
    strip = simd.LINE_BYTES // out.itemsize
    threads = min(team[0], -(-len(out) // strip))
    rows = np.empty((threads, len(factors), layout[:, 0].max(), strip), out.dtype)
    sums = np.empty((threads, out.shape[1], strip), out.dtype)
    places = np.empty((threads, 2, 4 * strip), np.int64)  # padded against false sharing
    _scatter_strips((threads, team[1]), (arrays, mode, rows, sums, places))


@in_parallel
def _scatter_strips(thread: int, threads: int, args: tuple[Any, ...]) -> None:
    """Compute this thread's strips of components. Transposed, a strip's row is one cache line."""
    (indices, values, factors, layout, others, out), mode = args[:2]
    rows, sums, places = args[2][thread], args[3][thread], args[4][thread]
    (width, n), strip = out.shape, sums.shape[1]
    row, target = as_lines(rows), as_lines(sums)
    for first in range(thread * strip, width, threads * strip):
        count = min(strip, width - first)
        for k in range(len(others)):
            for j in range(strip):  # past the last component, any one will do
                places[0, j], places[1, j] = (first + min(j, count - 1)) * layout[k, 1], j
            _read_strip(factors[k], places[0], layout[k, 0], rows[k])
        for i in range(n):
            target[i] = 0
        for entry in range(len(values)):
            product = values[entry] * row[0, indices[others[0], entry]]
            for k in range(1, len(others)):
                product *= row[k, indices[others[k], entry]]
            target[indices[mode, entry]] += product
        _write_strip(sums, places[1], out[first : first + count])


@jit
def _read_strip(flat: Array, starts: Array, length: int, rows: Array) -> None:
    """Set `rows[i, j] = flat[starts[j] + i]`, by squares that are transposed in the registers."""
    source, target, side = (
        as_registers(flat),
        as_registers(rows),
        simd.REGISTER_BYTES // flat.itemsize,
    )
    for i in range(0, length - side + 1, side):
        for j in range(0, rows.shape[1], side):
            for down, column in enumerate(columns_of(source, starts, j, i)):
                target[i + down, j] = column
    for i in range(length - length % side, length):
        for j in range(rows.shape[1]):
            rows[i, j] = flat[starts[j] + i]


@jit
def _write_strip(sums: Array, ramp: Array, out: Array) -> None:
    """Set `out[j, i] = sums[i, j]`, by squares that are transposed in the registers."""
    target, (count, n), side = as_registers(out), out.shape, simd.REGISTER_BYTES // out.itemsize
    for i in range(0, n - side + 1, side):
        for j in range(0, count, side):
            for across, column in enumerate(columns_of(as_registers(sums[i:]), ramp, 0, j)):
                if j + across < count:
                    target[j + across, i] = column
    for i in range(n - n % side, n):
        for j in range(count):
            out[j, i] = sums[i, j]
