"""Judging the noise about a fit, to choose a kind of resampling and to say where it misleads."""

import math

import numpy as np

from chitorch.analysis.bootstrap_result import Bootstrap
from chitorch.api.count_noise import residuals_of
from chitorch.api.task import Task
from chitorch.data.base import some_of
from chitorch.errors import warn
from chitorch.result import Matrix, Result
from chitorch.result.file import to_numpy

_SAMPLE = 2**16  # entries
_MOST_ROWS = 2**10  # from which a bias is judged
_FEWEST_REPLICATES = 10  # that show a bias
_HARMLESS_RATIO = 1.3  # of the variances; intervals of 90 % then cover 85 %
_HARMLESS_SCATTER = 0.5  # standard deviations: the root mean square of biases of either sign
_HARMLESS_BIAS = 0.25  # standard deviations; the fit has at least as much again


def _weighted_residuals(task: Task, result: Result) -> tuple[Matrix, Matrix]:
    """Return the weights and the squared residuals of a sample of the observed entries."""
    indices, x, _, weights = task.given.data.sample(_SAMPLE)
    rows = [to_numpy(f)[at].astype(float) for f, at in zip(result.factors, indices, strict=True)]
    return weights, np.square(x - np.prod(rows, 0).sum(1))


def unit_variance(task: Task, result: Result) -> float:
    """Return the variance of an entry of weight 1, corrected for the fitted unknowns.

    It has two digits, so that rounding in the fit cannot change a checkpoint's identity.
    """
    weights, squares = _weighted_residuals(task, result)
    leverage = residuals_of(result, task.given, task.problem.model, _SAMPLE).leverage
    return float(f"{(weights * squares).mean() / (1 - leverage):.2g}")


def weights_are_precisions(task: Task, result: Result) -> bool:
    """Return whether the weights differ, and the squared residuals fall about as 1 / weight.

    The slope of one logarithm against the other is −1 then, and 0 if the noise is all alike.
    """
    if task.given.data.weights is None:
        return False
    weights, squares = _weighted_residuals(task, result)
    across, up = (np.log(values[(weights > 0) & (squares > 0)]) for values in (weights, squares))
    if len(across) < 2 or across.std() < 0.5:  # with weights this even, rows can be drawn
        return False
    return bool(np.mean((across - across.mean()) * up) < -0.6 * across.var())


def warn_if_overdispersed(task: Task, result: Result) -> None:
    """Warn if the counts vary more than replicates that are drawn by Poisson's law."""
    residuals = residuals_of(result, task.given, task.problem.model)
    x, m, share, leverage = residuals
    if not x.any() or (x % 1).any():
        return
    ratio, expected = residuals.variance_over_poisson(), share * m / (m + 1)
    variance = np.square(share / (m + 1)) * (m + 2 * m * m)  # of each term, under Poisson's law
    chance = math.sqrt(variance.sum() / (1 - leverage)) / (expected.sum() or 1)
    if ratio > _HARMLESS_RATIO + 3 * chance:
        warn(
            f"the counts vary {ratio:.3g} times more about the fit than Poisson's law allows, so "
            "resample='counts' makes the intervals too narrow and overstates the stability: use "
            "loss='negative-binomial', or a higher rank if components are missing",
            UserWarning,
        )


def warn_if_biased(found: Bootstrap, known: int) -> None:
    """Warn of a bias from the bound at zero, given that the first `known` components are fixed.

    The replicates are shifted from the fit as the fit is from the truth (Efron and Tibshirani
    1993, chapter 10), so a percentile interval has that bias twice.
    """
    if (count := len(found.replicates[0])) < _FEWEST_REPLICATES:
        return
    amounts = to_numpy(found.result.factors[found.mode])[:, :known]
    if known > 1 and not amounts[amounts.any(1)].all():
        each = (_shifts(found, found.mode, component) for component in range(known))
        biases = [abs(s.mean()) - 3 / math.sqrt(count * len(s)) if len(s) else 0 for s in each]
        if max(biases) > _HARMLESS_BIAS:
            name = found.table["component"].tolist()[np.argmax(biases)]
            warn(
                f"the intervals of the amounts are biased, most of all for component {name!r}: "
                "fixed components that a sample lacks can only err upwards, and take from those "
                "that it holds. Use chitorch.attribute, which chooses each sample's components",
                UserWarning,
            )
    if found.resample == "noise":
        others = [mode for mode in range(len(found.replicates)) if mode != found.mode]
        components = range(len(found.stability))
        shifts = np.hstack([_shifts(found, mode, k) for mode in others for k in components])
        if len(shifts) and np.square(shifts).mean() > _HARMLESS_SCATTER**2 + 2 / count:
            warn(
                "the replicates lie to one side of the fit, so the intervals are biased, and cover "
                "less than their level. The precise entries of X hardly determine the factors: "
                "lower the rank, or pass known components as fixed",
                UserWarning,
            )


def _shifts(found: Bootstrap, mode: int, component: int) -> Matrix:
    """Return (replicates' mean − fit) / their spread, for entries that are clearly positive."""
    some = some_of(found.replicates[mode].shape[1], _MOST_ROWS)
    values = found.replicates[mode][:, some, component]
    fit, spread = to_numpy(found.result.factors[mode])[some, component], values.std(0)
    clear = (fit > 2 * spread) & (np.ptp(values, axis=0) > 0)
    return np.asarray((values.mean(0) - fit)[clear] / spread[clear])
