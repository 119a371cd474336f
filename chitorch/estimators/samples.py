"""What must be read from X before scikit-learn's validation, which would lose it."""

from typing import Any

import numpy as np
import scipy.sparse

from chitorch.api import arrays, labels
from chitorch.extras import is_instance
from chitorch.result import Axis


def refuse_masked(X: Any) -> None:
    if any(map(np.ma.is_masked, X if isinstance(X, list | tuple) else [X])):
        raise ValueError("X has masked entries, which cannot be clustered: fill or drop them")


def summed(X: Any) -> Any:
    """X without duplicate sparse entries, which would overflow as integers and spoil distances."""
    if not scipy.sparse.issparse(X):
        return X
    merged = arrays.widened(X).tocoo().tocsr()
    return merged if merged.nnz < X.nnz else X


def aligned(X: Any, fitted: Axis | None, *, fitting: bool) -> tuple[Any, Axis | None]:
    """Affinities with their columns in the order of the fitted samples, and those samples' labels.

    While `fitting`, the fitted samples are the rows of X.
    """
    frame = is_instance(X, "pandas", "DataFrame")  # stays one, for `feature_names_in_`
    X, axes = (X, tuple(map(Axis.of, X.axes))) if frame else labels.Labelled.of("X", X)
    if not axes or len(axes) != 2:
        return X, fitted
    rows, columns = axes
    if fitting:
        fitted = rows if labels.overlap(rows, columns) or labels.is_default(columns) else columns
    owner = "its rows" if fitting else "the fitted samples"
    order = labels.row_order("X's columns", columns, fitted, owner) if fitted else None
    if order is not None:
        X = X.take(order, axis=1) if frame else labels.take(X, order, 1)
    return X, fitted
