"""A CP model joined to data, a loss and penalties. NMF is its case of two nonnegative modes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.constraints import Constraint
from chitorch.data import Data, Dense, Factored, Survey
from chitorch.data.base import is_tall
from chitorch.data.compressed import Compressed
from chitorch.kernels import backend
from chitorch.losses import Loss, Squared
from chitorch.models import starts
from chitorch.models.cp import CPModel, component_norms, units_of
from chitorch.problems import normal
from chitorch.problems.base import Linearization, Solution
from chitorch.problems.factorization import Factorization
from chitorch.problems.penalty import Penalty
from chitorch.result import Matrix

SKETCH_SIZE = 32
_LARGE = 2**20  # entries, from which the products outweigh the calls that make them
_COMPRESSION_GAIN = 4  # the least ratio of X's cost to that of its sketch
_FEWEST_ROWS, _ENTRIES_PER_UNKNOWN = 2**12, 20  # of a sample that determines H


class CP(Factorization):
    """The problem of a CP model, in which every mode has a factor of its own."""

    @staticmethod
    def of(
        data: Data,
        survey: Survey,
        rank: int,
        constraints: Sequence[Constraint],
        *,
        result_dtype: torch.dtype,
        loss: Loss | None = None,
        init: Sequence[Sequence[Matrix]] = (),
        fixed: Mapping[int, Matrix] | None = None,
        allowed: Mapping[int, NDArray[np.bool_]] | None = None,
        l1: Sequence[float] = (),
        l2: Sequence[float] = (),
        smooth: Sequence[float] = (),
        weight_unit: float = 1.0,
    ) -> "CP":
        """Build the problem from quantities in the user's units.

        The weights of `data` have already been divided by `weight_unit`.
        """
        loss, fixed, order = loss or Squared(), fixed or {}, len(data.shape)
        l1, l2 = l1 or [0.0] * order, l2 or [0.0] * order
        smooth = [s * (n > 2) for s, n in zip(smooth or [0.0] * order, data.shape, strict=True)]
        # The norm that X would have without its gaps.
        scale = math.sqrt(survey.norm2) * math.sqrt(math.prod(data.shape) / survey.weight) or 1.0
        free = [m for m in range(order) if m not in fixed or fixed[m].shape[1] < rank]
        # A free mode whose constraint sets its scale stays in the user's units.
        scalable = [mode for mode in free if constraints[mode].scale_free]
        loose = [m for m in scalable if m not in fixed] or scalable or list(fixed)
        scale = scale if loose else 1.0
        unit = weight_unit * scale**loss.degree
        carriers = [mode for mode in loose if l1[mode] or l2[mode] or smooth[mode]] or loose
        units = units_of(scale, order, fixed, carriers)
        data, norm2 = data.scaled(1 / scale), survey.norm2 / scale / scale
        profiles, total = profiles_of(data, survey.weight) if loss.positive else (None, 0.0)
        sets = tuple(constraints)
        model = CPModel(data.shape, rank, sets, survey.occupied, fixed, init, units, profiles)
        smoothed = tuple(mode for mode in range(order) if smooth[mode])
        model = replace(model, allowed=allowed or {}, smoothed=smoothed)
        typical = survey.weight * (norm2 / survey.weight) ** (loss.degree / 2)
        sums: dict[float, float] = {2.0: norm2} | ({1.0: total} if profiles else {})  # by degree
        size = loss.curvature / 2 * sums.get(loss.degree, typical)
        parts = model, loss.in_units(scale, weight_unit), Penalty.of(model, l1, l2, smooth, unit)
        return CP(data, survey, *parts, scale, unit, norm2, size, result_dtype)

    @property
    def is_plain(self) -> bool:
        """Whether it has no penalty, no given factors and only the kernels' own constraints."""
        return not (self.penalty or self.model.fixed or self.model.init or self.model.projected)

    @property
    def overcomplete(self) -> bool:
        sizes, can_cancel = self.model.sizes, bool(self.model.signed)
        return self.is_plain and can_cancel and len(sizes) > 2 and self.model.rank > max(sizes)

    @property
    def suits_anchors(self) -> bool:
        matrix = isinstance(self.data, Dense) and len(self.data.shape) == 2
        plain = not (self.penalty or self.model.projected or self.loss.entrywise)
        return matrix and self.data.cost >= _LARGE and plain and len(self.model.free) > 1

    @property
    def compression_rank(self) -> int:
        terms = 2 * self.model.rank + 10
        pays = self.data.cost >= _COMPRESSION_GAIN * terms * sum(self.data.shape)
        return terms if pays and self.suits_anchors and self.is_plain else 0

    @property
    def rows_to_sample(self) -> tuple[int, int]:
        model, data = self.model, self.data
        if not is_tall(data.shape) or model.held[0] or 0 in model.projected or not self.norm2:
            return 0, 0
        (n, width), entries = data.shape, data.stored_count
        least = math.ceil(_ENTRIES_PER_UNKNOWN * model.rank * width * n / entries)
        return n, 0 if isinstance(data, Factored) else max(least, _FEWEST_ROWS)

    @property
    def given_starts(self) -> int:
        return len(self.model.init)

    @cached_property
    def low_rank(self) -> Compressed:
        """The sketch of X of the `compression_rank`."""
        return Compressed(self.data, self.compression_rank, self.norm2)

    def compressed(self) -> "CP":
        return replace(self, data=self.low_rank)

    def start(self, run: int, generator: np.random.Generator) -> Matrix:
        return starts.start(self.model, run, generator)

    def starts(self, seed: int, runs: Sequence[int]) -> Tensor:
        return self.feasible(super().starts(seed, runs))

    def feasible(self, points: Tensor) -> Tensor:
        """Project the points, in place, on the constraints that the kernels do not impose."""
        model = self.model
        for mode in model.projected:
            free = model.factors(points)[mode][:, model.held[mode] :]
            free.copy_(model.project(mode, free))
        return points

    @cached_property
    def spare(self) -> Tensor:
        """The point, `[1, rank, Σn]`, from which a component restarts after it has become zero."""
        point = self.feasible(torch.from_numpy(starts.spare(self.model))[None].to(self.device))
        return (point * self.revives).to(self.dtype)

    @cached_property
    def zeros(self) -> dict[int, Tensor | None]:
        """`CPModel.zeros` of each mode that has `allowed`, on the problem's device."""
        return {mode: self.model.zeros(mode, self.device) for mode in self.model.allowed}

    def value(self, points: Tensor) -> Tensor:
        factors = self.model.factors(points)
        return self.loss.total(self.data, factors) + self._penalties(factors)

    def measure(self, points: Tensor) -> Tensor:
        factors = self.model.factors(points)
        return self.misfit(factors) + self._penalties(factors)

    def misfit(self, factors: Sequence[Tensor]) -> Tensor:
        """Return each run's loss, without the penalties."""
        return self.loss.measure(self.data, factors, self.norm2)

    def _penalties(self, factors: Sequence[Tensor]) -> Tensor | float:
        if self.penalty is None or not self.penalty.modes:
            return self.penalty.constant if self.penalty else 0.0
        return self.penalty.value(factors)

    def balance(self, points: Tensor) -> Tensor:
        """Return the same models, scaled to minimise the penalty, or else to even lengths."""
        return self._balanced(points.clone())

    def _balanced(self, points: Tensor) -> Tensor:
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
    def lower_bounds(self) -> Tensor | None:
        modes = [mode for mode in self.model.free if mode not in self.model.signed]
        bounds = torch.where(self.model.where_free(modes), 0, -math.inf)
        return bounds.to(self.device, self.dtype) if modes else None

    @cached_property
    def row_metric(self) -> Tensor:
        """`[Σn]` weights of the factors' rows, under which squared distances approximate the loss.

        A loss such as KL weighs an entry by a power of its size.
        """
        if not (profiles := self.model.profiles):
            return torch.ones(self.shape[1], dtype=torch.float64, device=self.device)
        sizes = torch.from_numpy(np.concatenate(profiles)).to(self.device)
        share = (self.loss.curvature / 2) ** (0.5 / len(profiles))
        return torch.where(sizes > 0, share * sizes ** (self.loss.degree / 2 - 1), 0)

    @cached_property
    def _probes(self) -> list[Tensor]:
        probes = random_signs(self.shape[1], self.device, self.dtype)
        probes *= self.row_metric[:, None]
        return list(probes.split(list(self.model.sizes)))

    def sketch(self, points: Tensor) -> Tensor:
        """Return the models' inner products with random tensors of rank one."""
        pairs = zip(self.model.factors(points), self._probes, strict=True)
        each_mode = points.new_empty(len(self._probes), len(points) * self.model.rank, SKETCH_SIZE)
        for (factor, probe), out in zip(pairs, each_mode, strict=True):
            backend(self.device).plan_product(factor.flatten(0, 1), probe, out, 1)()
        products = each_mode.prod(0)
        if self.penalised:  # the same model can be cut into components with different penalties
            products = products.abs()
        sums = products.view(len(points), -1, SKETCH_SIZE).sum(1)
        return sums / math.sqrt(SKETCH_SIZE)

    def largest_component(self, points: Tensor) -> Tensor:
        if not self.model.signed:
            return super().largest_component(points)
        return component_norms(self.model.factors(points)).amax(1)

    def conclude(self, points: Tensor) -> list[Solution]:
        model = self.model
        points = self._balanced(self._with_gaps_filled(model.without_idle_parts(points)))
        if not self.penalised:
            model.scale_like_fixed(points)
        return self.solutions(model.canonical(points))

    def _with_gaps_filled(self, points: Tensor) -> Tensor:
        """Fill, in place, the constrained rows that neither data nor a penalty bears on."""
        model, weights = self.model, self.data.weights
        if model.projected and weights and not (self.penalty or self.data.varies):
            counts = weights.row_sums()
            for mode in (mode for mode in model.projected if not counts[mode].all()):
                free = model.factors(points)[mode][:, model.held[mode] :]
                seen = torch.from_numpy(counts[mode] > 0).to(self.device)
                free.copy_(model.constraints[mode].fill(self.zeros.get(mode), free, seen))
        return points

    def solutions(self, points: Tensor) -> list[Solution]:
        """Round the factors in place as the user gets them, and measure f for exactly those."""
        model, factors = self.model, self.model.factors(points)
        given = model.in_user_units(factors, self.result_dtype)
        if self.result_dtype != self.dtype:
            for factor, rounded, unit in zip(factors, given, model.units, strict=True):
                factor.copy_(rounded).div_(unit)
        misfit = squares = self.misfit(factors)
        if self.loss.entrywise and not self.data.varies:  # a replicate's error is not reported
            squares = Squared().measure(self.data, factors, self.norm2)
        cancellation = torch.zeros_like(misfit)
        if model.signed:
            norm = torch.stack([f @ f.mT for f in factors]).prod(0).sum((1, 2)).abs().sqrt()
            cancellation = (component_norms(factors).amax(1) / norm).nan_to_num(0)
        error = (squares.clamp(min=0) / self.norm2).sqrt() if self.norm2 else 0 * squares
        objective = (misfit + self._penalties(factors)) * self.unit
        return Solution.of_runs(given, objective, error, cancellation)


def random_signs(rows: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return the `[rows, SKETCH_SIZE]` probes of a sketch, the same ±1 in every process."""
    signs = np.random.default_rng([0, 2]).integers(0, 2, (rows, SKETCH_SIZE), np.int8)
    return torch.from_numpy(2 * signs - 1).to(device, dtype)


def profiles_of(data: Data, weight: float) -> tuple[list[Matrix], float]:
    """Return the rank-one model that has the data's mean in every row, and the data's sum."""
    sums = data.row_sums()
    counts = data.weights.row_sums() if data.weights else [np.array(weight / n) for n in data.shape]
    total = float(sums[0].sum())
    share = (total / weight or 1) ** (1 / len(sums) - 1)
    pairs = zip(sums, counts, strict=True)
    return [share * part / np.maximum(count, 1e-300) for part, count in pairs], total
