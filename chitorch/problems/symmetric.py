"""Symmetric NMF: the two-mode CP model with both factors the same."""

from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.models.cp import largest_first
from chitorch.problems.base import Linearization, Problem, Solution
from chitorch.problems.cp import CP
from chitorch.problems.normal import block_inverse


class Symmetric(Problem):
    """f = ‖M − W Wᵀ‖². A point is Wᵀ, and `pair` is the problem of ‖M − W Hᵀ‖²."""

    def __init__(self, pair: CP, schedule: str) -> None:
        self.pair, self.schedule = pair, schedule
        self.shape = (pair.model.rank, pair.data.shape[0])
        self.device, self.dtype, self.result_dtype = pair.device, pair.dtype, pair.result_dtype
        self.unit, self.size = pair.unit, pair.size

    def on(self, device: torch.device, dtype: torch.dtype) -> "Symmetric":
        return Symmetric(self.pair.on(device, dtype), self.schedule)

    @property
    def factorization(self) -> CP:
        return self.pair

    def with_factorization(self, problem: CP) -> "Symmetric":
        return Symmetric(problem, self.schedule)

    def exact_fit(self, error: float) -> float:
        return self.pair.exact_fit(error)

    def start(self, run: int, generator: np.random.Generator) -> NDArray[np.float64]:
        point, other = np.hsplit(self.pair.start(run, generator), 2)
        if run < len(self.pair.model.init):
            # A zero column has no gradient, so it becomes a small one. `other` is random there.
            return np.where(point.any(1, keepdims=True), point, other / 30)
        return point / (np.square(np.einsum("si,ti->st", point, point)).sum() ** 0.25 or 1)

    def value(self, points: Tensor) -> Tensor:
        return self.pair.value(twice(points))

    def measure(self, points: Tensor) -> Tensor:
        return self.pair.measure(twice(points))

    def linearize(self, points: Tensor) -> Linearization:
        """The pair's model, restricted to steps that move both factors alike."""
        model = self.pair.linearize(twice(points))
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
        blocks.diagonal(0, 1, 2).add_(2 * self.pair.penalty.l2[0] if self.pair.penalty else 0)
        inverse = partial(block_inverse, blocks[None], [n])
        return Linearization(gradient, metric, times, preconditioner=inverse)

    @property
    def lower_bounds(self) -> Tensor:
        return torch.zeros(self.shape, dtype=self.dtype, device=self.device).flatten()

    def sketch(self, points: Tensor) -> Tensor:
        return self.pair.sketch(twice(points))

    def conclude(self, points: Tensor) -> list[Solution]:
        points = self.pair.model.without_idle_parts(twice(points)).chunk(2, 2)[0]
        points = largest_first(points, points.norm(dim=2))
        return self.pair.solutions(twice(points))

    def workspace(self, linearized: bool) -> int:
        rank, n = self.shape
        row_grams = 0 if self.pair.data.weights is None else 3 * rank  # old, new and their sum
        return self.pair.workspace(linearized) + (9 + row_grams) * rank * n


def twice(points: Tensor) -> Tensor:
    """The points of the pair at which W = H."""
    return torch.cat([points, points], 2)
