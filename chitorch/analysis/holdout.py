"""The held-out loss of a rank, by bi-cross-validation (Owen and Perry 2009).

A replicate leaves out some rows of one mode. Those rows are then fitted, with its other factors, to
all but some rows of the longest other mode, and predict that block. Only whole rows are weighted,
so sparse data stays sparse, and the replicates share X.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from chitorch.analysis import deviance
from chitorch.analysis.folds import DealtFolds, places_by_size
from chitorch.analysis.matching import congruence, matched
from chitorch.analysis.model_options import for_replicates
from chitorch.analysis.refit import Refitter
from chitorch.api.task import Task
from chitorch.data import Factored
from chitorch.engine import Stop
from chitorch.losses import Squared
from chitorch.problems.base import Solution
from chitorch.result import Matrix

_STARTS = 2
_MOST_LISTED = 2**20  # entries. Among more, a few large losses matter little


class Trial(NamedTuple):
    """The results of cross-validating one rank. Losses are in the user's units.

    Attributes:
        losses: of the held-out blocks, `[replicates, blocks]`.
        capped: the same, with the largest losses of single entries capped.
        error: the relative error of all the predictions.
        least_stable: the lowest median congruence of a component to its partners, for the most
            typical replicate. A mean would blame a true component for one poor minimum.
        deviances: of each replicate on the rows that it was fitted to, capped likewise.
        freedom: a replicate's entries less its unknowns. It is zero if the rank can fit anything.
        noise_gain: how far this rank's last component could lower a deviance by fitting noise of
            unit variance.
        size: the scale of the losses, which is ‖X‖² under least squares.
    """

    losses: Matrix
    capped: Matrix
    error: float
    least_stable: float
    deviances: Matrix
    freedom: float
    noise_gain: float
    size: float


class CrossValidation:
    """The splits of a task's data, which all ranks share.

    Neither they nor the replicates' starts depend on the seed or on the order of the rows.

    Attributes:
        mode: the longest mode without fixed columns, whose rows the replicates leave out.
        entries: all observed entries, unless they are too many to list.
        observed: their number.
    """

    def __init__(self, task: Task) -> None:
        data, model = task.given.data, task.problem.model
        if data.remote and task.loss.entrywise:
            raise ValueError("sweep_ranks under this loss needs X in memory: pass X.compute()")
        if not (modes := [mode for mode, held in enumerate(model.held) if not held]):
            raise ValueError("fixed must leave one mode wholly free, whose rows can be held out")
        self.mode = max(modes, key=data.shape.__getitem__)
        self.places = places_by_size(task.problem.data.on(data.device, torch.float64))
        self.folds = DealtFolds.of(self.places[self.mode], model.tied(self.mode), _STARTS)
        listed = math.prod(data.shape) <= _MOST_LISTED and not isinstance(data, Factored)
        self.entries = data.sample(_MOST_LISTED**2) if listed else None
        self.observed = float(math.prod(data.shape))
        if data.weights is not None:
            self.observed = (self.entries or data.sample(_MOST_LISTED)).times.sum()

    def trial(self, task: Task, tol: float, part: str) -> Trial:
        """Cross-validate the task's rank. Folds that a budget cuts short count as they stand."""
        shape, size = task.problem.data.shape, task.problem.size * task.problem.unit
        if sorted(shape)[-2] == 1 or shape[self.mode] == 1:  # no row tells of another
            losses = np.full((2, 1), size / 2)
            return Trial(losses, losses, 1.0, 1.0, np.zeros(1), 0, 0, size)
        replicates = for_replicates(task, self.folds.count, _STARTS, 0, tol)
        firsts = np.cumsum([0, *shape[:-1]])
        places = np.concatenate([a + b for a, b in zip(firsts, self.places, strict=True)])
        model = replace(replicates.problem.model, places=places)
        problem = replace(replicates.problem, model=model)
        outcome = replace(replicates, problem=problem).falling_back_to_cpu(
            lambda task: task.search(part, self.folds)
        )
        if outcome.stop == Stop.INTERRUPT:
            raise KeyboardInterrupt
        leaders = outcome.table.leader_of(np.arange(self.folds.count) * _STARTS)
        solutions = [outcome.solutions[run] for run in leaders]
        return task.falling_back_to_cpu(lambda task: self._judged(task, solutions))

    def _judged(self, task: Task, solutions: list[Solution]) -> Trial:
        """Return how well the folds' fits predict what they left out, and how well they agree."""
        refitter, fits = Refitter(task, self.mode), [solution.arrays for solution in solutions]
        problem, rows = refitter.problem, self.folds.all_weights
        points = refitter.points(fits, rows, self.folds.modes)
        if tied := refitter.across in self.folds.modes:
            points, tests = _symmetric(refitter, points, rows)
            fits = [[factor, factor] for factor in refitter.factors(points)[0]]
        else:
            columns = DealtFolds.of(self.places[refitter.across], (refitter.across,))
            points, tests = _crossed(refitter, points, rows, columns.all_weights)
        squared = replace(problem, loss=Squared())
        losses = squares = refitter.misfit(squared, points, tests)
        if problem.loss.entrywise:
            losses = refitter.misfit(problem, _lifted(refitter, points), tests)
        whole = refitter.misfit(squared, 0 * points, tests).sum()
        error = float(np.sqrt(squares.sum() / whole)) if whole else 0.0

        capped = losses = losses * problem.unit
        fitted = np.array([solution.objective for solution in solutions]) / rows.max()
        if self.entries:
            models = list(zip(*refitter.factors(points), strict=True))
            capped = deviance.held_out_losses(task, self.entries, models, tests)
        if self.entries and not tied:
            fitted = deviance.fitted_losses(task, self.entries, fits, self.folds)
        freedom, gain = deviance.freedom_and_noise_gain(task, fits, self.folds, self.observed)
        others = [mode for mode in range(len(self.places)) if mode != self.mode]
        return Trial(
            losses.reshape(len(rows), -1),
            capped.reshape(len(rows), -1),
            error,
            max(_least_stable(fit, fits, others, task.problem.model.held) for fit in fits),
            fitted * 2 / task.loss.curvature,
            0 if tied else freedom,
            0 if tied else gain,
            problem.size * problem.unit,
        )


