"""The batched NNLS update, once for each kind of device, behind one interface."""

import torch

from chitorch.kernels import cpu, reference
from chitorch.kernels.block import Backend, Block, Method

__all__ = ["Backend", "Block", "Method", "backend"]


def backend(device: torch.device) -> Backend:
    """The fastest kernels that work on `device`."""
    return cpu if device.type == "cpu" else reference
