"""The products, the transpose and the squared residual of a sparse tensor, in plain torch."""

import warnings
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from chitorch.kernels.interface.block import Call
from chitorch.kernels.interface.csr import CSR
from chitorch.kernels.interface.entries import PADDING
from chitorch.kernels.interface.pair import Pair
from chitorch.kernels.reference.compensated import chunk_length, product

_CHUNK = 2**25  # entries of the largest temporary


def sparse_mttkrp(
    indices: Tensor, values: Tensor, factors: Sequence[Tensor], mode: int, out: Tensor
) -> None:
    """See `Backend.sparse_mttkrp`."""
    out.zero_()
    step = max(1, _CHUNK // len(out))
    for first in range(0, len(values), step):
        at, terms = indices[:, first : first + step], values[first : first + step]
        for other, factor in enumerate(factors):
            if other != mode:
                terms = terms * factor.index_select(1, at[other])
        out.index_add_(1, at[mode], terms)


def plan_sparse_product(
    matrix: CSR, factors: Sequence[Tensor], mode: int, out: Tensor, scale: float
) -> Call:
    """See `Backend.plan_sparse_product`. On CUDA, torch's CSR product is cuSPARSE.

    Xᵀ is sorted into rows too, since a product with a transposed matrix adds in no fixed order.
    """
    _silence_beta_warning()
    indices, other = [matrix.rows(), matrix.places[0].long()], factors[1 - mode]
    values, shape = (matrix.values.double() * scale).to(out.dtype), (out.shape[1], other.shape[1])
    listed = torch.stack(indices[::-1] if mode else indices)
    rows = torch.sparse_coo_tensor(listed, values, shape, device=out.device, check_invariants=False)
    rows = rows.coalesce().to_sparse_csr()
    return lambda: out.copy_((rows @ other.T.contiguous()).T)


@cache
def _silence_beta_warning() -> None:
    """Make torch say now, unheard, what it says once in a process: that CSR tensors are new."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.ones(1, 1, device="cpu").to_sparse_csr()


def transpose(matrix: CSR, n: int, scale: float, dtype: torch.dtype) -> CSR:
    """See `Backend.transpose`."""
    columns, order = matrix.places[0].sort(stable=True)
    starts = torch.searchsorted(columns, torch.arange(n + 1, device=order.device).to(columns))
    arrays = matrix.rows().to(columns)[order], (matrix.values[order].double() * scale).to(dtype)
    rows, values = (torch.nn.functional.pad(array, (0, PADDING)) for array in arrays)
    return CSR(starts, (rows,), values)


def listed_squares(
    indices: Tensor, values: Tensor, weights: Tensor | None, factors: Sequence[Tensor]
) -> tuple[Tensor, Pair]:
    """See `GPUKernels.listed_squares`."""
    runs, rank, _ = factors[0].shape
    total = values.new_zeros(runs, dtype=torch.float64)
    listed, step = Pair.of(total), chunk_length(values.device, runs * rank)
    for first in range(0, len(values), step):
        part = slice(first, first + step)
        pairs = zip(factors, indices[:, part], strict=True)
        rows = [factor.index_select(2, at).double() for factor, at in pairs]
        if weights is None:
            model = product(map(Pair.of, rows)).sum(1)
            listed = listed.plus(model.times(model).sum(1))
            total = total + model.minus(Pair.of(values[part])).square().sum(1)
        else:
            error = torch.stack(rows).prod(0).sum(1) - values[part]
            total = total + (weights[part] * error.square()).sum(1)
    return total, listed
