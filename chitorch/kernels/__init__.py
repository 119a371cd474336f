"""The computations that must be fast, and the choice of a backend for them.

`interface` defines their arguments. `reference` computes them in plain torch, `cpu` with LLVM and
`cuda` with Triton. `guard` uses a compiled kernel only after it has passed one of the `trials`.
"""

from functools import cache
from typing import cast

import torch

from chitorch.kernels import reference
from chitorch.kernels.guard import Guarded
from chitorch.kernels.interface.block import Backend, Block, Method
from chitorch.kernels.interface.conjugate import GPUKernels

__all__ = ["Backend", "Block", "Method", "backend", "gpu_kernels"]

_COMPILERS = {"cpu": "LLVM", "cuda": "Triton"}


@cache
def backend(device: torch.device) -> Backend:
    """Return the fastest kernels that work on `device`."""
    if device.type not in _COMPILERS:
        return reference
    return cast(Backend, Guarded(device.type, _COMPILERS[device.type], device))


def gpu_kernels(device: torch.device) -> GPUKernels:
    """Return the kernels that only a GPU has compiled: its `backend`, or else the reference."""
    return cast(GPUKernels, backend(device) if device.type == "cuda" else reference)
