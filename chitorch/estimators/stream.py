"""Online NMF: components that are learnt from one batch of rows after another.

The rows seen so far are summed up in a bound on their loss, a function of H whose minimum is the
present H. It is quadratic for least squares (Mairal et al. 2010), and otherwise it is the bound
behind the multiplicative updates (Lefèvre, Bach and Févotte 2011).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from sklearn.utils.extmath import row_norms

from chitorch.estimators.coefficients import coefficients, misfit, newton_coefficients
from chitorch.estimators.neighbours import dense
from chitorch.estimators.row_solvers import active_set
from chitorch.losses import Entrywise, Loss
from chitorch.result import Matrix

_FADING = 2  # the first t of n rows have (t/n) to this power of the weight
_ROUNDS = 3  # of the active-set method, for W
_NEWTON_STEPS = 3, 1, 1  # for W, before each multiplicative update of H
_SMOOTHING = 1e-2  # the share of the batch's mean row in a component, for multiplicative updates
_SURPRISE = 1.25  # a batch that fits so many times worse than the past may hold a new component


class Objective(NamedTuple):
    """The loss of one row, with its penalties. `l1` and `l2` are each for W and for H."""

    loss: Loss
    l1: list[float]
    l2: list[float]

    def penalty(self, W: Matrix, H: Matrix) -> float:
        """Return the penalties for each row of W."""
        on_W = (self.l1[0] * W.sum() + self.l2[0] * np.vdot(W, W)) / len(W)
        return float(on_W + self.l1[1] * H.sum() + self.l2[1] * np.vdot(H, H))


@dataclass(frozen=True)
class Past:
    """Fading means over the rows seen so far. With H, they determine the bound on their loss.

    Attributes:
        loss: the name of the loss.
        misfit: the mean of the loss.
        gram: the mean of w wᵀ.
        usage: the mean of w, `[rank, 1]`. For Itakura–Saito, that of w / (w H), `[rank, features]`.
    """

    loss: str
    rows: int
    misfit: float
    gram: Matrix
    usage: Matrix

    @staticmethod
    def of(W: Matrix, H: Matrix, loss: Loss, total: float) -> "Past":
        """Return the means for rows that W H fits with this total loss."""
        usage = W.sum(0, dtype=float)[:, None]
        if loss.degree == 0:
            parts = np.array_split(W, 1 + len(W) * H.shape[1] // 2**20)
            usage = sum(w.T @ _ratio(1, w @ H) for w in parts)
        n = len(W)
        return Past(loss.name, n, total / n, (W.T @ W).astype(float) / n, usage / n)

    def share_of(self, rows: int) -> float:
        """Return the weight that so many new rows get in the means.

        A multiplicative update takes short steps, so in a long stream its past fades faster.
        """
        growth = 1 + self.rows / rows
        power = _FADING if self.loss == "squared" else max(_FADING, np.log2(growth))
        return float(1 - (1 - 1 / growth) ** power)

    def then(self, batch: "Past") -> "Past":
        """Return the means over these rows and a later batch."""
        share = self.share_of(batch.rows)
        means = {
            name: (1 - share) * getattr(self, name) + share * getattr(batch, name)
            for name in ("misfit", "gram", "usage")
        }
        return Past(self.loss, self.rows + batch.rows, **means)

    def mixed(self, mixing: Matrix) -> "Past":
        """Return the means for the coefficients `mixing @ w` in the place of w."""
        return replace(self, gram=mixing @ self.gram @ mixing.T, usage=mixing @ self.usage)


class Step(NamedTuple):
    """The factors after a batch, the means that now include it, and its own loss."""

    W: Matrix
    H: Matrix
    past: Past
    misfit: float


def learn(X: Any, H: Matrix, past: Past, objective: Objective) -> Step:
    """Update the components with a batch, which may take over those that the past needs least."""
    n, share = X.shape[0], past.share_of(X.shape[0])
    step, taken = _absorb(X, H, past, objective), np.zeros(len(H), bool)
    for _ in range(min(len(H), n) if past.rows else 0):
        if step.H.any(1).all() and step.misfit <= _SURPRISE * past.misfit * n:
            break
        spare, mixing, cost = _least_needed(H, past, objective.loss, taken)
        H, past = H.copy(), past.mixed(mixing)
        H[spare] = _unexplained(X, step)
        trial = _absorb(X, H, past, objective)
        old, new = (s.misfit / n + objective.penalty(s.W, s.H) for s in (step, trial))
        if share * (old - new) <= (1 - share) * cost:
            break
        step, taken[spare] = trial, True
        H[taken] = step.H[taken]
    return _rescaled(step, objective)


def _absorb(X: Any, H: Matrix, past: Past, objective: Objective) -> Step:
    """Fit the batch's W, and then the H that suits both the batch and the past."""
    loss = objective.loss
    update = _multiplicative if isinstance(loss, Entrywise) else _least_squares
    W, H = update(X, H, past, objective)
    total = misfit(X, W, H, loss)
    return Step(W, H, past.then(Past.of(W, H, loss, total)), total)


