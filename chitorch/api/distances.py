"""Telling a matrix of distances from one of affinities, by its values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data import Data, Dense
from chitorch.data.masked import Masked, values_and_weights
from chitorch.errors import warn

_FEWEST, _MOST = 8, 120  # how many samples are looked at
_ROUNDING = 1e-6  # relative to the largest entry
_BROKEN_TRIANGLES = 0.002  # the share allowed, since not every dissimilarity is a metric


def warn_if_distances(data: Data) -> None:
    """Warn if the matrix that `symnmf` was given holds distances."""
    if isinstance(data, Dense | Masked) and are_distances(*values_and_weights(data)):
        warn(
            "M looks like distances, which are small for like samples, but symnmf needs "
            "similarities: pass exp(−(M / σ)²), or chitorch.similarity of the points",
            UserWarning,
        )


def are_distances(matrix: Any, weights: Tensor | None = None) -> bool:
    """Return whether a square array, tensor or CSR matrix holds distances or their squares.

    Affinities may have a zero diagonal too, and those of a wide kernel even obey the triangle
    inequality, so the spectrum must agree. A matrix of two values is taken as a graph's adjacency.
    """
    n = matrix.shape[0]
    some = np.random.default_rng(0).choice(n, min(n, _MOST), replace=False)
    part = matrix[some[:, None], some]
    part = part.cpu().double().numpy() if isinstance(part, Tensor) else part
    part = part if isinstance(part, np.ndarray) else part.toarray()
    if weights is not None:  # a gap gets the mean, or on the diagonal a zero
        seen = weights[some[:, None], some].cpu().numpy() > 0
        part = np.where(seen, part, part[seen].sum() / max(seen.sum(), 1) * (1 - np.eye(len(some))))
    if n < _FEWEST or not part.max() > 0:
        return False
    part = part / part.max()
    if max(part.diagonal().max(), -part.min()) > _ROUNDING or len(np.unique(part)) <= 2:
        return False
    part = (part + part.T).clip(min=0) / 2
    return _separates_like_rows(part) and _obeys_triangles(np.sqrt(part))


def _obeys_triangles(lengths: NDArray[np.float64]) -> bool:
    """Return whether nearly every detour through a third sample is no shorter than the way."""
    slack = _ROUNDING**0.5
    broken = sum(np.count_nonzero(lengths > row[:, None] + row + slack) for row in lengths)
    return bool(broken <= _BROKEN_TRIANGLES * len(lengths) ** 3)


def _separates_like_rows(matrix: NDArray[np.float64]) -> bool:
    """Return whether samples with like rows have small entries between them, not large ones.

    Once the rows' and columns' means are removed, the largest eigenvalues of distances are negative
    (Schoenberg 1935), and those of affinities positive. U-centring (Székely and Rizzo 2014) keeps
    the diagonal out of this. The margin is for noise, whose two ends differ by about n^(−2/3).
    """
    n, sums = len(matrix), matrix.sum(1)
    centred = matrix - (sums[:, None] + sums) / (n - 2) + sums.sum() / ((n - 1) * (n - 2))
    np.fill_diagonal(centred, 0)
    values = np.linalg.eigvalsh(centred)
    return bool(-values[0] > (1 + 8 * n ** (-2 / 3)) * values[-1] + _ROUNDING)
