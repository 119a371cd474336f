"""The CP model of any order, apart from any loss: its factors, their constraints and scales."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.linalg import vector_norm

from chitorch.constraints import UNCONSTRAINED, Constraint
from chitorch.data.base import update_order
from chitorch.result import Matrix

_PIECE = 2**14  # rows that are rearranged at once, so that a long factor is not copied whole


@dataclass(frozen=True, eq=False)
class CPModel:
    """A sum of `rank` outer products. A point is `[rank, Σn]`: the factors, transposed.

    Attributes:
        constraints: for each mode, the set that its factor must lie in.
        occupied: for each mode, the rows that have data other than zeros.
        fixed: the first columns of some factors, or all of them: `[n, k]`, in the user's units, as
            are the factors of `init`.
        units: for each mode, what turns its factor into the user's.
        profiles: the factors of a rank-one fit to the data, for a loss that needs m > 0.
        places: for each row of each mode, which column of a random start's numbers it gets.
        allowed: for some modes, the `[n, rank]` entries that may be nonzero.
        smoothed: the modes that have a penalty on roughness.
    """

    sizes: tuple[int, ...]
    rank: int
    constraints: tuple[Constraint, ...]
    occupied: tuple[NDArray[np.bool_], ...]
    fixed: Mapping[int, Matrix]
    init: Sequence[Sequence[Matrix]]
    units: tuple[float, ...]
    profiles: Sequence[Matrix] | None = None
    places: NDArray[np.int64] | None = None
    allowed: Mapping[int, NDArray[np.bool_]] = field(default_factory=dict)
    smoothed: tuple[int, ...] = ()

    def tied(self, mode: int) -> tuple[int, ...]:
        """Return the modes that have the same rows and the same factor as this one, with itself."""
        return (mode,)

    @property
    def variant(self) -> str:
        """What tells it from a plain CP model, in the fingerprint of a checkpoint."""
        return ""

    @cached_property
    def distinct(self) -> list[int]:
        """The modes whose factor is not a copy of an earlier mode's."""
        return [mode for mode in range(len(self.sizes)) if mode == self.tied(mode)[0]]

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The shape of a point, which holds each distinct factor once."""
        return self.rank, sum(self.sizes[mode] for mode in self.distinct)

    @cached_property
    def held(self) -> list[int]:
        """For each mode, how many of its first columns are fixed."""
        return [self.fixed[m].shape[1] if m in self.fixed else 0 for m in range(len(self.sizes))]

    @cached_property
    def groups(self) -> list[tuple[slice, list[int]]]:
        """The components, in groups that can be rescaled in the same modes, with those modes."""
        edges = itertools.pairwise(sorted({0, *self.held, self.rank}))
        scalable = [mode for mode in self.free if self.constraints[mode].scale_free]
        return [(slice(a, b), [m for m in scalable if self.held[m] <= a]) for a, b in edges]

    @cached_property
    def rows(self) -> list[slice]:
        """Each mode's part of a point."""
        edges = [0, *itertools.accumulate(self.sizes)]
        return [slice(*ends) for ends in itertools.pairwise(edges)]

    @cached_property
    def free(self) -> list[int]:
        """The modes that are not wholly fixed, in the order of their updates."""
        return [mode for mode in update_order(self.sizes) if self.held[mode] < self.rank]

    @cached_property
    def signed(self) -> list[int]:
        """The free modes whose factors may be negative, so that components can cancel."""
        return [mode for mode in self.free if not self.constraints[mode].nonnegative]

    @cached_property
    def shaped(self) -> list[int]:
        """The modes in which a row cannot be rescaled or set to zero on its own."""
        return [m for m, own in enumerate(self.constraints) if not own.fused or m in self.smoothed]

    @cached_property
    def projected(self) -> list[int]:
        """The free modes that are updated by projections, and not by the compiled kernels."""
        return [mode for mode in self.free if mode in self.shaped or mode in self.allowed]

    def zeros(self, mode: int, device: torch.device) -> Tensor | None:
        """Return which entries of the mode's free columns must be zero, `[k, n]`, if any must."""
        if mode not in self.allowed:
            return None
        return torch.from_numpy(~self.allowed[mode].T[self.held[mode] :]).contiguous().to(device)

    def project(self, mode: int, columns: Tensor) -> Tensor:
        """Return the nearest feasible values of this mode's free columns, `[runs, k, n]`."""
        return self.constraints[mode].nearest(self.zeros(mode, columns.device), columns, None)

    @cached_property
    def kinds(self) -> NDArray[np.intp]:
        """A number for each component, the same for those that may trade places."""
        fixed = np.minimum(np.arange(self.rank), max(self.held))
        traits = np.vstack([fixed, *self.allowed.values()])
        return np.unique(traits, axis=1, return_inverse=True)[1].ravel()

    def factors(self, points: Tensor) -> list[Tensor]:
        """Return each mode's factor, as a `[runs, rank, n]` view of the points."""
        return list(points.split_with_sizes(self.sizes, 2))

    def grams(self, points: Tensor) -> Tensor:
        """Return the factors' Gram matrices, `[runs, modes, rank, rank]`."""
        return torch.stack([factor @ factor.mT for factor in self.factors(points)], 1)

    def where_free(self, modes: Sequence[int]) -> Tensor:
        """Return which entries of a flattened point are in these modes, and not fixed."""
        first = [held if mode in modes else self.rank for mode, held in enumerate(self.held)]
        free = np.arange(self.rank)[:, None] >= np.repeat(first, self.sizes)
        return torch.from_numpy(free).ravel()

    def even_scales(self, factors: Sequence[Tensor]) -> dict[int, Tensor]:
        """Return, by free mode, the `[runs, rank]` scales that give columns equal lengths."""
        scales = {mode: torch.ones_like(factors[mode][:, :, 0]) for mode in self.free}
        for some, modes in (group for group in self.groups if group[1]):
            norms = torch.stack([vector_norm(factors[mode][:, some], dim=2) for mode in modes])
            for mode, scale in zip(modes, norms.log().mean(0).exp() / norms, strict=True):
                scales[mode][:, some] = scale
        return scales

    def scale_like_fixed(self, points: Tensor) -> None:
        """Rescale, in place, new columns to the mean 1-norm of the fixed ones beside them."""
        factors, (some, modes) = self.factors(points), self.groups[-1]
        if others := [mode for mode in modes if not self.held[mode]]:
            for mode in set(modes) - set(others):
                sums = factors[mode].abs().sum(2, keepdim=True)
                scale = sums[:, : self.held[mode]].mean(1, keepdim=True) / sums[:, some]
                scale = torch.where(scale.isfinite() & (scale > 0), scale, 1)
                factors[mode][:, some] *= scale
                factors[others[0]][:, some] /= scale

    def without_idle_parts(self, points: Tensor) -> Tensor:
        """Put zeros, in place, in rows without data and in components that vanish anyway."""
        factors, modes = self.factors(points), [m for m in self.free if m not in self.shaped]
        for mode in modes:
            if not (occupied := self.occupied[mode]).all():
                factors[mode][:, self.held[mode] :] *= torch.from_numpy(occupied).to(points.device)
        dead = (component_norms(factors) == 0)[:, :, None]
        for mode in modes if dead.any() else ():
            factors[mode][:, self.held[mode] :].masked_fill_(dead[:, self.held[mode] :], 0)
        return points

    def canonical(self, points: Tensor) -> Tensor:
        """Normalise the signs in place, and sort by size the components with no given place."""
        factors = self.factors(points)
        for some, modes in self.groups:
            signed = [
                factors[mode][:, some]
                for mode in sorted(modes)
                if self.constraints[mode] == UNCONSTRAINED
            ]
            for factor in signed[1:]:  # the first of them carries the sign
                sign = torch.where(factor.sum(2, keepdim=True) < 0, -1, 1)
                factor *= sign
                signed[0] *= sign
        new = slice(self.rank if self.allowed else max(self.held), None)
        norms = component_norms(factors)[:, new]
        for piece in points[:, new].split(_PIECE, 2):
            piece.copy_(largest_first(piece, norms))
        return points

    def in_user_units(self, factors: Sequence[Tensor], dtype: torch.dtype) -> list[Tensor]:
        """Return the factors in the user's units and dtype, with the fixed columns as given."""
        given = [f.new_empty(f.mT.shape, dtype=dtype).mT for f in factors]  # in the user's layout
        for factor, unit, out in zip(factors, self.units, given, strict=True):
            for piece, place in zip(factor.split(_PIECE, 2), out.split(_PIECE, 2), strict=True):
                place.copy_(piece * unit)
        for mode, known in self.fixed.items():
            given[mode][:, : self.held[mode]] = torch.from_numpy(known.T).to(given[mode])
        return given


def units_of(
    scale: float, order: int, fixed: Mapping[int, Matrix], carriers: Sequence[int]
) -> tuple[float, ...]:
    """Return a unit for each mode, such that their product is `scale`.

    A fixed factor's unit is the size of its columns, and the modes `carriers` share the rest.
    """
    units = [1.0] * order
    for mode, factor in fixed.items():
        units[mode] = math.sqrt(np.square(factor).sum() / factor.shape[1]) or 1.0
    if not carriers:
        return tuple(units)
    others = math.prod(unit for mode, unit in enumerate(units) if mode not in carriers)
    share = (scale / others) ** (1 / len(carriers))
    return tuple(share if mode in carriers else units[mode] for mode in range(order))


def largest_first(points: Tensor, norms: Tensor) -> Tensor:
    """Return the points with their components in the order of falling `[runs, rank]` norms."""
    order = norms.argsort(dim=1, descending=True, stable=True)
    return points[torch.arange(len(points), device=points.device)[:, None], order]


def component_norms(factors: Sequence[Tensor]) -> Tensor:
    """Return the norm of each outer product, `[runs, rank]`."""
    return torch.stack([vector_norm(factor, dim=2) for factor in factors]).prod(0)
