"""Any CP model as float64 factors on the host."""

from typing import Any

import numpy as np

from chitorch.api import arrays
from chitorch.problems.cp import Matrix
from chitorch.result import Result, Run


def factors_of(name: str, model: Any) -> list[Matrix]:
    """The factors, the first of which carries any weights."""
    if isinstance(model, Result | Run):
        if model.factors is None:
            raise TypeError(f"{name} is from least_squares, and has no factors")
        factors = [_host(name, factor) for factor in model.factors]
        weights, factors = split_weights(factors)
    else:
        try:
            weights, factors = model
            factors = [_host(name, factor) for factor in factors]
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a Result or a CPTensor: {error}") from error
        if {factor.ndim for factor in factors} != {2} or len({f.shape[1] for f in factors}) != 1:
            raise TypeError(f"{name} must be a Result or a CPTensor, which is (weights, factors)")
    return factors if weights is None else [factors[0] * _host(name, weights), *factors[1:]]


def split_weights(factors: list[Matrix]) -> tuple[Matrix, list[Matrix]]:
    """The components' norms, and the factors with unit columns. A zero column stays zero."""
    norms = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
    return norms.prod(0), [f / np.where(n > 0, n, 1) for f, n in zip(factors, norms, strict=True)]


def _host(name: str, value: Any) -> Matrix:
    return arrays.matrix(name, value, tuple(np.shape(value)))
