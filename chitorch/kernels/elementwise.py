"""What a loss or a rule may be written with, beside + − × ÷. Each backend has its own form."""

import torch
from torch import Tensor

Number = Tensor | float


def if_above(x: Tensor, bound: Number, then: Number, otherwise: Number) -> Tensor:
    """`then if x > bound else otherwise`. One of the two must be a tensor."""
    return torch.where(x > bound, then, otherwise)


def clip(x: Tensor, size: float) -> Tensor:
    """The nearest number within ±`size`."""
    return x.clamp(-size, size)


def sqrt(x: Tensor) -> Tensor:
    return x.sqrt()


def log_gap(excess: Tensor, ratio: Tensor) -> Tensor:
    """ratio − 1 − log(ratio), given `excess` = ratio − 1 too, so that it is accurate near 1."""
    return excess - torch.where(excess > -0.5, excess.log1p(), ratio.log())
