"""The CP model of any order, apart from any loss: its factors, their constraints and scale."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data.base import update_order

Matrix = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Model:
    """A sum of `rank` outer products. A point is `[rank, Σn]`: the factors, transposed.

    Attributes:
        occupied: for each mode, the rows that have data other than zeros.
        fixed: in the user's units, `[n, rank]`, as are the factors of `init`.
        units: for each mode, what turns its factor into the user's.
    """

    sizes: tuple[int, ...]
    rank: int
    nonnegative: tuple[bool, ...]
    occupied: tuple[NDArray[np.bool_], ...]
    fixed: Mapping[int, Matrix]
    init: Sequence[Sequence[Matrix]]
    units: tuple[float, ...]

    @cached_property
    def rows(self) -> list[slice]:
        """Each mode's part of a point."""
        edges = [0, *itertools.accumulate(self.sizes)]
        return [slice(*ends) for ends in itertools.pairwise(edges)]

    @cached_property
    def free(self) -> list[int]:
        """The modes that are not fixed, in the order of their updates."""
        return [mode for mode in update_order(self.sizes) if mode not in self.fixed]

    @property
    def can_cancel(self) -> bool:
        return not all(self.nonnegative[mode] for mode in self.free)

    def factors(self, points: Tensor) -> list[Tensor]:
        return list(points.split(list(self.sizes), 2))

    def grams(self, points: Tensor) -> Tensor:
        """`[runs, modes, rank, rank]`."""
        return torch.stack([factor @ factor.mT for factor in self.factors(points)], 1)

    def per_unknown(self, per_mode: Sequence[float]) -> Tensor:
        """`[rank·Σn]`: each mode's number, for each of its entries in a point."""
        return torch.from_numpy(np.tile(np.repeat(per_mode, self.sizes), self.rank))

    def even_scales(self, factors: Sequence[Tensor]) -> dict[int, Tensor]:
        """For each free mode the `[runs, rank]` scales that give all columns the same length."""
        norms = torch.stack([factors[mode].norm(dim=2) for mode in self.free])
        return dict(zip(self.free, norms.log().mean(0).exp() / norms, strict=True))

    def without_idle_parts(self, points: Tensor) -> Tensor:
        """A copy with zeros for the rows that have no data, and for dead components."""
        points = points.clone()
        factors = self.factors(points)
        for mode in self.free:
            if not (occupied := self.occupied[mode]).all():
                factors[mode] *= torch.from_numpy(occupied).to(points.device)
        dead = (component_norms(factors) == 0)[:, :, None]
        for mode in self.free if dead.any() else ():
            factors[mode].masked_fill_(dead, 0)
        return points

    def canonical(self, points: Tensor) -> Tensor:
        """Settle the signs, in place, and the order of the components."""
        factors = self.factors(points)
        signed = [mode for mode in sorted(self.free) if not self.nonnegative[mode]]
        for mode in signed[1:]:  # the first of them carries the sign
            sign = torch.where(factors[mode].sum(2, keepdim=True) < 0, -1, 1)
            factors[mode] *= sign
            factors[signed[0]] *= sign
        return points if self.fixed else largest_first(points, component_norms(factors))

    def as_given(self, factors: Sequence[Tensor], dtype: torch.dtype) -> list[Tensor]:
        """The factors in the user's units and dtype."""
        given = [(f * unit).to(dtype) for f, unit in zip(factors, self.units, strict=True)]
        for mode, factor in self.fixed.items():
            given[mode] = torch.from_numpy(factor.T).to(given[mode]).expand_as(given[mode])
        return given


def units_of(
    scale: float, order: int, fixed: Mapping[int, Matrix], carriers: Sequence[int]
) -> tuple[float, ...]:
    """Units whose product is `scale`. The `carriers` share what the fixed factors leave of it."""
    units = [1.0] * order
    for mode, factor in fixed.items():
        units[mode] = math.sqrt(np.square(factor).sum() / factor.shape[1]) or 1.0
    share = (scale / math.prod(units)) ** (1 / len(carriers))
    return tuple(share if mode in carriers else units[mode] for mode in range(order))


def largest_first(points: Tensor, norms: Tensor) -> Tensor:
    order = norms.argsort(dim=1, descending=True, stable=True)
    return points[torch.arange(len(points), device=points.device)[:, None], order]


def component_norms(factors: Sequence[Tensor]) -> Tensor:
    return torch.stack([torch.linalg.vector_norm(factor, dim=2) for factor in factors]).prod(0)
