"""The roughness penalty ‖D a‖², where D takes second differences (Whittaker 1923; Eilers 2003)."""

import torch
from torch import Tensor

CURVATURE = 16.0
"""A bound on the eigenvalues of DᵀD."""


def roughness(columns: Tensor) -> Tensor:
    """Return ‖D a‖² for each column a, which runs along the last axis."""
    return columns.diff(2).square().sum(-1)


def slope(columns: Tensor) -> Tensor:
    """Return DᵀD a, which is half the gradient of the roughness."""
    return torch.nn.functional.pad(columns.diff(2), (2, 2)).diff(2)


def change(old: Tensor, new: Tensor, smooth: Tensor) -> Tensor:
    """Return the terms of smooth·(‖D new‖² − ‖D old‖²), in a form that does not cancel."""
    return smooth * (new - old).diff(2) * (new + old).diff(2)
