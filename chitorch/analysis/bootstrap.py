"""The function `bootstrap`, which refits many resampled copies of the data in one search."""

from dataclasses import replace
from typing import Literal, TypeAlias, Unpack, get_args

import numpy as np
import torch

from chitorch.analysis import noise
from chitorch.analysis.bootstrap_result import Bootstrap, quantiles
from chitorch.analysis.host_factors import split_weights
from chitorch.analysis.matching import congruence, matched, rescaled
from chitorch.analysis.model_options import (
    REPLICATE_TOL,
    Model,
    ModelOptions,
    for_replicates,
    settings_of,
    task_of,
)
from chitorch.analysis.parafac2 import Study, over_slices
from chitorch.analysis.refit import Refitter
from chitorch.api.calibration import calibrated
from chitorch.api.factors import named_mode
from chitorch.api.task import Task
from chitorch.api.wrap import as_one_step
from chitorch.checks import Integer, one_of, whole_number
from chitorch.data import Data, Factored
from chitorch.engine import Outcome, Stop
from chitorch.engine.checkpoint import stored_header
from chitorch.engine.dask.clients import sending_once
from chitorch.engine.runner import quiet_torch
from chitorch.errors import ConvergenceWarning, warn
from chitorch.problems import replicates as kinds
from chitorch.result import Matrix, Result, Status
from chitorch.result.file import float64_arrays

Resample: TypeAlias = Literal["auto", "counts", "noise", "rows", "halves", "starts"]
_Fits: TypeAlias = dict[int, list[Matrix]]  # by a replicate's number, views of its factors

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
        model: `"nmf"`, `"symnmf"`, `"ncp"`, `"cp"`, or `"parafac2"`, whose slices are drawn.
        n_replicates: how many copies.
        resample: `"counts"` draws each count anew with itself as the mean, by Poisson's law or
            under that loss by the negative binomial. `"noise"` adds normal noise to each entry,
            as large as the residuals show it for that entry's weight. `"rows"` draws the rows of
            `mode` with replacement. `"halves"` splits them in two, which makes a pair of
            replicates. `"starts"` leaves X as it is. `"auto"` is `"counts"` under a loss for
            counts, `"noise"` under least squares if `mask` holds 1 / variance, and else `"rows"`.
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
    count, block = whole_number("n_replicates", n_replicates, 2), whole_number("block", block)
    kind = one_of(*get_args(Resample))("resample", resample)
    if model == "parafac2":
        if kind not in ("auto", "rows") or mode != 0 or block != 1:
            raise ValueError("parafac2 draws whole slices: leave out resample, mode and block")
        with quiet_torch():
            return over_slices(Study.of("bootstrap", X, options), rank, count)
    settings = settings_of("bootstrap", model, options, ModelOptions)
    with quiet_torch(), sending_once(settings.client):
        task = calibrated(task_of(model, X, rank, settings, options), "fit")
        stored = stored_header(settings.checkpoint, "replicates")
        may_add_noise = not stored or stored.get("resample") == "noise"  # old releases drew rows
        undecided = kind == "auto" and block == 1 and may_add_noise
        if kind == "auto":
            kind = "counts" if task.loss.for_counts else "rows"
        mode = named_mode(mode, task.given.axes, len(task.problem.data.shape), "mode")
        _check(task, kind, mode, block)
        if (outcome := task.search("fit")).stop == Stop.INTERRUPT:
            raise KeyboardInterrupt
        result = task.result(outcome)
        if undecided and _takes_noise(task) and noise.weights_are_precisions(task, result):
            kind = "noise"
        if kind == "counts" and task.loss.assumes_poisson:
            noise.warn_if_overdispersed(task, result)
        starts = settings.n_init if "n_init" in options else 1 if kind == "starts" else _STARTS
        seed, modes = result.random_state, task.problem.model.tied(mode)
        scheme = {
            "counts": lambda: kinds.Counts(count, starts, seed),
            "noise": lambda: kinds.Noise(count, starts, seed, noise.unit_variance(task, result)),
            "rows": lambda: kinds.Rows(count, starts, seed, modes, block),
            "halves": lambda: kinds.Folds(count, starts, seed, modes, block),
            "starts": lambda: kinds.Restarts(count, starts, seed),
        }[kind]()
        tol = settings.tol if "tol" in options else REPLICATE_TOL
        replicates = for_replicates(task, count, starts, seed, tol)
        outcome = replicates.falling_back_to_cpu(lambda task: task.search("replicates", scheme))
        found = _summary(task, result, scheme, outcome, kind, mode)
        if scheme.resamples:
            noise.warn_if_biased(found, max(task.problem.model.held))
        return found


