"""Checks and conversions of X that must come before scikit-learn's own validation."""

from typing import Any

import numpy as np
import scipy.sparse

from chitorch.api import arrays, labels
from chitorch.extras import is_instance
from chitorch.result import Axis


def readable(X: Any, advice: str) -> Any:
    """Return X in a form that scikit-learn reads correctly, or refuse it if it has masked entries.

    An AnnData gives its matrix. Duplicate sparse entries are summed in floating point, since they
    would overflow as integers and spoil distances. `advice` ends the error's message.
    """
    X = arrays.of_anndata("X", X)
    if any(map(np.ma.is_masked, X if isinstance(X, list | tuple) else [X])):
        raise ValueError(f"X has masked entries, which {advice}")
    if not scipy.sparse.issparse(X) or getattr(X, "has_canonical_format", False):
        return X
    return arrays.widened(X).tocoo().tocsr()


def aligned(X: Any, fitted: Axis | None, *, fitting: bool) -> tuple[Any, Axis | None]:
    """Return affinities with their columns in the fitted samples' order, and their labels.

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
