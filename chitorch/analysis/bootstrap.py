"""The function `bootstrap`, which refits many resampled copies of the data in one search."""

from dataclasses import replace
from typing import Literal, TypeAlias, Unpack, get_args

import numpy as np
import torch

from chitorch.analysis.bootstrap_result import Bootstrap
from chitorch.analysis.host_factors import split_weights
from chitorch.analysis.matching import likeness, matched, rescaled, winners
from chitorch.analysis.model_options import (
    REPLICATE_TOL,
    Model,
    ModelOptions,
    for_replicates,
    settings_of,
    task_of,
)
from chitorch.analysis.refit import Refitter
from chitorch.api.calibration import calibrated
from chitorch.api.factors import named_mode
from chitorch.api.task import Task
from chitorch.api.wrap import as_one_step
from chitorch.checks import Integer, one_of, whole_number
from chitorch.data import Chunked, Factored
from chitorch.engine import Outcome, Stop
from chitorch.engine.dask.clients import sending_once
from chitorch.engine.runner import quiet_torch
from chitorch.errors import ConvergenceWarning, warn
from chitorch.problems import replicates as kinds
from chitorch.result import Matrix, Result, Status

Resample: TypeAlias = Literal["auto", "counts", "rows", "halves", "starts"]

_STARTS = 2
_LEAST_SHAPE = 0.5


def bootstrap(
    X: object,
    rank: Integer,
    model: Model = "nmf",
    n_replicates: Integer = 100,
    resample: Resample = "auto",
    mode: Integer | str = 0,
    *,
    block: Integer = 1,
    **options: Unpack[ModelOptions],
) -> Bootstrap:
    """Fit X and `n_replicates` resampled copies of it, and see which components recur.

    Each copy is fitted by the same model, and its components are matched to those of the fit to X.
    A component that is real comes back in every copy, and one that fits noise does not. All
    replicates advance together, from random starts of their own. Replicate r depends only on the
    seed and on r.

    Args:
        X: the data, as the model takes it.
        rank: the number of components.
        model: `"nmf"`, `"symnmf"`, `"ncp"` or `"cp"`.
        n_replicates: how many copies.
        resample: `"counts"` draws each count anew, from the Poisson distribution with that mean.
            `"rows"` draws the rows of `mode` with replacement. `"halves"` splits them in two,
            which makes a pair of replicates. `"starts"` leaves X as it is. `"auto"` is `"counts"`
            under `loss="kl"`, and otherwise `"rows"`.
        mode: whose rows are the samples: a number, or the name of a dimension.
        block: for `"rows"` and `"halves"`, how many consecutive rows stay together.
        **options: for the model. `init` and `target` are for the fit to X alone. Unless they are
            given, a replicate has `n_init=2` (1 for `"starts"`) and `tol=1e-5`.

    Returns:
        A `Bootstrap`, with the fit to X, each component's `stability`, and every replicate's
        factors as `[n_replicates, n, rank]` arrays, from which `interval` takes percentiles.

    See also:
        `sweep_ranks` chooses the rank, and `consensus` compares the starts of one fit.

    References:
        Efron and Tibshirani, *An Introduction to the Bootstrap*, 1993. Alexandrov et al., *Cell
        Reports* 3(1), 2013, for resampled counts.

    Examples:
        >>> import chitorch, numpy
        >>> random = numpy.random.default_rng(0)
        >>> X = random.poisson(50 * random.random((60, 2)) ** 3 @ random.random((2, 20)) ** 3)
        >>> found = chitorch.bootstrap(X, 2, loss="kl", n_replicates=20, random_state=0)
        >>> bool(found.stability.min() > 0.95), found.interval(1)[0].shape
        (True, (20, 2))
    """
    settings = settings_of("bootstrap", model, options, ModelOptions)
    count, block = whole_number("n_replicates", n_replicates, 2), whole_number("block", block)
    kind = one_of(*get_args(Resample))("resample", resample)
    with quiet_torch(), sending_once(settings.client):
        task = calibrated(task_of(model, X, rank, settings, options), "fit")
        if kind == "auto":
            kind = "counts" if task.loss.for_counts else "rows"
        mode = named_mode(mode, task.given.axes, len(task.problem.data.shape), "mode")
        _check(task, kind, mode, block)
        starts = settings.n_init if "n_init" in options else 1 if kind == "starts" else _STARTS
        if (outcome := task.search("fit")).stop == Stop.INTERRUPT:
            raise KeyboardInterrupt
        result = task.result(outcome)
        seed, modes = result.random_state, task.problem.model.tied(mode)
        scheme = {
            "counts": kinds.Counts(count, starts, seed),
            "rows": kinds.Rows(count, starts, seed, modes, block),
            "halves": kinds.Folds(count, starts, seed, modes, block),
            "starts": kinds.Restarts(count, starts, seed),
        }[kind]
        tol = settings.tol if "tol" in options else REPLICATE_TOL
        replicates = for_replicates(task, count, starts, seed, tol)
        outcome = replicates.falling_back_to_cpu(lambda task: task.search("replicates", scheme))
        fits = _usable(outcome, count)
        return task.falling_back_to_cpu(
            lambda task: _summary(task, result, scheme, fits, kind, mode)
        )


