"""The computations that must be fast. `reference` says what they are; `cpu` and `cuda`, how."""

from functools import cache
from typing import cast

import torch

from chitorch.kernels import reference
from chitorch.kernels.block import Backend, Block, Method
from chitorch.kernels.guard import Guarded

__all__ = ["Backend", "Block", "Method", "backend"]

_COMPILERS = {"cpu": "Numba", "cuda": "Triton"}


@cache
def backend(device: torch.device) -> Backend:
    """The fastest kernels that work on `device`."""
    if device.type not in _COMPILERS:
        return reference
    return cast(Backend, Guarded(device.type, _COMPILERS[device.type], device))
