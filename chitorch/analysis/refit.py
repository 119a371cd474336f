"""For many replicates at once: the best factor of one mode, given each one's other factors."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.api.task import Task
from chitorch.problems import CP
from chitorch.problems.replicates import Rows, scales_of, weighted
from chitorch.result import Matrix
from chitorch.solvers import SolverSpec

_SEGMENT, _MOST_SEGMENTS = 3, 40
_FLAT = 1e-5
_LIFT = 1e-3


class Refitter:
    """Works on points of the task's problem, in float64 on its device."""

    def __init__(self, task: Task, mode: int) -> None:
        self.problem, self.mode = task.pair.on(task.device, torch.float64), mode
        sizes = self.problem.model.sizes
        self.across = max((m for m in range(len(sizes)) if m != mode), key=sizes.__getitem__)
        self.width = Rows(1, 1, 0, (mode,)).width(self.problem, task.device)

    def points(
        self, models: Sequence[Sequence[Matrix]], weights: Matrix, modes: Sequence[int]
    ) -> Tensor:
        """From the fits to X with these `[runs, n]` weights on the rows of `modes`.

        The rows of `mode` that were left out get the mean of the others.
        """
        problem, scales = self.problem, scales_of(self.problem, weights)[:, :, None]
        factors = [np.array(same, float) for same in zip(*models, strict=True)]
        seen = weights[:, :, None] > 0
        for mode in modes:
            factors[mode] = np.divide(factors[mode], scales, out=0 * factors[mode], where=seen)
        own = factors[self.mode]
        mean = own.sum(1, keepdims=True) / seen.sum(1, keepdims=True)
        factors[self.mode] = np.where(seen, own, mean) + _LIFT * mean
        parts = [factor / unit for factor, unit in zip(factors, problem.model.units, strict=True)]
        return torch.from_numpy(np.concatenate(parts, 1)).mT.contiguous().to(problem.device)

    def factors(self, points: Tensor) -> list[Matrix]:
        """`[runs, n, rank]` for each mode, in the user's units."""
        model = self.problem.model
        return [f.mT.cpu().numpy() for f in model.as_given(model.factors(points), torch.float64)]

    def refit(self, points: Tensor, weights: Matrix) -> Tensor:
        """With these `[runs, n]` weights on the rows of the mode `across`."""
        refitted, rows = points.clone(), self.problem.model.rows[self.mode]
        for some, problem, scaled in self._weighted(
            self._one_mode(), points, {self.across: weights}
        ):
            solver = SolverSpec("anls", torch.float64).build(problem)
            state = solver.start(scaled)
            for _ in range(_MOST_SEGMENTS):
                state, changes = solver.advance(state, _SEGMENT)
                if (-changes[:, -1] <= _FLAT * state["value"] + state["floor"]).all():
                    break
            refitted[some, :, rows] = state["point"][:, :, rows]
        return refitted

    def refit_left_out(self, points: Tensor, weights: Matrix, rows: Matrix) -> Tensor:
        """As `refit`, where only the rows that are zero in the `[runs, n]` `rows` are wanted."""
        if not self.problem.entrywise:  # then all the rows share one product
            return self.refit(points, weights)
        refitted, model = points.clone(), self.problem.model
        for left_out in np.unique(rows == 0, axis=0):
            runs, wanted = ((rows == 0) == left_out).all(1), np.ones(sum(model.sizes), bool)
            wanted[model.rows[self.mode]] = left_out
            own, columns = torch.from_numpy(runs), torch.from_numpy(wanted)
            chosen, part = refitted[own], self._of_rows(left_out)
            chosen[:, :, columns] = part.refit(chosen[:, :, columns], weights[runs])
            refitted[own] = chosen
        return refitted

    def misfit(self, problem: CP, points: Tensor, weights: Mapping[int, Matrix]) -> Matrix:
        """Each run's loss under these weights, in the units of `problem`."""
        parts = self._weighted(problem, points, weights)
        found = [own.misfit(own.model.factors(scaled)) for _, own, scaled in parts]
        return torch.cat(found).cpu().numpy()

    def _of_rows(self, kept: NDArray[np.bool_]) -> "Refitter":
        def cut(each: Sequence[NDArray[Any]]) -> tuple[NDArray[Any], ...]:
            return tuple(row[kept] if m == self.mode else row for m, row in enumerate(each))

        data, model = self.problem.data.part(self.mode, torch.from_numpy(kept)), self.problem.model
        profiles = model.profiles and cut(model.profiles)
        model = replace(model, sizes=data.shape, occupied=cut(model.occupied), profiles=profiles)
        part = copy(self)
        part.problem = replace(self.problem, data=data, model=model)
        return part

    def _one_mode(self) -> CP:
        """The other modes count as fixed, at whatever each run's point holds."""
        model, penalty, mode = self.problem.model, self.problem.penalty, self.mode
        fixed = {m: np.empty((0, model.rank)) for m in range(len(model.sizes)) if m != mode}
        if penalty:
            own = {mode: penalty.l1[mode]}, {mode: penalty.l2[mode]}
            penalty = replace(penalty, l1=own[0], l2=own[1])
        return replace(self.problem, model=replace(model, fixed=fixed), penalty=penalty)

    def _weighted(
        self, problem: CP, points: Tensor, weights: Mapping[int, Matrix]
    ) -> Iterator[tuple[slice, CP, Tensor]]:
        for first in range(0, len(points), self.width):
            some = slice(first, first + self.width)
            scaled = points[some].clone()
            for mode, weight in weights.items():
                scales = torch.from_numpy(scales_of(problem, weight[some])).to(scaled)
                scaled[:, :, problem.model.rows[mode]] *= scales[:, None]
            yield some, weighted(problem, {m: w[some] for m, w in weights.items()}), scaled
