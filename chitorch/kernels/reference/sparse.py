"""The MTTKRP and the squared residual of a sparse tensor, in plain torch."""

from collections.abc import Sequence

import torch
from torch import Tensor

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
