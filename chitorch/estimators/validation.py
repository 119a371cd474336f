"""Checks and conversions of X that must come before scikit-learn's own validation."""

from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils.validation import check_array, validate_data

from chitorch.api import arrays, labels, stores
from chitorch.api.labels import Labelled
from chitorch.data.sources import ComputedRows
from chitorch.extras import is_instance
from chitorch.result import Axis


def readable(X: Any, advice: str) -> Any:
    """Return X in a form that scikit-learn reads correctly, or refuse it if it has masked entries.

    Duplicate sparse entries are summed in floating point, since they would overflow as integers
    and spoil distances. `advice` ends the error's message.
    """
    if any(map(np.ma.is_masked, X if isinstance(X, list | tuple) else [X])):
        raise ValueError(f"X has masked entries, which {advice}")
    if is_instance(X, "pandas", "DataFrame") and any(dtype.kind == "O" for dtype in X.dtypes):
        try:
            return X.astype(float)
        except (TypeError, ValueError):
            _name_the_text(X)
    if not scipy.sparse.issparse(X) or getattr(X, "has_canonical_format", False):
        return X
    return arrays.widened(X).tocoo().tocsr()


def is_nonnegative_csr(X: Any) -> bool:
    """Return whether X is a CSR matrix of real numbers that stores no negative one."""
    numbers = scipy.sparse.issparse(X) and X.format == "csr" and X.dtype.kind in "fiu"
    return bool(numbers and X.data.min(initial=0) >= 0)


def _name_the_text(frame: Any) -> None:
    """Raise the error that names a cell that is no number, as scikit-learn's `ValueError`."""
    try:
        arrays.dense("X", frame)
    except TypeError as error:
        raise ValueError(error) from None


def labelled(X: Any, lazy: bool = False) -> Labelled:
    """Return the values of X, and its labels if it is a matrix that has them.

    A data frame stays one, so that scikit-learn finds its `feature_names_in_`. With `lazy`, values
    that are in a file stay there, and come as a `Source`.
    """
    if is_instance(X, "pandas", "DataFrame"):
        return Labelled(X, tuple(map(Axis.of, X.axes)))
    rows = isinstance(X, list | tuple) and any(map(_has_labels, X))
    if rows or _has_labels(X):
        found = Labelled.of("X", X, lazy=lazy)
        if lazy and arrays.is_anndata(X) and is_instance(found.values, "dask.array", "Array"):
            return found._replace(values=ComputedRows(found.values))
        if len(found.axes or ()) == 2:
            return found
    return Labelled(stores.of_file("X", X) if lazy else X)


def like_fitted(
    estimator: Any, X: Any, features: Axis | None, lazy: bool = False
) -> tuple[Any, bool]:
    """Return new samples with their features in the fitted order, and whether labels showed it.

    Two frames with named columns are left to scikit-learn, which refuses any difference.
    """
    given, features = labelled(X, lazy), features or _feature_names(estimator)
    if not (given.axes and features):
        return given.values, False
    if is_instance(X, "pandas", "DataFrame"):
        if _feature_names(estimator) and all(isinstance(name, str) for name in X.columns):
            return X, False
        given = Labelled(X.to_numpy(), given.axes)
    X, axes = given.like("X", (None, features), "the fitted data")
    return X, not any(map(labels.is_default, [features, *(axes or ())[1:]]))


def square_affinities(X: Any) -> tuple[Any, Axis | None]:
    """Return affinities with their columns in the order of their rows, and the samples' labels."""
    X, axes = labelled(X)
    if not axes:
        return X, None
    rows, columns = axes
    samples = rows if labels.overlap(rows, columns) or labels.is_default(columns) else columns
    return _with_columns(X, columns, samples, "its rows"), samples


def affinities_like_fitted(estimator: Any, X: Any, samples: Axis | None) -> tuple[Any, bool]:
    """Return affinities to the fitted samples in their order, and whether labels showed it."""
    (X, axes), samples = labelled(X), samples or _feature_names(estimator)
    if not (axes and samples):
        return X, False
    X = _with_columns(X, axes[1], samples, "the fitted samples")
    return X, not any(map(labels.is_default, (samples, axes[1])))


def validated(estimator: Any, X: Any, reset: bool, aligned: bool, **checks: Any) -> Any:
    """Return X after scikit-learn's checks, less that of its features if they are `aligned`.

    That check reads the names of frames alone, and would warn that it has none to compare.
    """
    if aligned:
        return check_array(X, input_name="X", estimator=estimator, **checks)
    return validate_data(estimator, X, reset=reset, **checks)


def like_components(X: Any, *namings: Axis | None) -> Any:
    """Return coefficients with their columns in the order of the first naming that they use."""
    X, axes = labelled(X)
    for names in namings:
        if axes and names and labels.overlap(axes[1], names):
            return _with_columns(X, axes[1], names, "the components")
    return X


def _with_columns(X: Any, columns: Axis, wanted: Axis, owner: str) -> Any:
    """Return X with its columns in the wanted order."""
    if (order := labels.row_order("X's columns", columns, wanted, owner)) is None:
        return X
    frame = is_instance(X, "pandas", "DataFrame")
    return X.take(order, axis=1) if frame else labels.take(X, order, 1)


def _feature_names(estimator: Any) -> Axis | None:
    """Return the names that scikit-learn kept, which are all the labels that an old pickle has."""
    names = getattr(estimator, "feature_names_in_", None)
    return None if names is None else Axis(None, names)


def _has_labels(X: Any) -> bool:
    series = is_instance(X, "pandas", "Series") or is_instance(X, "xarray", "DataArray")
    return series or arrays.is_anndata(X)
