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
from torch.linalg import vector_norm

from chitorch.data.base import update_order

Matrix = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Model:
    """A sum of `rank` outer products. A point is `[rank, Σn]`: the factors, transposed.

    Attributes:
        occupied: for each mode, the rows that have data other than zeros.
        fixed: the first columns of some factors, or all of them: `[n, k]`, in the user's units, as
            are the factors of `init`.
        units: for each mode, what turns its factor into the user's.
        profiles: for a loss that needs a positive model: the data's best guess of rank one.
    """

    sizes: tuple[int, ...]
    rank: int
    nonnegative: tuple[bool, ...]
    occupied: tuple[NDArray[np.bool_], ...]
    fixed: Mapping[int, Matrix]
    init: Sequence[Sequence[Matrix]]
    units: tuple[float, ...]
    profiles: Sequence[Matrix] | None = None

    @cached_property
    def held(self) -> list[int]:
        """For each mode, how many of its first columns are fixed."""
        return [self.fixed[m].shape[1] if m in self.fixed else 0 for m in range(len(self.sizes))]

    @cached_property
    def groups(self) -> list[tuple[slice, list[int]]]:
        """The components, in groups that are free in the same modes, each with those modes."""
        edges = itertools.pairwise(sorted({0, *self.held, self.rank}))
        return [(slice(a, b), [m for m in self.free if self.held[m] <= a]) for a, b in edges]

    @cached_property
    def rows(self) -> list[slice]:
        """Each mode's part of a point."""
        edges = [0, *itertools.accumulate(self.sizes)]
        return [slice(*ends) for ends in itertools.pairwise(edges)]

    @cached_property
    def free(self) -> list[int]:
        """The modes that are not wholly fixed, in the order of their updates."""
        return [mode for mode in update_order(self.sizes) if self.held[mode] < self.rank]

    @property
    def can_cancel(self) -> bool:
        return not all(self.nonnegative[mode] for mode in self.free)

    def factors(self, points: Tensor) -> list[Tensor]:
        return list(points.split_with_sizes(self.sizes, 2))

    def grams(self, points: Tensor) -> Tensor:
        """`[runs, modes, rank, rank]`."""
        return torch.stack([factor @ factor.mT for factor in self.factors(points)], 1)

    def where_free(self, modes: Sequence[int]) -> Tensor:
        """`[rank·Σn]`: which entries of a point are in these modes, and not fixed."""
        first = [held if mode in modes else self.rank for mode, held in enumerate(self.held)]
        return torch.from_numpy(
            np.arange(self.rank)[:, None] >= np.repeat(first, self.sizes)
        ).ravel()

    def even_scales(self, factors: Sequence[Tensor]) -> dict[int, Tensor]:
        """For each free mode the `[runs, rank]` scales that give free columns the same length."""
        scales = {mode: torch.ones_like(factors[mode][:, :, 0]) for mode in self.free}
        for some, modes in (group for group in self.groups if group[1]):
            norms = torch.stack([vector_norm(factors[mode][:, some], dim=2) for mode in modes])
            for mode, scale in zip(modes, norms.log().mean(0).exp() / norms, strict=True):
                scales[mode][:, some] = scale
        return scales

    def like_known(self, points: Tensor) -> None:
        """Give the new columns beside fixed ones the mean sum of magnitudes that those have."""
        factors, (some, modes) = self.factors(points), self.groups[-1]
        if others := [mode for mode in modes if not self.held[mode]]:
            for mode in set(modes) - set(others):
                sums = factors[mode].abs().sum(2, keepdim=True)
                scale = sums[:, : self.held[mode]].mean(1, keepdim=True) / sums[:, some]
                scale = torch.where(scale.isfinite() & (scale > 0), scale, 1)
                factors[mode][:, some] *= scale
                factors[others[0]][:, some] /= scale

    def without_idle_parts(self, points: Tensor) -> Tensor:
        """A copy with zeros for the rows that have no data, and for dead components."""
        points = points.clone()
        factors = self.factors(points)
        for mode in self.free:
            if not (occupied := self.occupied[mode]).all():
                factors[mode][:, self.held[mode] :] *= torch.from_numpy(occupied).to(points.device)
        dead = (component_norms(factors) == 0)[:, :, None]
        for mode in self.free if dead.any() else ():
            factors[mode][:, self.held[mode] :].masked_fill_(dead[:, self.held[mode] :], 0)
        return points

    def canonical(self, points: Tensor) -> Tensor:
        """Settle, in place, the signs, and the order of the components that are fixed nowhere."""
        factors = self.factors(points)
        for some, modes in self.groups:
            signed = [
                factors[mode][:, some] for mode in sorted(modes) if not self.nonnegative[mode]
            ]
            for factor in signed[1:]:  # the first of them carries the sign
                sign = torch.where(factor.sum(2, keepdim=True) < 0, -1, 1)
                factor *= sign
                signed[0] *= sign
        new = slice(max(self.held), None)
        points[:, new] = largest_first(points[:, new], component_norms(factors)[:, new])
        return points

    def as_given(self, factors: Sequence[Tensor], dtype: torch.dtype) -> list[Tensor]:
        """The factors in the user's units and dtype."""
        given = [(f * unit).to(dtype) for f, unit in zip(factors, self.units, strict=True)]
        for mode, factor in self.fixed.items():
            given[mode][:, : self.held[mode]] = torch.from_numpy(factor.T).to(given[mode])
        return given


def units_of(
    scale: float, order: int, fixed: Mapping[int, Matrix], carriers: Sequence[int]
) -> tuple[float, ...]:
    """Units whose product is `scale`. The `carriers` share what the fixed factors leave of it."""
    units = [1.0] * order
    for mode, factor in fixed.items():
        units[mode] = math.sqrt(np.square(factor).sum() / factor.shape[1]) or 1.0
    share = (scale / math.prod(u for m, u in enumerate(units) if m not in carriers)) ** (
        1 / len(carriers)
    )
    return tuple(share if mode in carriers else units[mode] for mode in range(order))


def largest_first(points: Tensor, norms: Tensor) -> Tensor:
    order = norms.argsort(dim=1, descending=True, stable=True)
    return points[torch.arange(len(points), device=points.device)[:, None], order]


def component_norms(factors: Sequence[Tensor]) -> Tensor:
    return torch.stack([vector_norm(factor, dim=2) for factor in factors]).prod(0)
