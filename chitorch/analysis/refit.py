"""Refitting one mode's factor with the others held, for many replicates at once."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.api.task import Task
from chitorch.data import in_blocks
from chitorch.engine import minimise_from
from chitorch.options import Settings
from chitorch.problems import CP
from chitorch.problems.replicates import Rows, scales_of, weighted
from chitorch.result import Matrix
from chitorch.solvers import SolverSpec

_SOLVER = SolverSpec("anls", torch.float64)
_OPTIONS = Settings(discard="none", segment=3, max_iter=120, tol=1e-5, target=0.0)
_LIFT = 1e-3  # of the mean row, added to every row so that no entry starts at zero


@dataclass(frozen=True, kw_only=True)
class _GivenRows(Rows):
    """Replicates whose `[count, n]` row weights are given instead of drawn."""

    given: Matrix

    def weights(self, replicate: int, n: int) -> Matrix:
        return np.asarray(self.given[replicate])


class Refitter:
    """Refits the factor of `mode`, on points of the task's problem in float64 on its device.

    Attributes:
        across: the longest of the other modes, whose rows are weighted in a refit.
        width: how many runs are worked on at once.
    """

    def __init__(self, task: Task, mode: int) -> None:
        self.problem, self.mode = task.problem.untied.on(task.device, torch.float64), mode
        sizes = self.problem.model.sizes
        self.across = max((m for m in range(len(sizes)) if m != mode), key=sizes.__getitem__)
        self.width = Rows(1, 1, 0, (mode,)).width(self.problem, task.device)

    def points(
        self, models: Sequence[Sequence[Matrix]], weights: Matrix, modes: Sequence[int]
    ) -> Tensor:
        """Return points for models that were fitted with `[runs, n]` weights on rows of `modes`.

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
        """Return each mode's factors, `[runs, n, rank]`, in the user's units."""
        model = self.problem.model
        return [
            f.mT.cpu().numpy() for f in model.in_user_units(model.factors(points), torch.float64)
        ]

    def refit(self, points: Tensor, weights: Matrix) -> Tensor:
        """Return the points refitted with these `[runs, n]` weights on the rows of `across`."""
        refitted, rows = points.clone(), self.problem.model.rows[self.mode]
        replicates = _GivenRows(len(points), 1, 0, (self.across,), given=weights)
        starts = _scaled(self.problem, points, {self.across: weights})
        problem = self._one_mode()
        ends = minimise_from(problem.feasible(starts), problem, replicates, _SOLVER, _OPTIONS)
        refitted[:, :, rows] = ends[:, :, rows]
        return refitted

    def refit_left_out(self, points: Tensor, weights: Matrix, rows: Matrix) -> Tensor:
        """Return `refit`, valid only for the rows that are zero in the `[runs, n]` array `rows`."""
        refitted, model = points.clone(), self.problem.model
        # Under least squares all the rows share one product, and a constraint may tie them.
        if not self.problem.loss.entrywise or self.mode in model.projected:
            return self.refit(points, weights)
        for left_out in np.unique(rows == 0, axis=0):
            runs, wanted = ((rows == 0) == left_out).all(1), np.ones(sum(model.sizes), bool)
            wanted[model.rows[self.mode]] = left_out
            own, columns = torch.from_numpy(runs), torch.from_numpy(wanted)
            chosen, part = refitted[own], self._of_rows(left_out)
            chosen[:, :, columns] = part.refit(chosen[:, :, columns], weights[runs])
            refitted[own] = chosen
        return refitted

    def misfit(self, problem: CP, points: Tensor, weights: Mapping[int, Matrix]) -> Matrix:
        """Return each run's loss under these weights, in the units of `problem`."""
        scaled, found = _scaled(problem, points, weights), []
        for first in range(0, len(points), self.width):
            some = slice(first, first + self.width)
            own = weighted(problem, {mode: weight[some] for mode, weight in weights.items()})
            found.append(own.misfit(own.model.factors(scaled[some])))
        return torch.cat(found).cpu().numpy()

    def _of_rows(self, kept: NDArray[np.bool_]) -> "Refitter":
        """Return a refitter for the data that has only these rows of `mode`."""

        def cut(each: Sequence[NDArray[Any]]) -> tuple[NDArray[Any], ...]:
            return tuple(row[kept] if m == self.mode else row for m, row in enumerate(each))

        data = in_blocks(self.problem.data.take(self.mode, np.flatnonzero(kept)))
        model = self.problem.model
        profiles = model.profiles and cut(model.profiles)
        model = replace(model, sizes=data.shape, occupied=cut(model.occupied), profiles=profiles)
        part = copy(self)
        part.problem = replace(self.problem, data=data, model=model)
        return part

    def _one_mode(self) -> CP:
        """Return the problem with the other modes fixed, at whatever each run's point holds."""
        model, penalty, mode = self.problem.model, self.problem.penalty, self.mode
        fixed = {m: np.empty((0, model.rank)) for m in range(len(model.sizes)) if m != mode}
        penalty = penalty and penalty.of_mode(mode)
        return replace(self.problem, model=replace(model, fixed=fixed), penalty=penalty)


def _scaled(problem: CP, points: Tensor, weights: Mapping[int, Matrix]) -> Tensor:
    """Return the same models as points of the problem that has these weights on its rows."""
    scaled = points.clone()
    for mode, weight in weights.items():
        scales = torch.from_numpy(scales_of(problem, weight)).to(scaled)
        scaled[:, :, problem.model.rows[mode]] *= scales[:, None]
    return scaled
