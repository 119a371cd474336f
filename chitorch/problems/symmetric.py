"""The problem of symmetric NMF."""

from dataclasses import fields
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.models.cp import CPModel, largest_first
from chitorch.models.symmetric import SymmetricModel
from chitorch.problems.base import Linearization, Solution
from chitorch.problems.cp import CP
from chitorch.problems.factorization import Factorization
from chitorch.problems.normal import block_inverse


class Symmetric(Factorization):
    """The problem f = ‖M − W Wᵀ‖², whose points are Wᵀ."""

    model: SymmetricModel

    @staticmethod
    def of(pair: CP, schedule: str) -> "Symmetric":
        """Return the problem that ties the two factors of `pair` together."""
        model = SymmetricModel(**_fields(pair.model, CPModel), schedule=schedule)
        return Symmetric(**_fields(pair, Factorization, model=model))

    @cached_property
    def untied(self) -> CP:
        """The problem ‖M − W Hᵀ‖², in which the two factors are free to differ."""
        model = CPModel(**_fields(self.model, CPModel))
        return CP(**_fields(self, Factorization, model=model))

    def untie(self, points: Tensor) -> Tensor:
        return twice(points)

    def start(self, run: int, generator: np.random.Generator) -> NDArray[np.float64]:
        point, other = np.hsplit(self.untied.start(run, generator), 2)
        if run < len(self.model.init):
            # A zero column has no gradient, so it becomes a small one. `other` is random there.
            return np.where(point.any(1, keepdims=True), point, other / 30)
        return point / (np.square(np.einsum("si,ti->st", point, point)).sum() ** 0.25 or 1)

    def value(self, points: Tensor) -> Tensor:
        return self.untied.value(twice(points))

    def measure(self, points: Tensor) -> Tensor:
        return self.untied.measure(twice(points))

    def linearize(self, points: Tensor) -> Linearization:
        """Return the pair's Gauss–Newton model, restricted to steps that move W and H alike."""
        model = self.untied.linearize(twice(points))
        runs, rank, n = points.shape

        def fold(v: Tensor) -> Tensor:
            return v.view(runs, rank, 2, n).sum(2).flatten(1)

        def times(v: Tensor) -> Tensor:
            return fold(model.times(twice(v.view(runs, rank, n)).flatten(1)))

        gradient, metric = fold(model.gradient), 2 * model.metric
        if model.matrix is not None:
            matrix = model.matrix.view(runs, rank, 2, n, rank, 2, n).sum((2, 5))
            return Linearization.of_matrix(gradient, metric, matrix.reshape(runs, rank * n, -1))
        blocks = 2 * points @ points.mT
        blocks.diagonal(0, 1, 2).add_(2 * self.penalty.l2[0] if self.penalty else 0)
        inverse = partial(block_inverse, blocks[None], [n])
        return Linearization(gradient, metric, times, preconditioner=inverse)

    @property
    def lower_bounds(self) -> Tensor:
        return torch.zeros(self.shape, dtype=self.dtype, device=self.device).flatten()

    def sketch(self, points: Tensor) -> Tensor:
        return self.untied.sketch(twice(points))

    def conclude(self, points: Tensor) -> list[Solution]:
        points = self.model.without_idle_parts(twice(points)).chunk(2, 2)[0]
        points = largest_first(points, points.norm(dim=2))
        return self.untied.solutions(twice(points))

    def workspace(self, linearized: bool) -> int:
        rank, n = self.shape
        row_grams = 0 if self.data.weights is None else 3 * rank  # old, new and their sum
        return super().workspace(linearized) + (9 + row_grams) * rank * n


def twice(points: Tensor) -> Tensor:
    """Return the points of the pair at which W and H both equal these points."""
    return torch.cat([points, points], 2)


def _fields(value: object, kind: Any, **changes: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in fields(kind)} | changes
