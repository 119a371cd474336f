"""The coefficients W for fixed components H, and the reconstruction error of W H."""

from typing import Any

import numpy as np
import scipy.sparse

from chitorch.api import arrays
from chitorch.data import Data, Dense, Sparse
from chitorch.data.dense import as_tensor
from chitorch.estimators import row_solvers
from chitorch.estimators.blocks import float_type, row_blocks
from chitorch.losses import Entrywise, Loss
from chitorch.result import Matrix

_MOST_STEPS = 1000  # of Newton's method
_CANCELLED = 1e-5  # of ‖X‖²: a smaller difference of sums has lost too many digits


def coefficients(
    X: Any, H: Matrix, loss: Loss, l1: float, l2: float, start: Matrix | None = None
) -> Matrix:
    """Return the nonnegative W that minimises the penalised loss between X and W H.

    X is dense or CSR. Each row of W depends on its own rows of X and `start` alone. Least squares
    needs no start, and ignores it.
    """
    W = np.zeros((X.shape[0], len(H)), float_type(X))
    H = H.astype(float)
    gram = H @ H.T + l2 * np.eye(len(H))
    for rows, block in row_blocks(X):
        if isinstance(loss, Entrywise):
            first = None if start is None else start[rows].astype(float)
            W[rows] = newton_coefficients(block, H, loss, l1, l2, first, _MOST_STEPS)
        else:
            W[rows] = row_solvers.nnls(gram, block @ H.T - l1 / 2) * H.any(1)
    return W


def newton_coefficients(
    X: Any, H: Matrix, loss: Entrywise, l1: float, l2: float, start: Matrix | None, steps: int
) -> Matrix:
    """Return W for one block after Newton steps from `start`, or from equal shares of each row.

    A count in a feature that no component has is equally unlikely for every W, so it is left out.
    """
    if not (known := H.any(0)).any():
        return np.zeros((X.shape[0], len(H)))
    if not known.all():
        X, H = X[:, known], H[:, known]
    totals, sizes = X.sum(1), H.sum(1)
    if start is None:
        start = np.outer(totals, 1 / np.where(sizes > 0, sizes, np.inf)) / len(H)
    return row_solvers.newton(X, start * (totals > 0)[:, None], H, loss, l1, l2, steps)


def distance(X: Any, W: Matrix, H: Matrix, loss: Loss) -> float:
    """Return the root of twice the β-divergence: ‖X − W H‖ for least squares.

    A β-divergence is the loss scaled to a curvature of 1.
    """
    H, blocks = H.astype(float), row_blocks(X)
    total = sum(misfit(block, W[rows].astype(float), H, loss) for rows, block in blocks)
    return float(np.sqrt(max(2 * total / loss.curvature, 0)))


def misfit(X: Any, W: Matrix, H: Matrix, loss: Loss) -> float:
    """Return the loss between one block and W H."""
    if isinstance(loss, Entrywise):
        return row_solvers.entrywise_total(X, W, H, loss)
    sparse = scipy.sparse.issparse(X)
    norm2 = np.square(X.data if sparse else X).sum()
    if (total := norm2 + np.vdot(W, W @ (H @ H.T) - 2 * (X @ H.T))) > _CANCELLED * norm2:
        return float(total)
    data: Data = Sparse(X.shape, *arrays.coordinates("X", X)) if sparse else Dense(as_tensor(X))
    return float(loss.total(data, [as_tensor(factor)[None] for factor in (W.T, H)]))
