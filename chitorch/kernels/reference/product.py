"""Matrix products that are planned once and made in every iteration, in plain torch."""

from functools import partial

import torch
from torch import Tensor

from chitorch.kernels.interface.block import Call


def plan_product(left: Tensor, right: Tensor, out: Tensor, scale: float) -> Call:
    """See `Backend.plan_product`."""
    if right.dtype != out.dtype:
        return lambda: out.copy_(left.double() @ right.double() * scale)
    if left.dim() == 2:
        return partial(out.addmm_, left, right, beta=0, alpha=scale)
    return partial(torch.mul if left.shape[2] == 1 else torch.bmm, left, right, out=out)
