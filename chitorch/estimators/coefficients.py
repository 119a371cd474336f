"""The coefficients W for fixed components H, and the reconstruction error of W H."""

from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

from chitorch import api
from chitorch.api import arrays
from chitorch.data import Data, Dense, Sparse
from chitorch.estimators import conventions
from chitorch.losses import Entrywise, Loss
from chitorch.result import Matrix


def coefficients(X: Any, H: Matrix, loss: Loss, l1: float, l2: float) -> Matrix:
    """Return the nonnegative W that minimises the penalised loss between X and W H.

    Each row of W depends on its own row of X alone.
    """
    H, W = H.astype(float), np.zeros((X.shape[0], len(H)), X.dtype)
    if (alive := H.any(1)).any():
        solve = partial(_newton, loss) if isinstance(loss, Entrywise) else _nnls
        W[:, alive] = solve(X, H[alive], l1, l2)
    return W


def distance(X: Any, W: Matrix, H: Matrix, loss: Loss) -> float:
    """Return the root of twice the β-divergence: ‖X − W H‖ for least squares.

    A β-divergence is the loss scaled to a curvature of 1.
    """
    if scipy.sparse.issparse(X):
        data: Data = Sparse(X.shape, *arrays.coordinates("X", X.astype(float)))
    else:
        data = Dense(arrays.dense("X", X).double())
    total = loss.total(data, [arrays.dense("X", factor).double()[None] for factor in (W.T, H)])
    return float(np.sqrt(max(2 * float(total) / loss.curvature, 0)))


def _nnls(X: Any, H: Matrix, l1: float, l2: float) -> Matrix:
    """Solve each row exactly by nonnegative least squares (Lawson and Hanson 1974).

    A square root of the Gram matrix reduces each problem to rank × rank.
    """
    values, vectors = np.linalg.eigh(H @ H.T + l2 * np.eye(len(H)))
    roots = np.sqrt(values.clip(min=1e-14 * values[-1]))
    root, targets = roots[:, None] * vectors.T, (X @ H.T - l1 / 2) @ (vectors / roots)
    rows = [scipy.optimize.nnls(root, target, maxiter=50 * len(H))[0] for target in targets]
    return np.array(rows)


def _newton(loss: Loss, X: Any, H: Matrix, l1: float, l2: float) -> Matrix:
    """Solve for W by `nmf` with H fixed, until the objective stops changing.

    Each row's start depends on that row alone. A count in a feature that no component has is
    equally unlikely for every W, so it is left out.
    """
    known = H.any(0)
    X, H = X[:, known].astype(float), H[:, known]
    totals = np.asarray(X.sum(1)).ravel()
    W = np.outer(totals, 1 / H.sum(1)) / len(H)
    if (rows := totals > 0).any():
        options: dict[str, Any] = {"loss": loss.name, "l1": [l1, 0], "l2": [l2, 0], "tol": 0}
        options |= {"n_init": 1, "random_state": 0, "device": "cpu", "progress": False}
        start = [W[rows], H.T]
        result = conventions.fit(api.nmf, X[rows], len(H), fixed={1: H.T}, init=start, **options)
        W[rows] = result.factors[0]
    return W
