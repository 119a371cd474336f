"""The Newton update on CUDA: the launches of the kernels in `newton_source`."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from chitorch.kernels import reference
from chitorch.kernels.cuda import newton_source
from chitorch.kernels.cuda.elementwise import compiled
from chitorch.kernels.cuda.launch import as_bits, launch, limits
from chitorch.kernels.interface.block import Block
from chitorch.kernels.interface.entries import Entries, Terms, least_model

LARGEST_RANK = 128
"""Up to which a row's Hessian fits in registers, or nearly. Above it, torch does the work."""

# `tl.dot` needs sizes of 16 or more. These are about as wide as the registers allow.
_TILES = [
    {"RANK": 16, "ENTRIES": 64, "num_warps": 2},
    {"RANK": 32, "ENTRIES": 32, "num_warps": 4},
    {"RANK": 64, "ENTRIES": 16, "num_warps": 8},
    {"RANK": LARGEST_RANK, "ENTRIES": 16, "num_warps": 16},
]


def newton_update(
    block: Block, entries: Entries, loss: Terms, momentum: Tensor, change: Tensor
) -> None:
    """See `Backend.newton_update`."""
    point, (runs, rank, n) = block.point, block.factor.shape
    if rank > LARGEST_RANK:
        return reference.newton_update(block, entries, loss, momentum, change)
    changes = change.new_empty(runs, n)
    tensors = point, _columns(entries, point), block.penalty, block.spare, momentum, changes
    settings = len(block.spare), block.held, int(block.nonnegative)
    launch(newton_source.update, runs * n)(
        *tensors,
        *settings,
        *_data(entries, loss, point),
        DERIVATIVES=compiled(loss.derivatives),
        REMAINDER=compiled(loss.remainder),
        **limits(point.dtype),
        **_constants(point),
    )
    change += changes.sum(1)  # not atomic adds, whose order would differ from call to call


def total(entries: Entries, loss: Terms, point: Tensor) -> Tensor:
    """See `Backend.total`."""
    if point.shape[1] > LARGEST_RANK:
        return reference.total(entries, loss, point)
    sums = point.new_empty(len(point), len(entries.starts) - 1, dtype=torch.float64)
    tensors = point.contiguous(), _columns(entries, point.double()), sums
    launch(newton_source.total, sums.numel())(
        *tensors, *_data(entries, loss, point), VALUE=compiled(loss.value), **_constants(point)
    )
    return sums.sum(1)


def _columns(entries: Entries, point: Tensor) -> Tensor:
    """Return each component's sum, and sum of squares, over a row's entries: `[runs, 2, rank]`."""
    powers = torch.stack([point, point * point], 1)
    return reduce(torch.mul, [powers[..., part].sum(3) for part in entries.others]).contiguous()


def _data(entries: Entries, loss: Terms, point: Tensor) -> tuple[Tensor | int, ...]:
    """Return the kernels' arguments from `starts` on."""
    weights = entries.values if entries.weights is None else entries.weights
    return (
        *(entries.starts, entries.places, entries.values, weights),
        *(point.shape[1], len(entries.starts) - 1, point.shape[2], entries.rows.start),
        *entries.places.shape,
        *entries.values.shape,
        *map(int, (entries.shared, entries.weights is not None, entries.zeros_left_out)),
        as_bits(loss.parameter),
    )


def _constants(point: Tensor) -> dict[str, Any]:
    tile = next(tile for tile in _TILES if point.shape[1] <= tile["RANK"])
    return {"LEAST": least_model(point.dtype), **tile}
