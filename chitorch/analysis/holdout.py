"""The held-out loss of a rank, by bi-cross-validation (Owen and Perry 2009).

A replicate leaves out some rows of the longest mode. Those rows are then fitted, with its other
factors, to all but some rows of the next longest mode, and predict that block. Only whole rows
are weighted, so sparse data stays sparse, and the replicates share X.
"""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from chitorch.analysis.matching import likeness, matched
from chitorch.analysis.model_options import for_replicates
from chitorch.analysis.refit import Refitter
from chitorch.api.task import Task
from chitorch.data import Chunked
from chitorch.engine import Stop
from chitorch.losses import Squared
from chitorch.problems import CP
from chitorch.problems.replicates import Folds
from chitorch.result import Matrix

FOLDS = 5
_STARTS = 2
_FLOOR = 1e-3  # of the mean, added to a prediction of counts, which a zero would make infinite
_RATIO_FLOOR = 0.1  # for a loss that grows as x/m, where one low prediction would outweigh all


class Trial(NamedTuple):
    """The results of cross-validating one rank.

    Attributes:
        losses: of each held-out block, as a fraction of the data's size.
        unit: that size, in the user's units.
        error: the relative error of all the predictions.
        least_stable: the lowest median likeness of a component to its partners, for the most
            typical replicate. A mean would blame a true component for one poor minimum.
        thinned: for counts, the losses of held-out shares of each count. They are keener than
            `losses`, but take any noise beyond Poisson's for a component.
    """

    losses: Matrix
    unit: float
    error: float
    least_stable: float
    thinned: Matrix | None


def check_splittable(task: Task) -> None:
    """Refuse data whose rows cannot be weighted under this loss."""
    if isinstance(task.given.data, Chunked) and task.loss.entrywise:
        raise ValueError("sweep_ranks under this loss needs X in memory: pass X.compute()")


def trial_of(task: Task, tol: float, part: str) -> Trial:
    """Cross-validate the task's rank. Folds that a budget cuts short count as they stand."""
    shape = task.problem.data.shape
    if sorted(shape)[-2] == 1:  # no entry of a vector tells of another, whatever the rank
        return Trial(np.ones(1), task.problem.size * task.problem.unit, 1.0, 1.0, None)
    mode = int(np.argmax(shape))
    modes = task.problem.model.tied(mode)
    count = min(FOLDS, shape[mode])
    # Splits and starts are the same for every seed, so that the rank does not change with it.
    folds = Folds(count, _STARTS, 0, modes, folds=count)
    replicates = for_replicates(task, count, _STARTS, 0, tol)
    outcome = replicates.falling_back_to_cpu(lambda task: task.search(part, folds))
    if outcome.stop == Stop.INTERRUPT:
        raise KeyboardInterrupt
    leaders = outcome.table.leader_of(np.arange(count) * _STARTS)
    fits = [outcome.solutions[run].arrays for run in leaders]
    return task.falling_back_to_cpu(lambda task: _judged(task, folds, fits))


def _judged(task: Task, folds: Folds, fits: list[list[Matrix]]) -> Trial:
    """Return how well the folds' fits predict what they left out, and how well they agree."""
    shape, modes, count = task.problem.data.shape, folds.modes, folds.count
    refitter = Refitter(task, mode := modes[0])
    rows = np.array([folds.weights(fold, shape[mode]) for fold in range(count)])
    points = refitter.points(fits, rows, modes)
    thinned = _thinned(refitter, points, rows) if task.loss.for_counts else None
    if tied := refitter.across in modes:
        points, tests = _symmetric(refitter, points, rows)
    else:
        points, tests = _crossed(refitter, points, rows)
    problem = refitter.problem
    squares = refitter.misfit(replace(problem, loss=Squared()), points, tests)
    losses = squares
    if problem.loss.entrywise:
        losses = refitter.misfit(problem, _lifted(refitter, points), tests)
    whole = refitter.misfit(replace(problem, loss=Squared()), 0 * points, tests).sum()

    others = [m for m in range(len(shape)) if m != mode]
    if tied:
        fits = [[factor, factor] for factor in refitter.factors(points)[0]]
    least_stable = max(_least_stable(fit, fits, others) for fit in fits)
    error = float(np.sqrt(squares.sum() / whole)) if whole else 0.0
    unit = problem.size * problem.unit
    return Trial(losses / (problem.size or 1), unit, error, least_stable, thinned)