def _takes_noise(task: Task) -> bool:
    """Return whether X is fitted by least squares, and every entry that counts is in memory."""
    data = task.given.data
    symmetric = len(task.problem.model.tied(0)) > 1
    return not (
        task.loss.entrywise
        or data.implicit_zeros
        or symmetric
        or data.remote
        or isinstance(data, Factored)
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
    if data.remote and (kind == "counts" or (by_rows and task.loss.entrywise)):
        raise ValueError(f"{name} under this loss needs X in memory: pass X.compute()")
    if kind == "noise" and not _takes_noise(task):
        raise ValueError(
            f"{name} is for least squares, and not for symmetric, factored or Dask data, nor for "
            "the zeros of sparse data: use resample='rows'"
        )
    if kind == "counts":
        symmetric = len(task.problem.model.tied(mode)) > 1
        if isinstance(data, Factored) or symmetric or task.given.survey.smallest < 0:
            raise ValueError(
                f"{name} needs a table of counts, not negative, symmetric or factored data: use "
                "resample='rows'"
            )
        if not task.loss.allows_zeros:
            raise ValueError(f"{name} can draw zeros, which this loss cannot fit: use 'rows'")
        if data.sum_blocks(_has_fractions, []):
            warn(
                f"X has entries that are not whole numbers, and {name} takes them for counts, so "
                "its spread depends on their unit: pass raw counts, or use resample='rows'",
                UserWarning,
            )


def _has_fractions(block: Data, _: object) -> torch.Tensor:
    return block.stored().frac().any()


def _summary(
    task: Task, result: Result, scheme: kinds.Replicates, outcome: Outcome, kind: str, mode: int
) -> Bootstrap:
    """Return the replicates with their stability and consensus. Their factors are not copied."""
    numbers, stacked = _usable(outcome, scheme.count)
    fits = {number: [each[at] for each in stacked] for at, number in enumerate(numbers)}
    if isinstance(scheme, kinds.Rows):
        left = dict(fits)
        task.falling_back_to_cpu(lambda task: _refit_samples(task, scheme, result, left, mode))
    stability = _match(task, result, fits, kind, mode)
    medians = _medians(task, result, stacked)
    return Bootstrap(
        result=result,
        stability=stability,
        consensus=task.falling_back_to_cpu(lambda task: _consensus(task, result, medians, mode)),
        replicates=list(stacked),
        resample=kind,
        mode=mode,
    )


def _usable(outcome: Outcome, count: int) -> tuple[list[int], list[Matrix]]:
    """Return the numbers of the replicates that count, and their factors, stacked for each mode.

    It warns if they are fewer or worse than was asked for.
    """
    assert outcome.winners
    table, stacked = outcome.table, outcome.winners.factors
    cut_short = table.by_group(table.has(Status.STOPPED)).any(1)
    numbers = np.flatnonzero(~cut_short | table.by_group(table.has(Status.TARGET)).any(1))
    if outcome.stop:
        cause = (
            "interrupted" if outcome.stop == Stop.INTERRUPT else f"ended by {outcome.stop.value}"
        )
        fate = "the others are left out"
        if (done := len(numbers)) < 2:
            numbers = np.flatnonzero(table.by_group(table.age).any(1) | (np.arange(count) < 2))
            fate = f"the first {len(numbers)} count as they stood"
        warn(
            f"the search was {cause} when {done} of {count} replicates were finished, and {fate}. "
            "With a checkpoint, the same call goes on from there",
            ConvergenceWarning,
        )
    spent = table.has(Status.MAX_ITER)[table.leader_of(np.arange(count) * table.starts)]
    if spent.mean() > 0.1:
        warn(f"{spent.sum()} replicates had not converged: raise max_iter", ConvergenceWarning)
    for at in np.flatnonzero(numbers != np.arange(len(numbers))):
        for each in stacked:
            each[at] = each[numbers[at]]
    return numbers.tolist(), [each[: len(numbers)] for each in stacked]


def _overwrite(fit: list[Matrix], new: list[Matrix]) -> None:
    for factor, values in zip(fit, new, strict=True):
        factor[:] = values


def _match(task: Task, result: Result, fits: _Fits, kind: str, mode: int) -> Matrix:
    """Give the fits the order and scale of `result`, in place, and return the stability."""
    best, model = float64_arrays(result.factors), task.problem.model
    held, compared = model.held, model.distinct
    if kind in ("rows", "halves"):
        compared = [other for other in range(len(best)) if other != mode]
    # A constraint may forbid another scale or, in a signed mode, another sign.
    free = [own.scale_free and (own.fused or own.nonnegative) for own in model.constraints]
    kept = [count if is_free else model.rank for count, is_free in zip(held, free, strict=True)]
    for fit in fits.values():
        paired = matched(fit, best, compared, model.kinds)
        _overwrite(fit, rescaled(paired, best, mode, kept) if len(model.distinct) > 1 else paired)
    pairs = [(best, fit) for fit in fits.values()]
    if kind == "halves":
        pairs = [(fits[n], fits[n + 1]) for n in fits if n % 2 == 0 and n + 1 in fits] or pairs
    stability = _mean_congruence(pairs, compared)
    if known := min(held[m] for m in compared):  # their fixed columns recur even if absent
        stability[:known] = _mean_congruence(pairs, [mode])[:known]
    return stability


def _medians(task: Task, result: Result, stacked: list[Matrix]) -> list[Matrix]:
    """Return the replicates' median factors, feasible, and such that no count is impossible."""
    medians = [quantiles(each, [0.5])[0] for each in stacked]
    if task.problem.loss.positive:
        for median, best in zip(medians, float64_arrays(result.factors), strict=True):
            lift = np.where(median.any(1, keepdims=True), 1e-6, 1)
            np.copyto(median, lift * best, where=median <= 0)
    model = task.problem.model
    for mode in model.projected:
        free = medians[mode][:, model.held[mode] :].T
        free[:] = model.project(mode, torch.from_numpy(free)[None])[0].numpy()
    return medians


def _mean_congruence(pairs: list[tuple[list[Matrix], list[Matrix]]], modes: list[int]) -> Matrix:
    return np.mean([congruence(*pair, modes).diagonal() for pair in pairs], axis=0)


def _refit_samples(task: Task, scheme: kinds.Rows, result: Result, fits: _Fits, mode: int) -> None:
    """Refit every sample of the fits in place, under random weights on its own entries.

    A replicate of rows lacks some samples, and has the very same noise in the others. The weights
    of the Bayesian bootstrap (Rubin 1981) give each sample a spread of its own.
    Each fit is taken out of `fits` when it is done, so that a second attempt skips it.
    """
    refitter, shape = Refitter(task, mode), task.problem.data.shape
    gamma_shape = _gamma_shape(float64_arrays(result.factors)[refitter.across])
    while numbers := list(fits)[: refitter.width]:
        rows = np.array([scheme.weights(number, shape[mode]) for number in numbers])
        generators = (np.random.default_rng([number, 6, scheme.seed]) for number in numbers)
        across = np.array([r.gamma(gamma_shape, size=shape[refitter.across]) for r in generators])
        across /= gamma_shape
        points = refitter.points([fits[number] for number in numbers], rows, scheme.modes)
        points = refitter.refit(
            points, across * rows if refitter.across in scheme.modes else across
        )
        factors = refitter.factors(refitter.problem.model.without_idle_parts(points))
        for number, *fit in zip(numbers, *factors, strict=True):
            tied = [fit[mode if m in scheme.modes else m] for m in range(len(fit))]
            _overwrite(fits.pop(number), tied)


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
    refit = task.with_options(
        n_init=1, n_moves=0, init=medians, progress=False, random_state=seed, **changes
    )
    with as_one_step():
        found = refit.fit()
    if others:
        return found
    return replace(found, factors=[found.factors[0][:, _order(found, medians)]] * 2)


def _order(found: Result, like: list[Matrix]) -> list[int]:
    """Return the order that matches the components of a symmetric fit to those of `like`."""
    factor = float64_arrays(found.factors)[0]
    numbered = [factor, np.arange(factor.shape[1], dtype=float)[None]]
    return matched(numbered, like, [0])[1][0].astype(int).tolist()
