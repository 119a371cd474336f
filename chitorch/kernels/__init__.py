"""The computations that must be fast. `reference` says what they are; `cpu` and `cuda`, how."""

from functools import cache
from typing import cast

import torch

from chitorch.kernels import reference
from chitorch.kernels.block import Backend, Block, Method
from chitorch.kernels.card import CardKernels
from chitorch.kernels.entries import Entries, Rows
from chitorch.kernels.guard import Guarded

__all__ = ["Backend", "Block", "Method", "backend", "backend_for", "card_kernels"]

_COMPILERS = {"cpu": "Numba", "cuda": "Triton"}


@cache
def backend(device: torch.device) -> Backend:
    """The fastest kernels that work on `device`."""
    if device.type not in _COMPILERS:
        return reference
    return cast(Backend, Guarded(device.type, _COMPILERS[device.type], device))


def card_kernels(device: torch.device) -> CardKernels:
    """Those of `backend` on a card, and plain torch elsewhere."""
    return cast(CardKernels, backend(device) if device.type == "cuda" else reference)


def backend_for(rows: Rows, device: torch.device) -> Backend:
    """Only the reference can work on entries that are spread over chunks."""
    return backend(device) if isinstance(rows, Entries) else reference