def _least_stable(fit: list[Matrix], fits: list[list[Matrix]], modes: list[int]) -> float:
    partners = (matched(other, fit, modes, [0]) for other in fits)
    return float(np.median([likeness(fit, other, modes).diagonal() for other in partners], 0).min())


def _crossed(
    refitter: Refitter, points: torch.Tensor, rows: Matrix
) -> tuple[torch.Tensor, dict[int, Matrix]]:
    """Return a prediction for each block, and the weights that pick out the block."""
    n = refitter.problem.data.shape[refitter.across]
    count = min(FOLDS, n)
    folds = Folds(count, 1, 1, (refitter.across,), folds=count)
    columns = np.tile([folds.weights(fold, n) for fold in range(count)], (len(rows), 1))
    points, rows = points.repeat_interleave(count, 0), rows.repeat(count, 0)
    points = refitter.refit_left_out(points, columns, rows)
    left_out = {refitter.mode: rows, refitter.across: columns}
    return points, {mode: 1.0 * (weights == 0) for mode, weights in left_out.items()}


def _thinned(refitter: Refitter, points: torch.Tensor, rows: Matrix) -> Matrix | None:
    """Return the losses of held-out shares of each count (thinning; Neufeld et al. 2023).

    Each count is dealt into parts. The rows that were left out are fitted to all but one part, and
    predict that one.
    """
    problem, stored = refitter.problem, refitter.problem.data.stored()
    counts = (stored * problem.scale).cpu().numpy()
    if not np.allclose(counts, whole := counts.round(), rtol=1e-6, atol=0) or whole.max() > 2**53:
        return None

    def holding(values: np.ndarray) -> CP:
        values = values / problem.scale
        return replace(problem, data=problem.data.with_values(torch.from_numpy(values).to(stored)))

    random, rest, losses = np.random.default_rng(0), whole.astype(np.int64), []
    every = np.ones((len(points), problem.data.shape[refitter.across]))
    for parts in range(FOLDS, 0, -1):
        rest -= (part := random.binomial(rest, 1 / parts))
        trainer = copy(refitter)
        trainer.problem = holding((whole - part) * FOLDS / (FOLDS - 1))
        fitted = _lifted(refitter, trainer.refit_left_out(points, every, rows))
        tests = {refitter.mode: 1.0 * (rows == 0)}
        losses.append(refitter.misfit(holding(part * FOLDS), fitted, tests))
    return np.concatenate(losses)


def _symmetric(
    refitter: Refitter, points: torch.Tensor, rows: Matrix
) -> tuple[torch.Tensor, dict[int, Matrix]]:
    """Predict the links among the rows that were left out from their links to the other rows."""
    own = refitter.problem.model.factors(refitter.refit(points, rows))[refitter.mode]
    return torch.cat([own, own], 2), dict.fromkeys((0, 1), 1.0 * (rows == 0))


def _lifted(refitter: Refitter, points: torch.Tensor) -> torch.Tensor:
    """Return the points with a faint extra component, so that no prediction is zero."""
    if (profiles := refitter.problem.model.profiles) is None:
        return points
    floor = _FLOOR if refitter.problem.loss.degree else _RATIO_FLOOR
    faint = torch.from_numpy(np.concatenate(profiles) * floor ** (1 / len(profiles))).to(points)
    return torch.cat([points, faint.expand(len(points), 1, -1)], 1)