def _least_squares(X: Any, H: Matrix, past: Past, objective: Objective) -> tuple[Matrix, Matrix]:
    """Return W and the new H. The past's mean of w xᵀ is the one for which the old H is best."""
    (loss, l1, l2), n, share = objective, X.shape[0], past.share_of(X.shape[0])
    ridge, start = np.eye(len(H)), np.zeros((n, len(H)))
    W = active_set(H @ H.T + l2[0] * ridge, X @ H.T - l1[0] / 2, start, _ROUNDS)
    earlier = (past.gram + l2[1] * ridge) @ H + l1[1] / 2 * (H > 0)
    rhs = (1 - share) * earlier + share / n * (W.T @ X) - l1[1] / 2
    gram = past.then(Past.of(W, H, loss, 0)).gram + l2[1] * ridge
    return W, active_set(gram, rhs.T, H.T, rounds=1).T


def _multiplicative(X: Any, H: Matrix, past: Past, objective: Objective) -> tuple[Matrix, Matrix]:
    """Return W and the new H, by turns of Newton steps for W and a multiplicative update of H."""
    (loss, l1, l2), n, share = objective, X.shape[0], past.share_of(X.shape[0])
    X, power = scipy.sparse.csr_array(X), 2 - loss.degree
    earlier = H**power * (past.usage + l1[1] + 2 * l2[1] * H)
    H = H + _SMOOTHING * np.outer(H.sum(1), _ratio(X.sum(0), X.data.sum()))  # or zeros would stick
    W: Any = None
    for steps in _NEWTON_STEPS:
        W = newton_coefficients(X, H, cast(Entrywise, loss), l1[0], l2[0], W, steps)
        target = (1 - share) * earlier + share / n * H**power * _weighted_ratios(X, W, H, power)
        H = _root(target, past.then(Past.of(W, H, loss, 0)).usage + l1[1], 2 * l2[1], power)
    return W, H


def _weighted_ratios(X: Any, W: Matrix, H: Matrix, power: float) -> Matrix:
    """Return Wᵀ (X / (W H)^power) for a CSR matrix X."""
    lengths, columns = np.diff(X.indptr), X.indices.astype(np.intp)
    model = sum(w.repeat(lengths) * h[columns] for w, h in zip(W.T, H, strict=True))
    ratios = _ratio(X.data, model**power)
    return W.T @ scipy.sparse.csr_array((ratios, X.indices, X.indptr), X.shape)


def _root(target: Matrix, a: Matrix, b: float, power: float) -> Matrix:
    """Solve h^power · (a + b·h) = target for each h ≥ 0, by Newton's method from above."""
    h = _ratio(target, a) ** (1 / power)
    if b:
        h = np.minimum(h, (target / b) ** (1 / (power + 1)))
        for _ in range(4):
            slope = h ** (power - 1) * (power * a + (power + 1) * b * h)
            h -= _ratio(h**power * (a + b * h) - target, slope)
    return h


def _least_needed(
    H: Matrix, past: Past, loss: Loss, taken: NDArray[np.bool_]
) -> tuple[int, Matrix, float]:
    """Find the component, not yet `taken`, that the others replace best in the past rows.

    Return its index, the matrix that hands its coefficients to the others, and the loss's rise.
    """
    lengths, squares = np.linalg.norm(H, axis=1), past.gram.diagonal()
    unit, mixing = _ratio(H, lengths[:, None]), np.eye(len(H))
    inverse = np.linalg.inv(unit @ unit.T + 1e-9 * mixing)
    spare = int(np.where(taken, np.inf, squares * lengths**2 / inverse.diagonal()).argmin())
    row, others = H[[spare]], H * (1 - mixing[spare])[:, None]
    if isinstance(loss, Entrywise):
        others += _SMOOTHING * np.outer(others.sum(1), _ratio(row, row.sum()))
    mixing[:, spare] = shares = coefficients(row, others, loss, 0, 0)
    weight = squares[spare]  # the loss grows with the coefficient to the power of its degree
    if isinstance(loss, Entrywise):
        weight = np.mean(past.usage[spare] * row ** (1 - loss.degree))
    return spare, mixing, weight * misfit(row, shares, others, loss)


def _unexplained(X: Any, step: Step) -> Matrix:
    """Return a new component: what the row that fits worst has beyond its model."""
    W, H = step.W, step.H
    errors = row_norms(X, squared=True) + (W * (W @ (H @ H.T) - 2 * (X @ H.T))).sum(1)
    worst = [errors.argmax()]
    excess = (dense(X[worst]) - W[worst] @ H)[0].clip(min=0)
    longest = np.linalg.norm(H, axis=1).max() or np.linalg.norm(excess) ** 0.5
    return longest * _ratio(excess, np.linalg.norm(excess))


def _rescaled(step: Step, objective: Objective) -> Step:
    """If only one factor has a penalty, give the other's components unit length, as `fit` does."""
    on_W, on_H = np.add(objective.l1, objective.l2) > 0
    if on_W == on_H:
        return step
    W, H, past, total = step
    lengths_in_W = np.sqrt(past.rows * past.gram.diagonal())
    scales = np.linalg.norm(H, axis=1) if on_W else _ratio(1, lengths_in_W)
    return Step(W * scales, _ratio(H, scales[:, None]), past.mixed(np.diag(scales)), total)


def _ratio(above: Any, below: Any) -> Matrix:
    """Return above / below, and zero where `below` is zero."""
    return above / np.where(below > 0, below, np.inf)
