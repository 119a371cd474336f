"""What all factorizations share: a model joined to data, a loss and penalties."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from chitorch.data import Data, Dense, Survey, gpu_memory
from chitorch.losses import Loss
from chitorch.models.cp import CPModel
from chitorch.problems.base import Linearization, Problem
from chitorch.problems.penalty import Penalty

DIRECT_LIMIT = 1200
"""The most unknowns for which JᵀJ is built."""

_LEAST_IN_FLOAT32 = 1e-12
_SAMPLE = 2**15  # entries
_COST_OF_ENTRY = 5  # under an entrywise loss, against that under least squares


@dataclass(frozen=True, eq=False)
class Factorization(Problem):
    """The problem f = Σ weight·loss(X, model) + penalties.

    Attributes:
        data: X divided by `scale`, with weights of at most 1.
        survey: the statistics of X, in the user's units.
        norm2: Σ weight·data².
        revives: whether a component that has become zero is started anew.
    """

    data: Data
    survey: Survey
    model: CPModel
    loss: Loss
    penalty: Penalty | None
    scale: float
    unit: float
    norm2: float
    size: float
    result_dtype: torch.dtype
    revives: bool = True

    portable = True
    how_to_shrink = "lower the rank, or the size of the problem"

    def __post_init__(self) -> None:
        vars(self).update(shape=self.model.shape, device=self.data.device, dtype=self.data.dtype)

    @property
    def untied(self) -> Any:
        """The CP problem on the same data, in which every mode has a factor of its own."""
        return self

    def untie(self, points: Tensor) -> Tensor:
        """Return the same models as points of `untied`."""
        return points

    @cached_property
    def sampled_entries(self) -> tuple[Tensor, ...]:
        """The arrays of a `Sample` of the data, on its device."""
        indices, *numbers = map(torch.from_numpy, self.data.sample(_SAMPLE))
        return indices.to(self.device), *(a.to(self.device, self.dtype) for a in numbers)

    @abstractmethod
    def linearize(self, points: Tensor) -> Linearization:
        """Return the Gauss–Newton model of f at these points. J itself is never built."""

    @property
    @abstractmethod
    def lower_bounds(self) -> Tensor | None:
        """The bound, 0 or −∞, of each unknown of a flattened point. None if all are −∞."""

    @property
    def held(self) -> Tensor | None:
        """Which unknowns of a flattened point are fixed. None if all may move."""
        return ~self.model.where_free(self.model.free).to(self.device) if self.model.fixed else None

    @property
    def penalised(self) -> bool:
        """Whether a penalty bears on a free mode whose columns can be rescaled."""
        return self.penalty is not None and bool(self.penalty.modes - self.penalty.pinned)

    @property
    def direct(self) -> bool:
        """Whether JᵀJ is built as a matrix, rather than only applied to vectors."""
        small = self.model.rank * sum(self.model.sizes) <= DIRECT_LIMIT
        return small and isinstance(self.data.weights, Dense | None) and not self.loss.entrywise

    def method(self, solver: str) -> str:
        method, model = "anls" if solver == "auto" else solver, self.model
        if method != "anls" and self.loss.entrywise:
            raise ValueError(
                f"solver={method!r} is for least squares: leave it out for {self.loss.name!r}"
            )
        if model.projected and method != "anls":
            raise ValueError(
                f"solver={method!r} takes no constraints, allowed or smooth: use 'anls'"
            )
        if method == "lm" and self.penalty and self.penalised:
            if any(self.penalty.l1[mode] for mode in model.signed):
                raise ValueError(
                    "solver='lm' cannot take l1 on a mode that is not nonnegative: use 'anls'"
                )
            if self.penalty.unit_modes:
                raise ValueError(
                    "solver='lm' needs l1 or l2 on all free modes or on none: use 'anls'"
                )
        return method

    @property
    def iteration_cost(self) -> float:
        return self.data.cost * self.model.rank * (_COST_OF_ENTRY if self.loss.entrywise else 1)

    @cached_property
    def fits_float32(self) -> bool:
        """Whether float32 has the range. A loss of degree 0 cares for the smallest entry too."""
        return self.loss.degree > 0 or self.data.lowest()[0] > _LEAST_IN_FLOAT32

    @property
    def suits_float32(self) -> bool:
        # Rounding would move a sum away from one, and second differences lose too many digits.
        cones = all(constraint.scale_free for constraint in self.model.constraints)
        return cones and not self.model.smoothed and self.fits_float32

    @property
    def affords_gauss_newton(self) -> bool:
        return self.direct and self.penalty is None and not self.model.projected

    @property
    def data_digest(self) -> str:
        return f"{self.survey.norm2:.10e}"

    def on(self, device: torch.device, dtype: torch.dtype) -> Self:
        return replace(self, data=self.data.on(device, dtype))

    def placed(self, device: torch.device, dtype: torch.dtype) -> Self:
        if device.type != "cpu" and dtype == torch.float32:
            return replace(self, data=self.data.on_or_streamed(device))
        return super().placed(device, dtype)

    def workspace(self, linearized: bool) -> int:
        rank, rows = self.model.rank, sum(self.model.sizes)
        total = rank * self.data.workspace() + 4 * len(self.model.sizes) * rank * rank
        if self.loss.entrywise or self.data.weights is not None:  # each row has its own Gram matrix
            in_pieces = (
                self.data.streamed and self.data.has_whole_rows and 0 not in self.model.projected
            )
            rows_at_once = 2 * sum(self.model.sizes[1:]) if in_pieces else rows
            total += rank * rank * (3 * rows_at_once + self.data.workspace() - rows)
        if linearized:
            size = rank * rows
            total = 2 * total + 12 * size + 4 * size * size * self.direct
        return total

    def gpu_bytes(self, dtype: torch.dtype) -> gpu_memory.GPUBytes:
        found = gpu_memory.estimate(self.data, dtype, self.model.rank, self.loss.entrywise)
        if not self.direct:
            return found
        weights = 2 * self.data.cost * (self.data.weights is not None)
        gauss_newton = 8 * (self.workspace(linearized=True) + weights)  # only the best run's JᵀJ
        return found._replace(shared=found.shared + gauss_newton)
