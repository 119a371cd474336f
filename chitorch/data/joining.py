"""Joining blocks of data into one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from chitorch.data.base import Data
from chitorch.data.dense import Dense
from chitorch.data.masked import Masked
from chitorch.data.sparse import Sparse
from chitorch.data.sparse_matrix import SparseMatrix


def joined(grid: Sequence[Sequence[Any]]) -> Data:
    """Return the data that consists of these blocks, all of one scale.

    The blocks of one list lie side by side, and only a matrix may have several there.
    """
    first, blocks = grid[0][0], [block for row in grid for block in row]
    if len(blocks) == 1:
        return first
    if isinstance(first, SparseMatrix):
        from scipy.sparse import block_array  # which is slow to import

        whole = block_array([[block.to_scipy() for block in row] for row in grid], format="csr")
        found = SparseMatrix.of(whole)
        return replace(first, shape=found.shape, csr=found.csr.to(first.device))
    if isinstance(first, Sparse):
        indices, height = [block.indices.clone() for block in blocks], 0
        for own, block in zip(indices, blocks, strict=True):
            own[0] += height
            height += block.shape[0]
        arrays = torch.cat(indices, 1), torch.cat([block.values for block in blocks])
        return Sparse((height, *first.shape[1:]), *arrays, lists_zeros=first.lists_zeros)
    if isinstance(first, Masked):
        names = "values", "weights", "weighted"
        parts: Any = (joined([[getattr(b, name) for b in row] for row in grid]) for name in names)
        if all(block.weighted is block.values for block in blocks):
            return Masked(values := next(parts), next(parts), values)
        return Masked(*parts)
    rows = [
        torch.cat([block.array for block in row], 1) if row[1:] else row[0].array for row in grid
    ]
    return Dense(torch.cat(rows), first.scale, first.dtype, first.device)
