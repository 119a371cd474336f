"""The computations that must be fast. `reference` says what they are; `cpu` and `cuda`, how."""

from functools import cache
from typing import cast

import torch

from chitorch.kernels import reference
from chitorch.kernels.guard import Guarded
from chitorch.kernels.interface.block import Backend, Block, Method
from chitorch.kernels.interface.conjugate import GPUKernels
from chitorch.kernels.interface.entries import Entries, Rows

__all__ = ["Backend", "Block", "Method", "backend", "backend_for", "gpu_kernels"]

_COMPILERS = {"cpu": "Numba", "cuda": "Triton"}


@cache
def backend(device: torch.device) -> Backend:
    """The fastest kernels that work on `device`."""
    if device.type not in _COMPILERS:
        return reference
    return cast(Backend, Guarded(device.type, _COMPILERS[device.type], device))


def gpu_kernels(device: torch.device) -> GPUKernels:
    """Those of `backend` on a GPU, and plain torch elsewhere."""
    return cast(GPUKernels, backend(device) if device.type == "cuda" else reference)


def backend_for(rows: Rows, device: torch.device) -> Backend:
    """Only the reference can work on entries that are spread over chunks."""
    return backend(device) if isinstance(rows, Entries) else reference
