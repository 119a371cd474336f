"""X as a sequence of small blocks of rows, so that nothing copies the whole of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

_MOST_ENTRIES = 2**19  # in a block of X and its rows of W together


def row_blocks(X: Any, rank: int = 1) -> Iterator[tuple[slice, Any]]:
    """Yield consecutive slices of the rows of a dense or CSR matrix, each with its `as_block`."""
    lengths = np.diff(X.indptr) if scipy.sparse.issparse(X) else np.full(len(X), X.shape[1])
    numbers = np.cumsum(lengths + rank) // _MOST_ENTRIES
    firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
    for rows in map(slice, firsts, [*firsts[1:], len(numbers)]):
        yield rows, as_block(X[rows])


def as_block(X: Any) -> Any:
    """Return dense or CSR rows in float64, without duplicate entries. X is left as it is."""
    if not scipy.sparse.issparse(X):
        return X.astype(float, copy=False)
    block = scipy.sparse.csr_array((X.data.astype(float), X.indices, X.indptr), X.shape)
    if not block.has_canonical_format:
        block = block.copy()
        block.sum_duplicates()
    return block


def float_type(X: Any) -> type:
    """Return the dtype of X's factors: float32 is kept, and every other becomes float64."""
    return np.float32 if X.dtype == np.float32 else np.float64
