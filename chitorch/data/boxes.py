"""Cutting data into boxes. All sizes are numbers of entries."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Box = tuple[slice, ...]
"""The rows of each mode that a block of the data covers."""

WHOLE = 2**23
"""The size of the largest data that is not cut into blocks. Its rearranged copies are then kept."""

_BLOCKS = 32  # so that all the copies of one are a small part of X
_FEWEST, _USUAL, _MOST = 2**20, 2**22, 2**24
_FILLED = 2**19  # the size of a sparse block with its zeros, as far as its rows allow
_PER_COLUMN = 256  # which outweigh what a block adds to a column's sums


def of_rows(
    shape: Sequence[int], starts: NDArray[Any] | None, whole: float | None = None
) -> list[Box]:
    """Cut data into blocks of rows, with about equal numbers of stored entries.

    Args:
        starts: as `Source.row_starts` returns them.
        whole: the size of the largest data that is left in one block, by default `WHOLE`.
    """
    n, width = shape[0], math.prod(shape[1:])
    entries = n * width if starts is None else float(starts[-1])
    usual = min(max(entries / _BLOCKS, _FEWEST), _USUAL)
    size = min(max(usual, _PER_COLUMN * sum(shape[1:])), _MOST)
    count = 1 if entries <= (WHOLE if whole is None else whole) else math.ceil(entries / size)
    shares = np.arange(1, count) * (entries / count)
    return _at(np.ceil(shares / width) if starts is None else starts.searchsorted(shares), shape)


def of_filled_rows(shape: Sequence[int]) -> list[Box]:
    """Cut sparse data into blocks of rows that are small even when their zeros are filled in."""
    width = math.prod(shape[1:])
    height = max(_FILLED // width, _PER_COLUMN if len(shape) == 2 else 1)
    return _at(range(0, shape[0], min(height, max(_MOST // width, 1))), shape)


def tiles(shape: Sequence[int], size: int) -> list[Box]:
    """Cut a dense array in all its modes, into boxes of at most this size that are nearly cubes.

    They bound the temporaries of work within one block, such as the model that a residual needs.
    """
    sides = list(shape)
    for left, mode in zip(range(len(shape), 0, -1), np.argsort(shape), strict=True):
        sides[mode] = max(min(shape[mode], int(size ** (1 / left))), 1)
        size //= sides[mode]
    pairs = zip(shape, sides, strict=True)
    cuts = ([slice(i, i + side) for i in range(0, n, side)] for n, side in pairs)
    return list(itertools.product(*cuts))


def _at(cuts: Iterable[Any], shape: Sequence[int]) -> list[Box]:
    edges = np.unique([0, *cuts, shape[0]]).astype(int).tolist()
    rest = [slice(0, size) for size in shape[1:]]
    return [(slice(*ends), *rest) for ends in itertools.pairwise(edges)]
