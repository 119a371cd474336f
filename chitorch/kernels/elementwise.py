"""Elementwise functions that every backend can compile, in their torch form.

A loss or an update rule may use these and + − × ÷. It is then written only once.
"""

import torch
from torch import Tensor

Number = Tensor | float


def if_above(x: Tensor, bound: Number, then: Number, otherwise: Number) -> Tensor:
    """Return `then if x > bound else otherwise`. One of the two must be a tensor."""
    return torch.where(x > bound, then, otherwise)


def clip(x: Tensor, size: float) -> Tensor:
    """Return the nearest number within ±`size`."""
    return x.clamp(-size, size)


def sqrt(x: Tensor) -> Tensor:
    return x.sqrt()


def log_gap(excess: Tensor, ratio: Tensor) -> Tensor:
    """Return ratio − 1 − log(ratio). `excess` is ratio − 1, which keeps it accurate near 1."""
    return excess - torch.where(excess > -0.5, excess.log1p(), ratio.log())
