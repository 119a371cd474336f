"""The MTTKRP of a sparse tensor: for each nonzero, a product of rows added to a row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from chitorch.kernels.cpu.intrinsics import LINE_BYTES, Array, as_lines, in_parallel
from chitorch.kernels.cpu.launch import threaded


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
def _scatter(threads: int, arrays: tuple[Any, ...], mode: int) -> None:
    _, _, factors, layout, _, out = arrays
    strip = LINE_BYTES // out.itemsize
    threads = min(threads, -(-len(out) // strip))
    rows = np.empty((threads, len(factors), layout[:, 0].max(), strip), out.dtype)
    sums = np.empty((threads, out.shape[1], strip), out.dtype)
    _scatter_strips(threads, (arrays, mode, rows, sums))


@in_parallel
def _scatter_strips(thread: int, threads: int, args: tuple[Any, ...]) -> None:
    """A thread takes strips of components. In a strip, transposed, a row is one cache line."""
    (indices, values, factors, layout, others, out), mode = args[:2]
    rows, sums = args[2][thread], args[3][thread]
    (width, n), strip = out.shape, sums.shape[1]
    row, target = as_lines(rows), as_lines(sums)
    for first in range(thread * strip, width, threads * strip):
        count = min(strip, width - first)
        for k in range(len(others)):
            length, stride = layout[k, 0], layout[k, 1]
            for i in range(length):
                row[k, i] = 0
                for j in range(count):
                    rows[k, i, j] = factors[k][np.uint64((first + j) * stride + i)]
        for i in range(n):
            target[i] = 0
        for entry in range(len(values)):
            product = values[entry] * row[0, indices[others[0], entry]]
            for k in range(1, len(others)):
                product *= row[k, indices[others[k], entry]]
            target[indices[mode, entry]] += product
        for top in range(0, n, 64):
            for j in range(count):
                for i in range(top, min(top + 64, n)):
                    out[first + j, np.uint64(i)] = sums[np.uint64(i), j]
