"""The best W for given components H, and how far W H then is from X, under each loss."""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

from chitorch import api
from chitorch.estimators import bridge
from chitorch.options import LossName
from chitorch.result import Matrix


def coefficients(X: Any, H: Matrix, loss: LossName, l1: float, l2: float) -> Matrix:
    """W, in which each row is the minimum for that row of X, whatever rows come with it."""
    H, W = H.astype(float), np.zeros((X.shape[0], len(H)), X.dtype)
    if (alive := H.any(1)).any():
        H = H[alive]
        W[:, alive] = _exact(X, H, l1, l2) if loss == "squared" else _newton(X, H, loss, l1, l2)
    return W


def distance(X: Any, W: Matrix, H: Matrix, loss: LossName) -> float:
    """The root of twice the β-divergence, which for least squares is ‖X − W H‖."""
    W, H = W.astype(float), H.astype(float)
    twice = _squares(X, W, H) if loss == "squared" else 2 * _divergence(X, W, H, loss)
    return float(np.sqrt(max(twice, 0)))


def _exact(X: Any, H: Matrix, l1: float, l2: float) -> Matrix:
    values, vectors = np.linalg.eigh(H @ H.T + l2 * np.eye(len(H)))
    roots = np.sqrt(values.clip(min=1e-14 * values[-1]))
    root, targets = roots[:, None] * vectors.T, (X @ H.T - l1 / 2) @ (vectors / roots)
    rows = [scipy.optimize.nnls(root, target, maxiter=50 * len(H))[0] for target in targets]
    return np.array(rows)


def _newton(X: Any, H: Matrix, loss: LossName, l1: float, l2: float) -> Matrix:
    """To the last digit of f, from a start that only the row itself decides.

    A count in a feature that no component has is equally unlikely for every W, so it is left out.
    """
    known = H.any(0)
    X, H = X[:, known].astype(float), H[:, known]
    totals = np.asarray(X.sum(1)).ravel()
    W = np.outer(totals, 1 / H.sum(1)) / len(H)
    if (rows := totals > 0).any():
        W[rows] = bridge.fit(
            api.nmf,
            X[rows],
            len(H),
            loss=loss,
            fixed={1: H.T},
            init=[W[rows], H.T],
            l1=[l1, 0],
            l2=[l2, 0],
            n_init=1,
            tol=0,
            random_state=0,
            device="cpu",
            progress=False,
        ).factors[0]
    return W


def _squares(X: Any, W: Matrix, H: Matrix) -> float:
    if not scipy.sparse.issparse(X):
        return float(np.square(X - W @ H).sum())
    X = X.astype(float)
    return float(X.multiply(X).sum() - 2 * np.vdot(X @ H.T, W) + np.vdot(W.T @ W, H @ H.T))


def _divergence(X: Any, W: Matrix, H: Matrix, loss: LossName) -> float:
    if loss == "itakura-saito":
        return float(scipy.special.kl_div(1, X / (W @ H)).sum())
    if not scipy.sparse.issparse(X):
        return float(scipy.special.kl_div(X, W @ H).sum())
    X = X.astype(float).tocoo()
    X.sum_duplicates()
    model = sum(w[X.row] * h[X.col] for w, h in zip(W.T, H, strict=True))
    return float(scipy.special.kl_div(X.data, model).sum() + W.sum(0) @ H.sum(1) - np.sum(model))