def _least_stable(
    fit: list[Matrix], fits: list[list[Matrix]], modes: list[int], held: list[int]
) -> float:
    kinds = np.arange(fit[0].shape[1]).clip(max=max(held))  # only fixed components keep their place
    partners = (matched(other, fit, modes, kinds) for other in fits)
    scores = [congruence(fit, other, modes).diagonal() for other in partners]
    return float(np.median(scores, 0).min())


def _crossed(
    refitter: Refitter, points: torch.Tensor, rows: Matrix, columns: Matrix
) -> tuple[torch.Tensor, dict[int, Matrix]]:
    """Return a prediction for each block, and the weights that pick out the block."""
    count, columns = len(columns), np.tile(columns, (len(rows), 1))
    points, rows = points.repeat_interleave(count, 0), rows.repeat(count, 0)
    points = refitter.refit_left_out(points, columns, rows)
    left_out = {refitter.mode: rows, refitter.across: columns}
    return points, {mode: 1.0 * (weights == 0) for mode, weights in left_out.items()}


def _symmetric(
    refitter: Refitter, points: torch.Tensor, rows: Matrix
) -> tuple[torch.Tensor, dict[int, Matrix]]:
    """Predict the links among the rows that were left out from their links to the other rows."""
    own = refitter.problem.model.factors(refitter.refit(points, rows))[refitter.mode]
    return torch.cat([own, own], 2), dict.fromkeys((0, 1), 1.0 * (rows == 0))


def _lifted(refitter: Refitter, points: torch.Tensor) -> torch.Tensor:
    """Return the points with the faint extra component."""
    if not (faint := deviance.faint_component(refitter.problem)):
        return points
    extra = torch.from_numpy(np.concatenate(faint)).to(points)
    return torch.cat([points, extra.expand(len(points), 1, -1)], 1)