def _check(task: Task, kind: str, mode: int, block: int) -> None:
    """Refuse a kind of resampling that does not suit the data, the loss or the model."""
    data, name = task.given.data, f"resample={kind!r}"
    n, by_rows = data.shape[mode], kind in ("rows", "halves")
    if block > 1 and not by_rows:
        raise ValueError(f"block is for resample='rows' or 'halves', not for {name}")
    if by_rows and n < 2 * block:
        raise ValueError(f"{name} needs two blocks or more, but mode {mode} has {n} rows")
    if task.problem.model.held[mode]:
        raise ValueError(f"mode={mode} has a fixed factor: name the mode of the samples as mode")
    if isinstance(data, Chunked) and (kind == "counts" or (by_rows and task.loss.entrywise)):
        raise ValueError(f"{name} under this loss needs X in memory: pass X.compute()")
    if kind == "counts":
        symmetric = len(task.problem.model.tied(mode)) > 1
        if isinstance(data, Factored) or symmetric or task.given.survey.smallest < 0:
            raise ValueError(
                f"{name} needs a table of counts, not negative, symmetric or factored data: use "
                "resample='rows'"
            )
        if not task.loss.allows_zeros:
            raise ValueError(f"{name} can draw zeros, which this loss cannot fit: use 'rows'")
        if data.stored().frac().any():
            warn(
                f"X has entries that are not whole numbers, and {name} takes them for counts, so "
                "its spread depends on their unit: pass raw counts, or use resample='rows'",
                UserWarning,
            )


def _usable(outcome: Outcome, count: int) -> dict[int, list[Matrix]]:
    """Return the replicates' fits, with a warning if they are fewer or worse than was asked for."""
    fits = winners(outcome)
    if outcome.stop:
        cause = (
            "interrupted" if outcome.stop == Stop.INTERRUPT else f"ended by {outcome.stop.value}"
        )
        fate = "the others are left out"
        if (done := len(fits)) < 2:
            fits = winners(outcome, finished=False)
            fate = f"the first {len(fits)} count as they stood"
        warn(
            f"the search was {cause} when {done} of {count} replicates were finished, and {fate}. "
            "With a checkpoint, the same call goes on from there",
            ConvergenceWarning,
        )
    table = outcome.table
    spent = table.has(Status.MAX_ITER)[table.leader_of(np.arange(count) * table.starts)]
    if spent.mean() > 0.1:
        warn(f"{spent.sum()} replicates had not converged: raise max_iter", ConvergenceWarning)
    return fits


