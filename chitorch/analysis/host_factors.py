"""Reading a CP model in any accepted form as float64 NumPy factors."""

from typing import Any

import numpy as np

from chitorch.api import arrays
from chitorch.api.factors import Layout, is_factor_list, labelled_factors
from chitorch.api.labels import Axes, Labelled, is_default
from chitorch.result import Matrix, Result, Run

_FORMS = "a Result, a CPTensor, which is (weights, factors), or a list of [n, rank] factors"


def factors_of(
    name: str, model: object, axes: Axes | None = None, owner: str = "X"
) -> list[Matrix]:
    """Return a model's `[n, rank]` factors, with any weights multiplied into the first.

    Labelled rows are put in the order of `axes`. In errors, `name` is the model's argument and
    `owner` is the one that `axes` came from.
    """
    weights, given = _parts(name, model)
    factors = [_host(name, factor.values) for factor in given]
    if {factor.ndim for factor in factors} != {2} or len({f.shape[1] for f in factors}) != 1:
        raise TypeError(f"{name} must be {_FORMS}")
    if isinstance(model, Result | Run):
        weights, factors = split_weights(factors)
    if weights is not None:
        columns = (own.axes[1] for own in given if own.axes and not is_default(own.axes[1]))
        layout = Layout((), None, next(columns, None))
        weights = layout.aligned_weights(f"{name}'s weights", weights)
        factors[0] = factors[0] * _host(name, weights)
    layout = Layout((), axes if axes and len(axes) == len(given) else None, owner=owner)
    pairs = zip(factors, given, strict=True)
    return layout.aligned_model(name, [Labelled(values, own.axes) for values, own in pairs])[0]


def axes_of(name: str, model: object) -> Axes:
    """Return the labels of the rows of each factor."""
    return [factor.axes[0] if factor.axes else None for factor in _parts(name, model)[1]]


def _parts(name: str, model: Any) -> tuple[object, list[Labelled]]:
    """Return a model's weights, or None, and its factors with their labels."""
    if isinstance(model, Result | Run):
        if model.factors is None and not getattr(model, "move", None):
            raise TypeError(f"{name} is from least_squares, and has no factors")
        return None, labelled_factors(model)
    try:
        weights, factors = (None, model) if is_factor_list(model) else model
        return weights, [Labelled.of(name, factor) for factor in factors]
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be {_FORMS}: {error}") from error


def split_weights(factors: list[Matrix]) -> tuple[Matrix, list[Matrix]]:
    """Return the components' norms, and the factors with unit columns. Zero columns stay zero."""
    norms = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
    return norms.prod(0), [f / np.where(n > 0, n, 1) for f, n in zip(factors, norms, strict=True)]


def _host(name: str, value: Any) -> Matrix:
    return arrays.matrix(name, value, tuple(np.shape(value)))
