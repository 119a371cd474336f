"""The losses of single entries, their sums with the largest capped, and what noise would give."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from chitorch.analysis.folds import DealtFolds
from chitorch.api.task import Task
from chitorch.data.base import Sample
from chitorch.losses import Entrywise
from chitorch.problems import Factorization
from chitorch.problems.replicates import scales_of
from chitorch.result import Matrix

_FLOOR = 1e-3  # of the mean, added to a prediction of counts, which a zero would make infinite
_RATIO_FLOOR = 0.1  # for a loss that grows as x/m, where one low prediction would outweigh all
_CAPPED = 0.03  # the share of the nonzero entries whose held-out losses are capped
_CAP_IN_FIT = 0.003, 4.0  # about six standard deviations, since a lower cap hides rare components
_FITTED_LIFT = 1e-3  # of those floors: a fit has seen its entries, so it needs far less


def faint_component(problem: Factorization) -> list[Matrix]:
    """Return the factors of a faint extra component that keeps predictions above zero, if any."""
    profiles = problem.model.profiles or []
    floor = _FLOOR if problem.loss.degree else _RATIO_FLOOR
    return [profile * floor ** (1 / len(profiles)) for profile in profiles]


def held_out_losses(
    task: Task, entries: Sample, models: Sequence[Sequence[Matrix]], tests: dict[int, Matrix]
) -> Matrix:
    """Return each block's loss under its own model, with one cap on the entries of all blocks."""
    losses, blocks = np.zeros(len(entries.values)), np.zeros(len(entries.values), int)
    for block, model in enumerate(models):
        at = np.all([(w[block] > 0)[entries.indices[mode]] for mode, w in tests.items()], 0)
        losses[at], blocks[at] = _entry_losses(task, entries, at, model), block
    return capped_sums(losses, entries.values, blocks, len(models))


def capped_sums(losses: Matrix, x: Matrix, blocks: NDArray[np.intp], count: int) -> Matrix:
    """Return the sum of the entries' held-out losses in each block, with the largest capped."""
    return np.bincount(blocks, _capped(losses, x, _CAPPED), count).astype(float)


def fitted_losses(
    task: Task, entries: Sample, fits: list[list[Matrix]], folds: DealtFolds
) -> Matrix:
    """Return the capped loss of each fold's fit on the rows that it was fitted to."""
    scale = scales_of(task.problem, folds.all_weights).max()
    fold_of, totals = folds.of_rows[entries.indices[folds.modes[0]]], []
    for fold, (first, *rest) in enumerate(fits):
        at = fold_of != fold
        losses = _entry_losses(task, entries, at, [first / scale, *rest], _FITTED_LIFT)
        totals.append(_capped(losses, entries.values[at], *_CAP_IN_FIT).sum())
    return np.array(totals)


def _entry_losses(
    task: Task, entries: Sample, at: NDArray[np.bool_], model: Sequence[Matrix], lift: float = 1.0
) -> Matrix:
    """Return the losses of the entries `at`, under the model plus `lift` faint components."""
    indices, x = entries.indices[:, at], entries.values[at]
    weights = entries.weights[at] * task.given.weight_unit

    def values(columns: Sequence[Matrix]) -> Matrix:
        return np.asarray(math.prod(c[i] for c, i in zip(columns, indices, strict=True)), float)

    m = sum(map(values, zip(*(factor.T for factor in model), strict=True)), 0 * x)
    if not isinstance(task.loss, Entrywise):
        return weights * np.square(x - m)
    if faint := faint_component(task.problem):
        m += lift * task.problem.scale * values(faint) + 1e-100 * task.problem.scale
    terms = task.loss.terms
    return terms.value(*map(torch.from_numpy, (x, m, weights)), terms.parameter).numpy()


def _capped(losses: Matrix, x: Matrix, share: float, times: float = 1.0) -> Matrix:
    """Return the losses, capped at `times` the level that this share of the nonzero x exceeds."""
    if not (count := int(share * np.count_nonzero(x))):
        return losses
    return losses.clip(max=times * np.partition(losses, -1 - count)[-1 - count])


def freedom_and_noise_gain(
    task: Task, fits: list[list[Matrix]], folds: DealtFolds, observed: float
) -> tuple[float, float]:
    """Return the degrees of freedom of a fit, and the most that a component gains by noise.

    The gain is the largest eigenvalue of an n × p matrix of noise, (√n + √p)² (Johnstone 2001). The
    same sum over all modes is a bound for a tensor.
    """
    model, kept = task.problem.model, 1 - 1 / folds.count
    sizes = np.array([occupied.sum() for occupied in model.occupied], float)
    observed = kept * min(sizes.prod(), observed)
    sizes[folds.modes[0]] *= kept
    new = model.rank - max(model.held)
    repeated = new * (model.rank if len(sizes) == 2 else len(sizes) - 1)  # scales and rotations
    parameters = sizes @ (model.rank - np.array(model.held)) - repeated
    if parameters >= observed or model.rank >= np.sort(sizes)[:-1].prod():
        return 0, 0
    unknowns = [
        sum(np.count_nonzero(f[:, held:]) for f, held in zip(fit, model.held, strict=True))
        for fit in fits
    ]
    if len(sizes) == 2:
        sizes -= model.rank - 1
    return max(observed - float(np.array(unknowns).mean()) + repeated, 0), np.sqrt(sizes).sum() ** 2
