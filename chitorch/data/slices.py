"""Matrices of any heights with the same columns, stacked into one matrix."""

from collections.abc import Sequence

import torch
from torch import Tensor

from chitorch.data.dense import Dense
from chitorch.data.sparse import Sparse

_SPARSE_COST = 4  # of a stored entry, against an entry of a dense matrix
_CANCELS = 1e-4  # of ‖X‖²: a smaller error loses too many digits as a difference


def stacked(slices: Sequence[Tensor], least: int, compress: bool) -> Dense | Sparse:
    """Return the slices one below the other, each padded with zeros to one height.

    Args:
        slices: float64 matrices on the host, dense or in coalesced COO form.
        least: the lowest height that they may be given.
        compress: whether a tall slice X may be replaced by a square one with the same XᵀX.
    """
    width, height = slices[0].shape[1], max(map(len, slices))
    dense_height = max(min(height, width), least) if compress else height
    stored = sum(len(X.values()) if X.is_sparse else X.numel() for X in slices)
    sparse_is_cheaper = _SPARSE_COST * stored < len(slices) * dense_height * width
    if sparse_is_cheaper and any(X.is_sparse for X in slices):
        parts = [X if X.is_sparse else X.to_sparse() for X in slices]
        step = torch.tensor([[height], [0]], device="cpu")
        indices = [X.indices() + k * step for k, X in enumerate(parts)]
        values = torch.cat([X.values() for X in parts])
        if not values.isnan().any():
            return Sparse((len(slices) * height, width), torch.cat(indices, 1), values)
    array = torch.zeros(len(slices), dense_height, width, dtype=torch.float64, device="cpu")
    for place, X in zip(array, slices, strict=True):
        rows = _square(X) if len(X) > dense_height else X.to_dense()
        place[: len(rows)] = rows
    return Dense(array.flatten(0, 1))


def _square(X: Tensor) -> Tensor:
    """Return a square matrix R with RᵀR = XᵀX."""
    if not X.is_sparse:
        return torch.linalg.qr(X, mode="r").R
    from scipy.sparse import csr_array

    rows = csr_array((X.values().numpy(), tuple(X.indices().numpy())), X.shape)
    values, vectors = torch.linalg.eigh(torch.from_numpy((rows.T @ rows).toarray()))
    return (vectors * values.clamp(min=0).sqrt()).T


def squared_error(X: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return ‖X − leftᵀ·right‖² where X is not NaN, for `[runs, rank, n]` factors."""
    if X.is_sparse:
        norm2, products = X.values().square().sum(), (X @ right.flatten(0, 1).T).T
        model = ((left @ left.mT) * (right @ right.mT)).sum((1, 2))
        errors = norm2 - 2 * (products.reshape(left.shape) * left).sum((1, 2)) + model
        if (errors > _CANCELS * (norm2 + model)).all():
            return errors
        return Sparse(X.shape, X.indices(), X.values()).residual([left, right])
    pairs = zip(left, right, strict=True)
    seen = ~X.isnan()
    return torch.stack([(X - a.T @ b).where(seen, 0).square().sum() for a, b in pairs])
