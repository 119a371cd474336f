"""The steps that go along a column one entry after another, compiled by Numba for the host.

A column's *shape* is a pair: its floor, which is 0 or −∞, and its split. The column rises before
the split and falls from there on. The split may also be `ANY_SPLIT` or `NO_SPLIT`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array: TypeAlias = NDArray[np.float64]
Shape: TypeAlias = tuple[float, int]

ANY_SPLIT = -1
"""The column is unimodal."""

NO_SPLIT = -2
"""The column need not rise or fall."""


def call(kernel: Callable[..., None], out: Tensor, inputs: Sequence[Tensor], *plain: Any) -> Tensor:
    """Return a copy of `out` after `kernel(out, *inputs, *plain)`, run on the host in float64."""
    arrays = [np.array(tensor.cpu().numpy(), float, order="C") for tensor in (out, *inputs)]
    kernel(*arrays, *plain)
    return torch.from_numpy(arrays[0]).to(out)
