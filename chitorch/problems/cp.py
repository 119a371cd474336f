"""The CP model of any order. NMF is its case of two nonnegative modes."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data import Data, Dense, Survey
from chitorch.data.base import sweep_order
from chitorch.problems import normal
from chitorch.problems.base import DIRECT_LIMIT, Linearization, Problem, Solution
from chitorch.problems.penalty import Penalty

Matrix = NDArray[np.float64]

SKETCH_SIZE = 32


@dataclass(frozen=True, eq=False)
class CP(Problem):
    """f = Σ weight·(X − model)² + penalties. A point is `[rank, Σn]`: the factors, transposed.

    Attributes:
        data: X over `scale`, with weights of at most 1.
        survey: of X in the user's units.
        units: for each mode, what turns its factor into the user's. Their product is `scale`.
        fixed: in the user's units, `[n, rank]`, as are the factors of `init`.
    """

    data: Data
    survey: Survey
    rank: int
    nonnegative: tuple[bool, ...]
    fixed: Mapping[int, Matrix]
    init: Sequence[Sequence[Matrix]]
    penalty: Penalty | None
    scale: float
    units: tuple[float, ...]
    unit: float
    norm2: float
    result_dtype: torch.dtype

    @staticmethod
    def of(
        data: Data,
        survey: Survey,
        rank: int,
        nonnegative: Sequence[bool],
        *,
        result_dtype: torch.dtype,
        init: Sequence[Sequence[Matrix]] = (),
        fixed: Mapping[int, Matrix] | None = None,
        l1: Sequence[float] = (),
        l2: Sequence[float] = (),
        weight_unit: float = 1.0,
    ) -> "CP":
        """The problem from the user's quantities. `data` has its weights over `weight_unit`."""
        fixed, modes = fixed or {}, range(len(data.shape))
        l1, l2 = l1 or [0.0] * len(modes), l2 or [0.0] * len(modes)
        # The norm that X would have without its gaps.
        scale = math.sqrt(survey.norm2) * math.sqrt(math.prod(data.shape) / survey.weight) or 1.0
        unit = scale * weight_unit * scale

        free = [mode for mode in modes if mode not in fixed]
        carriers = [mode for mode in free if l1[mode] or l2[mode]] or free
        units = [_column_size(fixed[mode]) if mode in fixed else 1.0 for mode in modes]
        share = (scale / math.prod(units)) ** (1 / len(carriers))
        units = [share if mode in carriers else units[mode] for mode in modes]

        penalty = None
        if any(l1) or any(l2):
            paid = sum(
                l1[m] * np.abs(f).sum() + l2[m] * np.square(f).sum() for m, f in fixed.items()
            )
            penalty = Penalty(
                {mode: l1[mode] * units[mode] / unit for mode in free},
                {mode: l2[mode] * units[mode] / unit * units[mode] for mode in free},
                float(paid) / unit,
            )
        return CP(
            data=data.scaled(1 / scale),
            survey=survey,
            rank=rank,
            nonnegative=tuple(nonnegative),
            fixed=fixed,
            init=init,
            penalty=penalty,
            scale=scale,
            units=tuple(units),
            unit=unit,
            norm2=survey.norm2 / scale / scale,
            result_dtype=result_dtype,
        )

    def __post_init__(self) -> None:
        shape = (self.rank, sum(self.data.shape))
        vars(self).update(shape=shape, device=self.data.device, dtype=self.data.dtype)

    def on(self, device: torch.device, dtype: torch.dtype) -> "CP":
        return replace(self, data=self.data.on(device, dtype))

    @cached_property
    def rows(self) -> list[slice]:
        """Each mode's part of a point."""
        edges = [0, *itertools.accumulate(self.data.shape)]
        return [slice(*ends) for ends in itertools.pairwise(edges)]

    @cached_property
    def free(self) -> list[int]:
        """The modes that are not fixed, in the order of a sweep."""
        return [mode for mode in sweep_order(self.data.shape) if mode not in self.fixed]

    @property
    def penalised(self) -> bool:
        """Whether a penalty bears on a free mode."""
        return self.penalty is not None and len(self.penalty.unit_modes) < len(self.free)

    @property
    def can_cancel(self) -> bool:
        return sum(not self.nonnegative[mode] for mode in self.free) > 0

    def factors(self, points: Tensor) -> list[Tensor]:
        return list(points.split(list(self.data.shape), 2))

    def grams(self, points: Tensor) -> Tensor:
        """`[runs, modes, rank, rank]`."""
        return torch.stack([factor @ factor.mT for factor in self.factors(points)], 1)

    def start(self, run: int, generator: np.random.Generator) -> Matrix:
        point = self._random(generator)
        if run < len(self.init):
            factors = [self.fixed.get(mode, factor) for mode, factor in enumerate(self.init[run])]
            seen_zero = np.zeros(self.rank, bool)
            for mode, factor in enumerate(factors):
                # One zero column makes a component vanish. A second would leave it no gradient
                # by which to come back, so that one stays random.
                zero = ~factor.any(0)
                given = ~(zero & seen_zero) | (mode in self.fixed)
                point[given, self.rows[mode]] = factor.T[given] / self.units[mode]
                seen_zero |= zero
            return point
        for mode, factor in self.fixed.items():
            point[:, self.rows[mode]] = factor.T / self.units[mode]
        # einsum and not BLAS, whose threads would spin on the cores that torch is about to use.
        grams = [np.einsum("si,ti->st", point[:, rows], point[:, rows]) for rows in self.rows]
        if (norm2 := np.prod(grams, axis=0).sum()) > 0:
            for mode in self.free:
                point[:, self.rows[mode]] *= norm2 ** (-0.5 / len(self.free))
        return point

    def _random(self, generator: np.random.Generator) -> Matrix:
        """Uniform entries, centred where signs are free, in columns of length about 1."""
        point = generator.random(self.shape)
        for mode, rows in enumerate(self.rows):
            factor = point[:, rows]
            if not self.nonnegative[mode]:
                factor -= 0.5
            factor *= self.survey.occupied[mode] * math.sqrt(3 / factor.shape[1])
        return point

    @cached_property
    def spare(self) -> Tensor:
        """`[1, rank, Σn]`: what a dead component is revived from."""
        point = self._random(np.random.default_rng([0, 1])) / self.rank ** (1 / len(self.rows))
        return torch.from_numpy(point)[None].to(self.device, self.dtype)

    def value(self, points: Tensor) -> Tensor:
        factors = self.factors(points)
        return self.data.residual(factors) + self.paid(factors)

    def measure(self, points: Tensor) -> Tensor:
        factors = self.factors(points)
        return self.misfit(factors) + self.paid(factors)

    def paid(self, factors: Sequence[Tensor]) -> Tensor | float:
        """The penalties."""
        if self.penalty is None or not self.penalised:
            return self.penalty.constant if self.penalty else 0.0
        return self.penalty.value(self.penalty.sizes(factors))

    def misfit(self, factors: Sequence[Tensor]) -> Tensor:
        """‖X‖² − 2⟨X, model⟩ + ‖model‖² for the runs where that keeps most of its digits."""
        if self.data.weights is not None:
            return self.data.residual(factors)
        mode = int(np.argmin(self.data.shape))
        overlap = (self.data.plan(factors, [mode])[0]() * factors[mode]).sum(2).double().sum(1)
        terms = torch.stack([(factor @ factor.mT).double() for factor in factors]).prod(0)
        misfit = self.norm2 - 2 * overlap + terms.sum((1, 2))
        size = terms.abs().sum((1, 2)) + self.norm2
        cancelled = (misfit < torch.finfo(self.dtype).eps ** 0.3 * size).nonzero()[:, 0]
        if len(cancelled):
            misfit[cancelled] = self.data.residual([factor[cancelled] for factor in factors])
        return misfit

    def balance(self, points: Tensor) -> Tensor:
        """The same models with the scales that minimise the penalty, or else with even ones."""
        points = points.clone()
        factors = self.factors(points)
        if self.penalty and self.penalised:
            scales = self.penalty.scales(self.penalty.sizes(factors))
        else:
            norms = torch.stack([factors[mode].norm(dim=2) for mode in self.free])
            even = norms.log().mean(0).exp()
            scales = dict(zip(self.free, even / norms, strict=True))
        alive = torch.stack([scale > 0 for scale in scales.values()]).all(0)
        for mode, scale in scales.items():
            factors[mode] *= torch.where(alive, scale, 1)[:, :, None]
        return points

    def linearize(self, points: Tensor) -> Linearization:
        return normal.linearize(self.data, self.factors(points), self.penalty, self.direct)

    @property
    def direct(self) -> bool:
        """Whether JᵀJ is built, rather than only applied."""
        at_hand = isinstance(self.data.weights, Dense | None)
        return at_hand and math.prod(self.shape) <= DIRECT_LIMIT

    def _per_unknown(self, per_mode: Sequence[Any], dtype: torch.dtype) -> Tensor:
        row = np.repeat(per_mode, self.data.shape)
        return torch.from_numpy(np.tile(row, self.rank)).to(self.device, dtype)

    @cached_property
    def lower_bounds(self) -> Tensor | None:
        bound = [self.nonnegative[m] and m not in self.fixed for m in range(len(self.rows))]
        return (
            self._per_unknown(np.where(bound, 0, -np.inf).tolist(), self.dtype)
            if any(bound)
            else None
        )

    @cached_property
    def held(self) -> Tensor | None:
        held = [mode in self.fixed for mode in range(len(self.rows))]
        return self._per_unknown(held, torch.bool) if self.fixed else None

    @cached_property
    def _probes(self) -> list[Tensor]:
        signs = np.random.default_rng([0, 2]).integers(0, 2, (self.shape[1], SKETCH_SIZE), np.int8)
        probes = torch.from_numpy(2 * signs - 1).to(self.device, self.dtype)
        return list(probes.split(list(self.data.shape)))

    def sketch(self, points: Tensor) -> Tensor:
        """The model's products with random tensors of rank one."""
        return self.sketch_factors(self.factors(points))

    def sketch_factors(self, factors: Sequence[Tensor]) -> Tensor:
        pairs = zip(factors, self._probes, strict=True)
        products = torch.stack([factor.flatten(0, 1) @ probe for factor, probe in pairs]).prod(0)
        if self.penalised:  # the same model can be cut into components at different prices
            products = products.abs()
        return products.view(-1, self.rank, SKETCH_SIZE).sum(1) / math.sqrt(SKETCH_SIZE)

    def largest_component(self, points: Tensor) -> Tensor:
        if not self.can_cancel:
            return super().largest_component(points)
        return _component_norms(self.factors(points)).amax(1)

    def conclude(self, points: Tensor) -> list[Solution]:
        points = self.balance(self.without_idle_parts(points))
        factors = self.factors(points)
        signed = [mode for mode in sorted(self.free) if not self.nonnegative[mode]]
        for mode in signed[1:]:  # the first of them carries the sign
            sign = torch.where(factors[mode].sum(2, keepdim=True) < 0, -1, 1)
            factors[mode] *= sign
            factors[signed[0]] *= sign
        if not self.fixed:
            factors = self.factors(largest_first(points, _component_norms(factors)))
        return self.solutions(factors)

    def without_idle_parts(self, points: Tensor) -> Tensor:
        """A copy with zeros for the rows that have no data, and for dead components."""
        points = points.clone()
        factors = self.factors(points)
        for mode in self.free:
            if not (occupied := self.survey.occupied[mode]).all():
                factors[mode] *= torch.from_numpy(occupied).to(self.device)
        dead = (_component_norms(factors) == 0)[:, :, None]
        for mode in self.free if dead.any() else ():
            factors[mode].masked_fill_(dead, 0)
        return points

    def solutions(self, factors: Sequence[Tensor]) -> list[Solution]:
        """Round the factors as the user gets them, and measure f for exactly those."""
        given = [
            (f * unit).to(self.result_dtype) for f, unit in zip(factors, self.units, strict=True)
        ]
        for mode, factor in self.fixed.items():
            given[mode] = torch.from_numpy(factor.T).to(given[mode]).expand_as(given[mode])
        if self.result_dtype != self.dtype:
            factors = [f.to(self.dtype) / unit for f, unit in zip(given, self.units, strict=True)]
        misfit = self.misfit(factors)
        cancellation = torch.zeros_like(misfit)
        if self.can_cancel:
            norm = torch.stack([f @ f.mT for f in factors]).prod(0).sum((1, 2)).abs().sqrt()
            cancellation = (_component_norms(factors).amax(1) / norm).nan_to_num(0)
        numbers = torch.stack([misfit + self.paid(factors), misfit]) * self.unit
        arrays = [factor.mT.contiguous().cpu().numpy() for factor in given]
        return [
            Solution([array[run] for array in arrays], *values)
            for run, values in enumerate(torch.cat([numbers, cancellation[None]]).T.tolist())
        ]

    def workspace(self, linearized: bool) -> int:
        size, rank = math.prod(self.shape), self.rank
        total = rank * self.data.workspace() + 4 * len(self.rows) * rank * rank
        if self.data.weights is not None:
            total += rank * rank * (2 * self.shape[1] + self.data.workspace())
        if linearized:
            total = 2 * total + 12 * size + 4 * size * size * self.direct
        return total


def largest_first(points: Tensor, norms: Tensor) -> Tensor:
    order = norms.argsort(dim=1, descending=True, stable=True)
    return points[torch.arange(len(points), device=points.device)[:, None], order]


def _component_norms(factors: Sequence[Tensor]) -> Tensor:
    return torch.stack([torch.linalg.vector_norm(factor, dim=2) for factor in factors]).prod(0)


def _column_size(factor: Matrix) -> float:
    return math.sqrt(np.square(factor).sum() / factor.shape[1]) or 1.0
