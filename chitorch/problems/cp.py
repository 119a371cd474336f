"""A CP model joined to data, a loss and penalties. NMF is its case of two nonnegative modes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from chitorch.data import Data, Dense, Survey
from chitorch.kernels.compile_policy import never_compiled
from chitorch.losses import Loss, Squared
from chitorch.models import starts
from chitorch.models.cp import Matrix, Model, component_norms, units_of
from chitorch.problems import normal
from chitorch.problems.base import DIRECT_LIMIT, Linearization, Problem, Solution
from chitorch.problems.penalty import Penalty

SKETCH_SIZE = 32
_LEAST_IN_FLOAT32 = 1e-12


@dataclass(frozen=True, eq=False)
class CP(Problem):
    """f = Σ weight·loss(X, model) + penalties.

    Attributes:
        data: X over `scale`, with weights of at most 1.
        survey: of X in the user's units.
        norm2: Σ weight·data².
    """

    data: Data
    survey: Survey
    model: Model
    loss: Loss
    penalty: Penalty | None
    scale: float
    unit: float
    norm2: float
    size: float
    result_dtype: torch.dtype

    @staticmethod
    def of(
        data: Data,
        survey: Survey,
        rank: int,
        nonnegative: Sequence[bool],
        *,
        result_dtype: torch.dtype,
        loss: Loss | None = None,
        init: Sequence[Sequence[Matrix]] = (),
        fixed: Mapping[int, Matrix] | None = None,
        l1: Sequence[float] = (),
        l2: Sequence[float] = (),
        weight_unit: float = 1.0,
    ) -> "CP":
        """The problem from the user's quantities. `data` has its weights over `weight_unit`."""
        loss, fixed, order = loss or Squared(), fixed or {}, len(data.shape)
        l1, l2 = l1 or [0.0] * order, l2 or [0.0] * order
        # The norm that X would have without its gaps.
        scale = math.sqrt(survey.norm2) * math.sqrt(math.prod(data.shape) / survey.weight) or 1.0
        unit = weight_unit * scale**loss.degree
        free = [m for m in range(order) if m not in fixed or fixed[m].shape[1] < rank]
        loose = [mode for mode in free if mode not in fixed] or free
        units = units_of(scale, order, fixed, [m for m in loose if l1[m] or l2[m]] or loose)
        data, norm2 = data.scaled(1 / scale), survey.norm2 / scale / scale
        profiles, total = _profiles(data, survey.weight) if loss.positive else (None, 0.0)
        signs = tuple(nonnegative)
        model = Model(data.shape, rank, signs, survey.occupied, fixed, init, units, profiles)
        size = loss.curvature / 2 * (survey.weight, total, norm2)[loss.degree]
        parts = model, loss.in_units(unit), Penalty.of(model, l1, l2, unit)
        return CP(data, survey, *parts, scale, unit, norm2, size, result_dtype)

    def __post_init__(self) -> None:
        shape = (self.model.rank, sum(self.model.sizes))
        vars(self).update(shape=shape, device=self.data.device, dtype=self.data.dtype)

    def on(self, device: torch.device, dtype: torch.dtype) -> "CP":
        return replace(self, data=self.data.on(device, dtype))

    @property
    def factorization(self) -> "CP":
        return self

    def with_factorization(self, problem: "CP") -> "CP":
        return problem

    @property
    def entrywise(self) -> bool:
        """Whether the loss must visit each entry, as all but least squares must."""
        return not isinstance(self.loss, Squared)

    @property
    def penalised(self) -> bool:
        """Whether a penalty bears on a free mode."""
        return self.penalty is not None and len(self.penalty.unit_modes) < len(self.model.free)

    @cached_property
    def suits_float32(self) -> bool:
        """A loss of degree 0 cares as much for the smallest entry as for the largest."""
        return self.loss.degree > 0 or self.data.lowest()[0] > _LEAST_IN_FLOAT32

    def exact_fit(self, error: float) -> float:
        return error**2 * (self.size * self.unit)

    def start(self, run: int, generator: np.random.Generator) -> Matrix:
        return starts.start(self.model, run, generator)

    @cached_property
    def spare(self) -> Tensor:
        """`[1, rank, Σn]`: what a dead component is revived from."""
        return torch.from_numpy(starts.spare(self.model))[None].to(self.device, self.dtype)

    def value(self, points: Tensor) -> Tensor:
        factors = self.model.factors(points)
        return self.loss.total(self.data, factors) + self.paid(factors)

    def measure(self, points: Tensor) -> Tensor:
        factors = self.model.factors(points)
        return self.misfit(factors) + self.paid(factors)

    def misfit(self, factors: Sequence[Tensor]) -> Tensor:
        return self.loss.measure(self.data, factors, self.norm2)

    def paid(self, factors: Sequence[Tensor]) -> Tensor | float:
        """The penalties."""
        if self.penalty is None or not self.penalised:
            return self.penalty.constant if self.penalty else 0.0
        return self.penalty.value(factors)

    def balance(self, points: Tensor) -> Tensor:
        """The same models with the scales that minimise the penalty, or else with even ones."""
        points = points.clone()
        if len(self.model.free) == 1 and not self.penalised:  # it has no mode to trade scale with
            return points
        factors = self.model.factors(points)
        if self.penalty and self.penalised:
            scales = self.penalty.scales(self.model, factors)
        else:
            scales = self.model.even_scales(factors)
        alive = torch.stack([scale > 0 for scale in scales.values()]).all(0)
        for mode, scale in scales.items():
            factors[mode] *= torch.where(alive, scale, 1)[:, :, None]
        return points

    def linearize(self, points: Tensor) -> Linearization:
        return normal.linearize(self.data, self.model.factors(points), self.penalty, self.direct)

    @property
    def direct(self) -> bool:
        """Whether JᵀJ is built, rather than only applied."""
        at_hand = isinstance(self.data.weights, Dense | None)
        return at_hand and not self.entrywise and math.prod(self.shape) <= DIRECT_LIMIT

    @property
    def lower_bounds(self) -> Tensor | None:
        modes = [mode for mode in self.model.free if self.model.nonnegative[mode]]
        bounds = torch.where(self.model.where_free(modes), 0, -math.inf)
        return bounds.to(self.device, self.dtype) if modes else None

    @property
    def held(self) -> Tensor | None:
        return ~self.model.where_free(self.model.free).to(self.device) if self.model.fixed else None

    @cached_property
    def _probes(self) -> list[Tensor]:
        signs = np.random.default_rng([0, 2]).integers(0, 2, (self.shape[1], SKETCH_SIZE), np.int8)
        probes = torch.from_numpy(2 * signs - 1).to(self.device, self.dtype)
        if profiles := self.model.profiles:  # the loss weighs an entry by a power of its size
            sizes = torch.from_numpy(np.concatenate(profiles)).to(self.device)[:, None]
            share = (self.loss.curvature / 2) ** (0.5 / len(profiles))
            probes *= torch.where(sizes > 0, share * sizes ** (self.loss.degree / 2 - 1), 0)
        return list(probes.split(list(self.model.sizes)))

    def sketch(self, points: Tensor) -> Tensor:
        """The model's products with random tensors of rank one."""
        pairs = zip(self.model.factors(points), self._probes, strict=True)
        products = torch.stack([factor.flatten(0, 1) @ probe for factor, probe in pairs]).prod(0)
        if self.penalised:  # the same model can be cut into components at different prices
            products = products.abs()
        sums = products.view(len(points), -1, SKETCH_SIZE).sum(1)
        return sums / math.sqrt(SKETCH_SIZE)

    def largest_component(self, points: Tensor) -> Tensor:
        if not self.model.can_cancel:
            return super().largest_component(points)
        return component_norms(self.model.factors(points)).amax(1)

    def conclude(self, points: Tensor) -> list[Solution]:
        model = self.model
        points = self.balance(model.without_idle_parts(points))
        if not self.penalised:
            model.like_known(points)
        return self.solutions(model.canonical(points))

    def solutions(self, points: Tensor) -> list[Solution]:
        """Round the factors as the user gets them, and measure f for exactly those."""
        model, factors = self.model, self.model.factors(points)
        given = model.as_given(factors, self.result_dtype)
        if self.result_dtype != self.dtype:
            factors = [f.to(self.dtype) / unit for f, unit in zip(given, model.units, strict=True)]
        misfit = squares = self.misfit(factors)
        if self.entrywise and not self.data.varies:  # of a replicate, nobody asks the error
            squares = Squared().measure(self.data, factors, self.norm2)
        cancellation = torch.zeros_like(misfit)
        if model.can_cancel:
            norm = torch.stack([f @ f.mT for f in factors]).prod(0).sum((1, 2)).abs().sqrt()
            cancellation = (component_norms(factors).amax(1) / norm).nan_to_num(0)
        error = (squares.clamp(min=0) / self.norm2).sqrt() if self.norm2 else 0 * squares
        numbers = torch.stack([(misfit + self.paid(factors)) * self.unit, error, cancellation])
        arrays = [factor.mT.contiguous().cpu().numpy() for factor in given]
        return [
            Solution([array[run] for array in arrays], *values)
            for run, values in enumerate(numbers.T.tolist())
        ]

    def workspace(self, linearized: bool) -> int:
        size, rank = math.prod(self.shape), self.model.rank
        total = rank * self.data.workspace() + 4 * len(self.model.sizes) * rank * rank
        if self.data.weights is not None or self.entrywise:
            total += rank * rank * (2 * self.shape[1] + self.data.workspace())
        if linearized:
            total = 2 * total + 12 * size + 4 * size * size * self.direct
        return total


def _profiles(data: Data, weight: float) -> tuple[list[Matrix], float]:
    """The model of rank one that has the data's mean in every row, and the data's sum."""
    ones = [torch.ones(1, 1, n, dtype=data.dtype, device=data.device) for n in data.shape]

    def row_sums(of: Data) -> list[Matrix]:
        with never_compiled("sparse_mttkrp"):
            steps = of.plan(ones, range(len(ones)))
            return [step()[0, 0].double().cpu().numpy().copy() for step in steps]

    sums = row_sums(data)
    counts = row_sums(data.weights) if data.weights else [np.array(weight / n) for n in data.shape]
    total = float(sums[0].sum())
    share = (total / weight or 1) ** (1 / len(sums) - 1)
    pairs = zip(sums, counts, strict=True)
    return [share * part / np.maximum(count, 1e-300) for part, count in pairs], total
