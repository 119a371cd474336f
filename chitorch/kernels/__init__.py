"""The batched NNLS update, once for each kind of device, behind one interface."""

from functools import cache

import torch

from chitorch.kernels import cpu, reference
from chitorch.kernels.block import Backend, Block, Method
from chitorch.kernels.guard import Guarded

__all__ = ["Backend", "Block", "Method", "backend"]


@cache
def backend(device: torch.device) -> Backend:
    """The fastest kernels that work on `device`."""
    if device.type == "cuda":
        return Guarded(device)
    return cpu if device.type == "cpu" else reference
