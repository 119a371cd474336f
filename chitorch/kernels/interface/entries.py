"""What the update for a loss other than least squares is given: the entries, and the loss."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

PADDING = 16
"""Entries after the last, so that a kernel may read a whole vector at any entry."""

ROUNDS = 2
"""Of the solver for a row's quadratic model: a pass of coordinate descent, then an exact step."""

SHORT_STEPS = (1.0, 0.5, 0.125)
"""The parts of Newton's step that a row tries in turn if the extrapolated one raises its loss."""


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


class Rows(Protocol):
    """The entries of the data, grouped by the rows of one mode, wherever they are."""

    @property
    def others(self) -> tuple[slice, ...]:
        """The other modes' parts of a point."""

    def sums(self, function: Callable[..., Tensor], point: Tensor, *per_row: Tensor) -> Tensor:
        """`function(entries, point, *per_row)`, `[..., n]`, added up over the parts of the data."""


@dataclass(frozen=True, eq=False)
class Entries:
    """`Rows` in memory. Each array of entries ends in `PADDING` zeros.

    Attributes:
        rows: the mode's part of a point.
        starts: `[n + 1]`, where each row's entries begin.
        places: `[modes − 1, entries]` in int32: each entry's columns of a point, in the other
            modes. If `shared`, all rows have the same, and they are listed once.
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

    def sums(self, function: Callable[..., Tensor], point: Tensor, *per_row: Tensor) -> Tensor:
        return function(self, point, *per_row)


@cache
def least_model(dtype: torch.dtype) -> float:
    """Is added to m, so that x/m² is finite even where the model is zero."""
    return float(torch.finfo(dtype).tiny ** 0.45)


def of_dense(mode: int, values: Tensor, weights: Tensor | None) -> Entries:
    """A copy with this mode first."""
    own, others = parts_of(values.shape, mode)
    ranges = [
        torch.arange(r.start, r.stop, dtype=torch.int32, device=values.device) for r in others
    ]
    places = torch.stack(torch.meshgrid(*ranges, indexing="ij")).flatten(1)
    starts = torch.arange(values.shape[mode] + 1, device=values.device) * places.shape[1]

    def listed(array: Tensor) -> Tensor:
        flat, moved = array.new_zeros(1, array.numel() + PADDING), array.movedim(mode, 0)
        flat[0, :-PADDING].view(moved.shape).copy_(moved)
        return flat

    arrays = _padded(places), listed(values), None if weights is None else listed(weights)
    return Entries(own, others, starts, *arrays, shared=True, zeros_left_out=False)


def pattern_of(mode: int, shape: Sequence[int], indices: Tensor) -> tuple[Entries, Tensor]:
    """The entries at these indices, as yet without values, and the order that they are put in."""
    own, others = parts_of(shape, mode)
    rows, order = indices[mode].int().sort(stable=True)
    starts = torch.searchsorted(rows, torch.arange(shape[mode] + 1, device=rows.device).int())
    pairs = zip([*indices[:mode], *indices[mode + 1 :]], others, strict=True)
    places = _padded(torch.stack([index.int()[order] + part.start for index, part in pairs]))
    return Entries(own, others, starts, places, places[:0], None, False, True), order.int()


def of_sparse(pattern: Entries, order: Tensor, values: Tensor, weights: Tensor | None) -> Entries:
    """Without `weights`, the entries that are not listed are zeros; with them, missing."""
    entries = replace(pattern, values=_padded(values.index_select(0, order)[None]))
    if weights is None:
        return entries
    weights = _padded(weights.index_select(0, order)[None])
    return replace(entries, weights=weights, zeros_left_out=False)


def parts_of(shape: Sequence[int], mode: int) -> tuple[slice, tuple[slice, ...]]:
    """This mode's part of a point, and those of the others."""
    edges = itertools.pairwise([0, *itertools.accumulate(shape)])
    slices = [slice(*ends) for ends in edges]
    return slices.pop(mode), tuple(slices)


def _padded(array: Tensor) -> Tensor:
    return torch.nn.functional.pad(array, (0, PADDING))
