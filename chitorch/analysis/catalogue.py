"""Reading a catalogue, or another matrix with named columns, for `attribute` and `identify`."""

import numpy as np

from chitorch.api import arrays
from chitorch.api.labels import Axes, Labelled
from chitorch.result import Matrix


def read_columns(name: str, value: object, form: str, single: bool = False) -> tuple[Matrix, Axes]:
    """Return a finite matrix, with the labels of its rows and columns.

    With `single`, a vector is taken as one column. `form` describes the matrix in an error.
    """
    values, axes = Labelled.of(name, value)
    values = arrays.sparse(name, values).to_dense() if arrays.is_sparse(values) else values
    matrix = arrays.dense(name, values).cpu().numpy().astype(float)
    if single and matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a matrix {form}, but has shape {matrix.shape}")
    rows, columns = (*(axes or ()), None, None)[:2]
    if len(bad := np.flatnonzero(~np.isfinite(matrix).all(0))):
        first = (columns.labels[bad] if columns else bad).tolist()[0]
        raise ValueError(
            f"{name} has NaN or infinite entries in column {first!r} (such columns: {len(bad)})"
        )
    return matrix, (rows, columns)
