"""The arguments of the Newton update: the data's entries by row, and the loss's functions."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

PADDING = 32
"""The number of zeros after the last entry, so that a whole vector can be read at any entry."""

ROUNDS = 2
"""How often a row's quadratic model gets a pass of coordinate descent and then an exact step."""

SHORT_STEPS = (1.0, 0.5, 0.125)
"""The fractions of Newton's step that a row tries if the extrapolated one raises its loss."""

_NARROW = torch.int32


class Terms(NamedTuple):
    """A loss as functions of a datum x, the model's value m, a weight w and the `parameter`.

    They are written with `kernels.elementwise`, so that every backend can compile them.

    Attributes:
        value: of `(x, m, w, parameter)`.
        derivatives: the slope in m, and a curvature that is never negative.
        remainder: of `(x, m, d, w, parameter)`: what moving m by d changes, less slope·d. Unlike
            a difference of two values, it keeps its digits for the shortest step.
    """

    value: Callable[..., Tensor]
    derivatives: Callable[..., tuple[Tensor, Tensor]]
    remainder: Callable[..., Tensor]
    parameter: float


@dataclass(frozen=True, eq=False)
class Entries:
    """The entries in memory, grouped by row as in CSR. Each array ends in `PADDING` zeros.

    Attributes:
        rows: the mode's part of a point.
        starts: `[n + 1]`, where each row's entries begin.
        places: `[modes − 1, entries]`: each entry's columns of a point, in the other modes, in
            int32 if that holds them. If `shared`, all rows have the same, listed once.
        values: `[1 or runs, entries]`, as are the `weights`.
        zeros_left_out: all other entries are zeros of weight 1, where the loss is m itself.
    """

    rows: slice
    others: tuple[slice, ...]
    starts: Tensor
    places: Tensor
    values: Tensor
    weights: Tensor | None
    shared: bool
    zeros_left_out: bool


@cache
def least_model(dtype: torch.dtype) -> float:
    """Return the tiny number added to the model m, so that x/m² is finite where m is zero."""
    return float(torch.finfo(dtype).tiny ** 0.45)


def of_dense(mode: int, values: Tensor, weights: Tensor | None) -> Entries:
    """Return the `Entries` of a dense tensor, as a copy with this mode first."""
    own, others = parts_of(values.shape, mode)
    starts, places = dense_pattern(mode, values.shape, values.device)

    def listed(array: Tensor) -> Tensor:
        flat, moved = array.new_zeros(1, array.numel() + PADDING), array.movedim(mode, 0)
        flat[0, :-PADDING].view(moved.shape).copy_(moved)
        return flat

    arrays = _padded(places), listed(values), None if weights is None else listed(weights)
    return Entries(own, others, starts, *arrays, shared=True, zeros_left_out=False)


def dense_pattern(mode: int, shape: Sequence[int], device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the `starts` and the shared `places` of a dense tensor, without padding."""
    others, dtype = parts_of(shape, mode)[1], _index_type(sum(shape))
    ranges = [torch.arange(r.start, r.stop, dtype=dtype, device=device) for r in others]
    places = torch.stack(torch.meshgrid(*ranges, indexing="ij")).flatten(1)
    return torch.arange(shape[mode] + 1, device=device) * places.shape[1], places


def pattern_of(mode: int, shape: Sequence[int], indices: Tensor) -> tuple[Entries, Tensor]:
    """Return `Entries` without values for these indices, and the order that sorts them by row."""
    own, others = parts_of(shape, mode)
    dtype = _index_type(sum(shape))
    rows, order = indices[mode].to(dtype).sort(stable=True)
    every_row = torch.arange(shape[mode] + 1, dtype=dtype, device=rows.device)
    starts = torch.searchsorted(rows, every_row)
    pairs = zip([*indices[:mode], *indices[mode + 1 :]], others, strict=True)
    places = _padded(torch.stack([index.to(dtype)[order] + part.start for index, part in pairs]))
    pattern = Entries(own, others, starts, places, places[:0], None, False, True)
    return pattern, order.to(_index_type(len(order)))


def of_sparse(pattern: Entries, order: Tensor, values: Tensor, weights: Tensor | None) -> Entries:
    """Fill the result of `pattern_of` with values.

    The entries that are not listed are zeros, or missing if there are `weights`.
    """
    entries = replace(pattern, values=_padded(values.index_select(0, order)[None]))
    if weights is None:
        return entries
    weights = _padded(weights.index_select(0, order)[None])
    return replace(entries, weights=weights, zeros_left_out=False)


def parts_of(shape: Sequence[int], mode: int) -> tuple[slice, tuple[slice, ...]]:
    """Return this mode's slice of a point, and those of the other modes."""
    edges = itertools.pairwise([0, *itertools.accumulate(shape)])
    slices = [slice(*ends) for ends in edges]
    return slices.pop(mode), tuple(slices)


def _index_type(largest: int) -> torch.dtype:
    """Return int32, which saves memory, or int64 if `largest` would wrap around in it."""
    return _NARROW if largest <= torch.iinfo(_NARROW).max else torch.int64


def _padded(array: Tensor) -> Tensor:
    return torch.nn.functional.pad(array, (0, PADDING))
