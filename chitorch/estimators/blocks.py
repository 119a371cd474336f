"""X as a sequence of small blocks of rows, so that nothing copies the whole of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from chitorch.api import stores
from chitorch.data import boxes
from chitorch.data.sources import DenseRows


def row_blocks(X: Any) -> Iterator[tuple[slice, Any]]:
    """Yield the rows of each block of a dense or CSR matrix or a `Source`, and its `as_block`."""
    source = stores.source_of("X", X) or DenseRows(X)
    for rows, _ in boxes.of_rows(source.shape, source.row_starts(), whole=0):
        yield rows, as_block(stores.loaded(source, rows))


def as_block(X: Any) -> Any:
    """Return dense or CSR rows in float64, without duplicate entries. X is left as it is."""
    if not scipy.sparse.issparse(X := stores.loaded(X)):
        return X.astype(float, copy=False)
    block = scipy.sparse.csr_array((X.data.astype(float), X.indices, X.indptr), X.shape)
    if not block.has_canonical_format:
        block = block.copy()
        block.sum_duplicates()
    return block


def float_type(X: Any) -> type:
    """Return the dtype of X's factors: float32 is kept, and every other becomes float64."""
    X = stores.loaded(X, slice(0, 1))
    return np.float32 if X.dtype == np.float32 else np.float64
