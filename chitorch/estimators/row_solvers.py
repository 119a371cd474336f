"""The compiled updates of one factor, for NumPy arrays in float64.

Each row has its own problem and its own test of convergence, so it does not depend on the others.
"""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import torch

from chitorch import kernels
from chitorch.kernels import Block, Method
from chitorch.kernels.interface.entries import PADDING, Entries
from chitorch.kernels.interface.momentum import initial_momentum
from chitorch.losses import Entrywise
from chitorch.result import Matrix

_CPU = torch.device("cpu")
_ROUNDING = 1e-14
_SINGULAR = 1e-8  # the ratio of a Gram matrix's extreme eigenvalues
_CALLS, _ROUNDS = 4, 4  # the most calls of the kernel for a row, and the rounds in each
_LAST_STEP = 1e-8  # of Newton's method, relative to each coefficient


def active_set(gram: Matrix, rhs: Matrix, start: Matrix, rounds: int) -> Matrix:
    """Move each row w of `start` toward the w ≥ 0 that minimises w·gram·w − 2·rhs·w.

    A round is a pass of coordinate descent, and an exact step in the nonzero coefficients.
    """
    block = _block(start.T, slice(None), rounds)
    block.grams[0, 0], block.rhs = torch.from_numpy(gram), torch.from_numpy(rhs.T[None].copy())
    kernels.backend(_CPU).update(block, initial_momentum(1, _CPU), block.point.new_zeros(1))
    return block.factor[0].numpy().T


def nnls(gram: Matrix, rhs: Matrix) -> Matrix:
    """Return the minimum of `active_set`'s problem, to rounding.

    The kernel zigzags where components are nearly dependent, so the rows that it does not finish
    go to Lawson and Hanson's method. All do if the minimum may not be unique.
    """
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    gram, rhs = gram / np.outer(lengths, lengths), rhs / lengths
    np.fill_diagonal(gram, 1)  # which keeps a dead component's coefficient at zero
    values, vectors = np.linalg.eigh(gram)
    W, going = np.zeros_like(rhs), np.arange(len(rhs))
    for _ in range(_CALLS if values[0] > _SINGULAR * values[-1] else 0):
        W[going] = new = active_set(gram, rhs[going], W[going], _ROUNDS)
        pull = new @ gram
        slope = pull - rhs[going]
        excess = np.where(new > 0, abs(slope), -slope) - _ROUNDING * (pull + abs(rhs[going]))
        if not len(going := going[(excess > 0).any(1)]):
            break
    roots = np.sqrt(values.clip(min=_ROUNDING * values[-1]))
    root = roots[:, None] * vectors.T
    targets = rhs[going] @ vectors
    targets[abs(targets) < _ROUNDING / 10 * abs(targets[:, -1:])] = 0  # noise would break ties
    for row, target in zip(going, targets / roots, strict=True):
        W[row] = scipy.optimize.nnls(root, target, maxiter=50 * len(gram))[0]
    return W / lengths


def newton(
    X: Any, start: Matrix, H: Matrix, loss: Entrywise, l1: float, l2: float, steps: int
) -> Matrix:
    """Make projected Newton steps on each row of W, from `start`, until it stops moving."""
    X, W, going = scipy.sparse.csr_array(X), start.copy(), np.arange(len(start))
    sizes, entries = H.sum(1), None
    for _ in range(steps):
        old, entries = W[going], entries or _entries(X[going], loss)
        block = _block(np.hstack([H, old.T]), entries.rows)
        block.penalty[0, 0], block.penalty[0, 1] = l1, l2
        momentum, change = initial_momentum(1, _CPU), block.point.new_zeros(1)
        kernels.backend(_CPU).newton_update(block, entries, loss.terms, momentum, change)
        W[going] = new = block.factor[0].numpy().T
        excess = (abs(new - old) - _LAST_STEP * new) * sizes
        moving = excess.max(1) > _ROUNDING * (new @ sizes)
        if not moving.any():
            break
        if not moving.all():
            going, entries = going[moving], None
    return W


def entrywise_total(X: Any, W: Matrix, H: Matrix, loss: Entrywise) -> float:
    """Return the loss between X and W H."""
    point = torch.from_numpy(np.hstack([H, W.T])[None].copy())
    entries = _entries(scipy.sparse.csr_array(X), loss)
    return float(kernels.backend(_CPU).total(entries, loss.terms, point))


def _block(point: Matrix, rows: slice, rounds: int = 0) -> Block:
    """Return the problem of these columns of a `[rank, total]` point, with zeros for its terms."""
    tensor, rank = torch.from_numpy(point[None].copy()), len(point)
    return Block(
        point=tensor,
        rows=rows,
        grams=tensor.new_zeros(1, 2, rank, rank),
        mode=1,
        rhs=tensor[:, :, rows],
        penalty=tensor.new_zeros(1, 2, rank),
        spare=torch.zeros_like(tensor),
        nonnegative=True,
        method=Method.ACTIVE,
        passes=rounds + 1,
    )


def _entries(X: Any, loss: Entrywise) -> Entries:
    """Return a CSR matrix as the kernels take it, for a point that holds H and then Wᵀ."""
    (n, m), starts = X.shape, torch.from_numpy(X.indptr.astype(np.int64))
    places, values = (torch.from_numpy(np.pad(a, (0, PADDING))[None]) for a in (X.indices, X.data))
    parts = slice(m, m + n), (slice(0, m),)
    return Entries(*parts, starts, places, values, None, False, loss.linear_at_zero)
