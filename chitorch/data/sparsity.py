"""Turning dense data that is mostly zeros into sparse data, for a loss that can skip the zeros."""

import math

from torch import Tensor

from chitorch.data.base import Data
from chitorch.data.blocks import Blocks, in_blocks
from chitorch.data.dense import Dense
from chitorch.data.sparse import Sparse
from chitorch.data.sparse_matrix import SparseMatrix

_MOSTLY_ZEROS = 0.3  # the share of nonzeros below which visiting only them is faster


def thinned(data: Data) -> Data:
    """Return dense data as sparse if it is mostly zeros, and any other as it is.

    An array in memory is converted once, a block at a time. A file's blocks are as they are read.
    """
    if data.implicit_zeros or data.weights is not None or data.remote:
        return data
    if data.sum_blocks(_count_nonzeros, []) >= _MOSTLY_ZEROS * math.prod(data.shape):
        return data
    if not isinstance(data := in_blocks(data), Blocks):
        return _listed(data)
    thin = data.of(data.source, data.boxes, (*data.edits, lambda _: _listed))
    return in_blocks(thin.whole()) if data.source.in_memory else thin


def _count_nonzeros(block: Dense, _: object) -> Tensor:
    return block.array.count_nonzero()


def _listed(block: Data) -> Sparse:
    values = block.stored().view(block.shape)
    if values.dim() > 2 or not values.is_cpu:
        listed = values.to_sparse()
        return Sparse(block.shape, listed.indices(), listed.values())
    from scipy.sparse import csr_array  # which is slow to import

    return SparseMatrix.of(csr_array(values.numpy()))
