"""The MTTKRP of a sparse tensor: for each nonzero, a product of rows added to a row."""

from collections.abc import Sequence

from torch import Tensor

_CHUNK = 2**25  # entries of the largest temporary


def sparse_mttkrp(
    indices: Tensor, values: Tensor, factors: Sequence[Tensor], mode: int, out: Tensor
) -> None:
    """See `Backend.sparse_mttkrp`."""
    out.zero_()
    step = max(1, _CHUNK // len(out))
    for first in range(0, len(values), step):
        at, product = indices[:, first : first + step], values[first : first + step]
        for other, factor in enumerate(factors):
            if other != mode:
                product = product * factor.index_select(1, at[other])
        out.index_add_(1, at[mode], product)
