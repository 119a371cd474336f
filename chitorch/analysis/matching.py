"""Matching the components of replicates to those of one fit, in order, sign and scale."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from chitorch.analysis.host_factors import split_weights
from chitorch.result import Matrix


def congruence(one: Sequence[Matrix], other: Sequence[Matrix], modes: Sequence[int]) -> Matrix:
    """Return the congruence of each pair of components of two models, `[rank, rank]`.

    It is the product over `modes` of the absolute cosines between their columns (Tucker 1951).
    """
    left, right = (split_weights([model[mode] for mode in modes])[1] for model in (one, other))
    # einsum and not BLAS, whose threads would spin on the cores that torch is about to use.
    cosines = [np.einsum("is,it->st", a, b) for a, b in zip(left, right, strict=True)]
    return np.abs(np.prod(cosines, axis=0)).clip(max=1)


def matched(
    factors: Sequence[Matrix],
    like: Sequence[Matrix],
    modes: Sequence[int],
    kinds: NDArray[np.intp] | None = None,
) -> list[Matrix]:
    """Return `factors` with the components in the order that best matches `like` in `modes`.

    If `kinds` are given, only components of the same kind trade places.
    """
    from scipy.optimize import linear_sum_assignment

    scores = congruence(like, factors, modes)
    if kinds is not None:
        scores[kinds != kinds[:, None]] = -np.inf
    order = linear_sum_assignment(scores, maximize=True)[1]
    return [factor[:, order] for factor in factors]


def rescaled(
    factors: Sequence[Matrix], like: Sequence[Matrix], carrier: int, held: Sequence[int]
) -> list[Matrix]:
    """Return the same model with the signs and column norms of `like`.

    The mode `carrier` absorbs the changes. The first `held[mode]` columns are fixed, and stay.
    """
    factors = [factor.astype(float) for factor in factors]
    for mode, (factor, model) in enumerate(zip(factors, like, strict=True)):
        if mode != carrier:
            own, wanted = np.linalg.norm(factor, axis=0), np.linalg.norm(model, axis=0)
            scale = np.divide(wanted, own, out=np.ones_like(own), where=own * wanted > 0)
            scale *= np.where((factor * model).sum(0) < 0, -1, 1)
            scale[: max(held[mode], held[carrier])] = 1
            factor *= scale
            factors[carrier] /= scale
    return factors