def _summary(
    task: Task,
    result: Result,
    scheme: kinds.Replicates,
    fits: dict[int, list[Matrix]],
    kind: str,
    mode: int,
) -> Bootstrap:
    """Match the replicates' fits to the fit to X, and return their stability and consensus."""
    best = [torch.as_tensor(factor, device="cpu").double().numpy() for factor in result.factors]
    model = task.problem.model
    held, compared = model.held, model.distinct
    if isinstance(scheme, kinds.Rows):
        fits = _with_all_rows(task, scheme, best, fits, mode)
        compared = [other for other in range(len(best)) if other != mode]
    fits = {number: matched(fit, best, compared, held) for number, fit in fits.items()}
    if len(model.distinct) > 1:
        fits = {number: rescaled(fit, best, mode, held) for number, fit in fits.items()}
    pairs = [(best, fit) for fit in fits.values()]
    if kind == "halves":
        pairs = [(fits[n], fits[n + 1]) for n in fits if n % 2 == 0 and n + 1 in fits] or pairs
    stability = _mean_likeness(pairs, compared)
    if known := min(held[m] for m in compared):  # their fixed columns recur even if absent
        stability[:known] = _mean_likeness(pairs, [mode])[:known]
    replicates = [np.stack(same_mode) for same_mode in zip(*fits.values(), strict=True)]
    medians = [np.median(same_mode, axis=0) for same_mode in replicates]
    if task.problem.loss.positive:  # a count that most replicates lack must not become impossible
        lifts = [np.where(median.any(1, keepdims=True), 1e-6, 1) for median in medians]
        medians = [
            np.where(m > 0, m, lift * b) for m, lift, b in zip(medians, lifts, best, strict=True)
        ]
    consensus = _consensus(task, result, medians, mode)
    return Bootstrap(
        result=result,
        stability=stability,
        consensus=consensus,
        replicates=replicates,
        resample=kind,
        mode=mode,
    )


def _mean_likeness(pairs: list[tuple[list[Matrix], list[Matrix]]], modes: list[int]) -> Matrix:
    return np.mean([likeness(*pair, modes).diagonal() for pair in pairs], axis=0)


def _with_all_rows(
    task: Task, scheme: kinds.Rows, best: list[Matrix], fits: dict[int, list[Matrix]], mode: int
) -> dict[int, list[Matrix]]:
    """Return the fits with every sample refitted, under random weights on its own entries.

    A replicate of rows lacks some samples, and has the very same noise in the others. The weights
    of the Bayesian bootstrap (Rubin 1981) give each sample a spread of its own.
    """
    refitter, shape, found = Refitter(task, mode), task.problem.data.shape, {}
    gamma_shape = _gamma_shape(best[refitter.across])
    for numbers in np.array_split(list(fits), -(-len(fits) // refitter.width)):
        rows = np.array([scheme.weights(number, shape[mode]) for number in numbers])
        generators = (np.random.default_rng([number, 6, scheme.seed]) for number in numbers)
        across = np.array([r.gamma(gamma_shape, size=shape[refitter.across]) for r in generators])
        across /= gamma_shape
        points = refitter.points([fits[number] for number in numbers], rows, scheme.modes)
        points = refitter.refit(
            points, across * rows if refitter.across in scheme.modes else across
        )
        factors = refitter.factors(refitter.problem.model.without_idle_parts(points))
        for number, *fit in zip(numbers.tolist(), *factors, strict=True):
            found[number] = [fit[mode if m in scheme.modes else m] for m in range(len(fit))]
    return found


def _gamma_shape(factor: Matrix) -> float:
    """Return the shape of the weights' gamma distribution, which is Rubin's 1 at low leverage.

    With a leverage of h, the residuals have 1 − h of the noise's variance, and exponential weights
    bring out 1 / (1 + h) of that. Weights that vary more make up for both.
    """
    leverage = float((split_weights([factor])[1][0] ** 4).sum(0).mean())
    return max((1 - leverage) / (1 + leverage), _LEAST_SHAPE)


def _consensus(task: Task, result: Result, medians: list[Matrix], mode: int) -> Result:
    """Return the fit to X of the median factors, in which only the samples' factor is refitted.

    If every mode is tied to that one, nothing can be held, and the median gets one iteration.
    """
    others = {m: f for m, f in enumerate(medians) if m not in task.problem.model.tied(mode)}
    changes = dict.fromkeys(["checkpoint", "callback", "time_limit", "max_total_iter"])
    changes |= {"fixed": others} if others else {"max_iter": 1}
    seed = result.random_state
    refit = task.with_options(n_init=1, init=medians, progress=False, random_state=seed, **changes)
    with as_one_step():
        found = refit.fit()
    if others:
        return found
    return replace(found, factors=[found.factors[0][:, _order(found, medians)]] * 2)


def _order(found: Result, like: list[Matrix]) -> list[int]:
    """Return the order that matches the components of a symmetric fit to those of `like`."""
    factor = torch.as_tensor(found.factors[0], device="cpu").double().numpy()
    numbered = [factor, np.arange(factor.shape[1])[None]]
    return matched(numbered, like, [0], [0])[1][0].tolist()
