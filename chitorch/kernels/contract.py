"""The second level of a dimension tree: many small matrix–vector products."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor


def contraction(source: Tensor, factor: Tensor, out: Tensor, leading: bool) -> Callable[[], object]:
    """The call that, row by row, multiplies `source`, folded into a matrix, by `factor`."""
    width = len(source)
    if leading:
        matrices = source.view(width, factor.shape[1], -1)
    else:
        matrices = source.view(width, -1, factor.shape[1]).mT
    return partial(torch.bmm, factor[:, None], matrices, out=out[:, None])
