"""A CP problem in which each run may move only some of its coefficients."""

import torch
from torch import Tensor

from chitorch.problems import CP, Linearization
from chitorch.problems.normal import linearize


class Pinned:
    """A CP problem restricted to each run's free coefficients, for Levenberg–Marquardt.

    A point holds the free coefficients alone, padded to the longest of the batch. Most are pinned,
    so the linear systems are far smaller than the whole problem's.

    Args:
        x: `[runs, size]`, all coefficients, in the user's units.
        held: which of them are pinned.
    """

    lower_bounds = held = None

    def __init__(self, problem: CP, x: Tensor, held: Tensor) -> None:
        self.problem, self.device, self.dtype = problem, problem.device, problem.dtype
        self.size, self._unit = problem.size, problem.model.units[0]
        longest = max(1, int((~held).sum(1).max()))
        self._x, held = x.to(self.device), held.to(self.device)
        self._index = held.argsort(dim=1, stable=True)[:, :longest]
        self._free = ~held.gather(1, self._index)
        self.points = self._x.gather(1, self._index)

    def spread(self, values: Tensor, base: Tensor | None = None) -> Tensor:
        """Return `base` (by default x) with its free coefficients replaced by `values`."""
        base = self._x if base is None else base
        return base.scatter(1, self._index, values.where(self._free, base.gather(1, self._index)))

    def value(self, points: Tensor) -> Tensor:
        return self.problem.data.residual(self._factors(points))

    def linearize(self, points: Tensor) -> Linearization:
        model = linearize(self.problem.data, self._factors(points), None, direct=True)
        assert model.matrix is not None
        runs = torch.arange(len(points), device=self.device)
        scale = self._free.to(self.dtype) / self._unit
        matrix = model.matrix[runs[:, None, None], self._index[:, :, None], self._index[:, None]]
        matrix *= scale[:, :, None] * scale[:, None]
        matrix.diagonal(0, 1, 2).add_(~self._free)
        gradient = model.gradient.gather(1, self._index) * scale
        return Linearization.of_matrix(gradient, model.metric / self._unit**2, matrix)

    def _factors(self, points: Tensor) -> list[Tensor]:
        whole = self.spread(points).view(-1, *self.problem.shape)
        return self.problem.model.factors(whole / self._unit)
