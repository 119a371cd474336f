"""Reading and checking the slices of `parafac2`, and its own starts."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from chitorch.api import arrays, labels
from chitorch.api.labels import Axes, Labelled
from chitorch.extras import is_instance
from chitorch.result import Axis, Matrix, Result, Run

_RANGE = 1e-100, 1e100  # of the largest entry, within which its square is safe


class Slices(NamedTuple):
    """Checked slices, with what is needed to return a result in the same form.

    Attributes:
        matrices: in float64 on the host, dense or in coalesced COO form.
        columns: their labels, if any has some.
        names: the labels of the slices themselves.
        home: the device of a torch input, to which the result goes; None for NumPy.
        dtype: float32 if all of them came so, and else float64.
    """

    matrices: list[Tensor]
    columns: Axis | None
    names: Axis
    home: torch.device | None
    dtype: torch.dtype

    def axes(self, rank: int) -> tuple[Axis, ...] | None:
        """Return the labels of the rows of A, B and C."""
        return (self.names, Axis(None, np.arange(rank)), self.columns) if self.columns else None

    def fitting(self, name: str, model: object, rank: int) -> list[Matrix]:
        """Return the `parts_of` a model, which must have this rank and these slices' shapes."""
        shape = [len(self.matrices), rank, self.matrices[0].shape[1], *map(len, self.matrices)]
        return parts_of(name, model, self.axes(rank), shape)


def read(name: str, given: Any) -> Slices:
    """Check a list of matrices or a three-way array, and align the columns by their labels."""
    listed = isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object)
    if not listed and len(getattr(given, "shape", ())) != 3:
        found = (
            f"of shape {tuple(given.shape)}" if hasattr(given, "shape") else type(given).__name__
        )
        advice = ": pass list(slices.values())" * isinstance(given, Mapping)
        raise TypeError(
            f"{name} must be a list of matrices or a three-way array, not {found}{advice}"
        )
    if not (parts := list(arrays.sparse(name, given) if arrays.is_sparse(given) else given)):
        raise ValueError(f"{name} is empty")
    matrices: list[Tensor] = []
    columns, reordered, unlabelled = None, False, None
    for place, part in enumerate(parts):
        where = f"{name}[{place}]"
        values, axes = Labelled.of(where, part)
        X = (arrays.sparse if arrays.is_sparse(values) else arrays.dense)(where, values)
        if X.ndim != 2:
            raise ValueError(f"{where} must be a matrix, not of shape {tuple(X.shape)}")
        if axes and columns:
            order = labels.row_order(f"{where}'s columns", axes[1], columns, "the slices before it")
            X = X if order is None else labels.take(X, order, 1)
            reordered |= order is not None
        if not axes or labels.is_default(axes[1]):
            unlabelled = where
        if reordered and unlabelled:
            raise ValueError(
                f"the labelled {name} have their columns in different orders, so that of "
                f"{unlabelled}, which has no labels, is unknown: label it too"
            )
        if axes and (not columns or labels.is_default(columns)):
            columns = axes[1]
        if matrices and X.shape[1] != matrices[0].shape[1]:
            raise ValueError(
                f"all slices must have the same columns, but {name}[0] has {matrices[0].shape[1]} "
                f"and {where} has {X.shape[1]}. If it is their rows that agree, transpose them"
            )
        matrices.append(X.coalesce() if X.is_sparse else X)
    dtype = torch.float32 if all(X.dtype == torch.float32 for X in matrices) else torch.float64
    matrices = [X.to("cpu", torch.float64) for X in matrices]
    _check_entries(name, matrices)
    home = parts[0].device if isinstance(parts[0], Tensor) else None
    return Slices(matrices, columns, labels.slice_axis(parts), home, dtype)


def _check_entries(name: str, matrices: list[Tensor]) -> None:
    largest, seen = 0.0, torch.zeros(matrices[0].shape[1], dtype=torch.bool, device="cpu")
    for place, X in enumerate(matrices):
        where, values = f"{name}[{place}]", X.values() if X.is_sparse else X
        missing = values.isnan()
        if X.is_sparse and missing.any():
            raise ValueError(f"{where} is sparse and has NaN, which cannot mean missing there")
        if 0 in X.shape or (not X.is_sparse and missing.all()):
            raise ValueError(f"{where} is empty, or all NaN: leave it out")
        if values.isinf().any():
            raise ValueError(f"{where} has infinite entries (inf): set them to NaN")
        seen |= True if X.is_sparse else ~missing.all(0)
        largest = max(largest, float(values.nan_to_num(0).abs().max()) if len(values) else 0)
    if not seen.all():
        raise ValueError(f"column {int(seen.int().argmin())} is NaN in all {name}: leave it out")
    if not largest:
        raise ValueError(f"{name} are all zero, which leaves nothing to fit")
    if not _RANGE[0] < largest < _RANGE[1]:
        raise ValueError(
            f"{name} have entries of size {largest:.0e}, too extreme to square: rescale"
        )


def starts(init: Any, slices: Slices, rank: int) -> list[list[Matrix]]:
    """Return A, B, C and the profiles of each start in the option `init`."""
    if init is None:
        return []
    several = isinstance(init, list | tuple) and all(map(is_model, init))
    return [slices.fitting("init", start, rank) for start in (init if several else [init])]


def is_model(value: object) -> bool:
    """Return whether `value` is a fitted PARAFAC2 model, ours or tensorly's."""
    ours = isinstance(value, Result | Run) and value.profiles is not None
    return ours or is_instance(value, "tensorly.parafac2_tensor", "Parafac2Tensor")


def parts_of(
    name: str, model: Any, axes: Axes | None = None, shape: Sequence[int] = ()
) -> list[Matrix]:
    """Return a model's A, B, C and profiles, in the order of any `axes`.

    `shape` is the number of rows that each of them must have.
    """
    if not is_model(model):
        raise TypeError(f"{name} must be a Result of parafac2, or tensorly's Parafac2Tensor")
    if isinstance(model, Result | Run):
        (A, B, C), profiles = model.factors, model.profiles
        if axes and model.axes:
            C = Labelled(C, (model.axes[2], model.axes[1])).like(name, (axes[2], None)).values
            order = labels.row_order(name, model.axes[0], axes[0], "X") if axes[0] else None
            if order is not None:
                A, profiles = labels.take(A, order, 0), [profiles[k] for k in order]
    else:
        weights, (A, B, C), projections = model
        A, profiles = A * weights, [P @ B for P in projections]
    parts = [A, B, C, *profiles]
    shape, names = shape or [len(part) for part in parts], ["A", "B", "C"]
    names += [f"profiles[{k}]" for k in range(len(profiles))]
    triples = zip(names, parts, shape, strict=False)  # A is refused first if the counts differ
    return [arrays.matrix(f"{name}'s {own}", part, (n, shape[1])) for own, part, n in triples]
