"""The MTTKRP of a sparse tensor for CUDA: launching the Triton kernel."""

from collections.abc import Sequence

import torch
import triton
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from chitorch.kernels.cuda import sparse_source as source
from chitorch.kernels.cuda.launch import on_device_of
from chitorch.kernels.interface.entries import Entries, pattern_of

_PROGRAMS = 2048  # that fill a GPU
_LEAST_ENTRIES = 256  # that are worth a program

_patterns = WeakIdKeyDictionary()
"""Each mode's order of the entries, for as long as their indices live."""


def known_pattern(mode: int, shape: tuple[int, ...], indices: Tensor) -> tuple[Entries, Tensor]:
    known = _patterns.setdefault(indices, {})
    if (mode, shape) not in known:
        known[mode, shape] = pattern_of(mode, shape, indices)
    return known[mode, shape]


def sparse_mttkrp(
    indices: Tensor, values: Tensor, factors: Sequence[Tensor], mode: int, out: Tensor
) -> None:
    """See `Backend.sparse_mttkrp`."""
    pattern, order = known_pattern(mode, tuple(f.shape[1] for f in factors), indices)
    width, n = out.shape
    programs = n * triton.cdiv(width, source.WIDTH.value)
    parts = max(1, min(_PROGRAMS // programs, len(values) // (n * _LEAST_ENTRIES)))
    rows, sums = torch.cat([factor.T for factor in factors]), out.new_empty(parts, n, width)
    with on_device_of(out):
        source.mttkrp[(programs * parts,)](
            *(sums, rows, pattern.starts, pattern.places, order, values.contiguous()),
            *(*pattern.places.shape, parts, n, width),
        )
    out.copy_(sums[0].T if parts == 1 else sums.sum(0).T)
