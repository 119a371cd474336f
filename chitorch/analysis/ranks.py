"""`sweep_ranks`, which fits a range of ranks and suggests one, and its result."""

import math
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import NDArray

from chitorch.analysis.agreement import match_score
from chitorch.analysis.holdout import CrossValidation, Trial
from chitorch.analysis.model_options import REPLICATE_TOL, Model, settings_of, task_of
from chitorch.analysis.parafac2 import Study, cross_validated
from chitorch.analysis.suggestion import Evidence
from chitorch.analysis.wild_entries import without_wild_entries
from chitorch.api import degeneracy
from chitorch.api.calibration import calibrated
from chitorch.api.count_noise import has_weights
from chitorch.api.factorize import Schedule
from chitorch.api.factors import Modes
from chitorch.api.inputs import Input
from chitorch.api.task import Task
from chitorch.api.wrap import as_one_step
from chitorch.checks import Integer, whole_number
from chitorch.drawing.sweep import draw_sweep
from chitorch.engine.dask.clients import sending_once
from chitorch.engine.progress import Bar
from chitorch.engine.runner import quiet_torch
from chitorch.errors import ConvergenceWarning, DegeneracyWarning, warn
from chitorch.options import LossOptions, ObjectiveOptions, PerMode, Settings, TuningOptions
from chitorch.result import Result, SearchState, Status
from chitorch.result.display import table_as_html, table_as_text
from chitorch.result.values import starts_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NARROW = 10  # entries in a row
_SPOILT = 3.0  # times the loss of a replicate, which has four fifths of the rows
_OVERDISPERSED = 1.5  # times Poisson's variance


class SweepOptions(TuningOptions, ObjectiveOptions, LossOptions, total=False):
    """The keyword options of `sweep_ranks`: those of the model, except `init`."""

    checkpoint: str | os.PathLike[str] | None
    fixed: Mapping[Any, object] | None
    constraints: Mapping[Any, object] | None
    allowed: Mapping[Any, object] | None
    smooth: PerMode
    layer: str | None
    nonnegative: Modes
    schedule: Schedule


@dataclass(frozen=True, eq=False, repr=False)
class RankSweep:
    """The fits of several ranks, their scores and a suggested rank, from `sweep_ranks`.

    Attributes:
        results: for each rank, the fit to all of the data.
        table: columns with one entry per rank, ready for `pandas.DataFrame`: `rank`;
            `relative_error`; `stability`, the mean `match_score` of the other starts with the
            best; `least_stable`, the lowest stability of a component when a fifth of the rows
            is left out; `held_out_error`, the relative error on entries that a fit has not seen;
            `held_out_loss`, their loss; `converged`; and `degenerate`.
        suggested_rank: the lowest rank that predicts the held-out entries as well as matters,
            among those whose components are stable and not degenerate. Where the level of the
            noise is known, it then rises while a further component fits more than noise could.
        plausible_ranks: the ranks that a stricter or a more lenient choice could give.
        n_known: how many components were `fixed`. Every rank counts them too.

    See Also:
        `sweep_ranks`: makes one, and has an example.
    """

    results: dict[int, Result]
    table: dict[str, NDArray[Any]]
    suggested_rank: int
    plausible_ranks: list[int] = field(default_factory=list)
    n_known: int = 0

    @property
    def n_new(self) -> int:
        """How many components the suggested rank has beside the `fixed` ones."""
        return self.suggested_rank - self.n_known

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the errors and the stability against the rank.

        Args:
            ax: the axes to draw on; new ones if `None`.

        Returns:
            The axes.
        """
        return draw_sweep(ax, self.table, self.suggested_rank, self.plausible_ranks)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"plausible_ranks": [state["suggested_rank"]]} | state)  # an older pickle

    def __repr__(self) -> str:
        verdict = f"suggested rank: {self.suggested_rank}{self._range_text()}"
        return f"{table_as_text(self.table)}\n{verdict}"

    def _repr_html_(self) -> str:
        verdict = f"Suggested rank: <b>{self.suggested_rank}</b>{self._range_text()}"
        return f"{table_as_html(self.table)}<p>{verdict}</p>"

    def _range_text(self) -> str:
        ranks = self.plausible_ranks
        new = f" ({self.n_known} known and {self.n_new} new)" if self.n_known else ""
        return new + (f", plausible: {ranks[0]} to {ranks[-1]}" if len(ranks) > 1 else "")


def sweep_ranks(
    X: object, ranks: Iterable[Integer], model: Model = "nmf", **options: Unpack[SweepOptions]
) -> RankSweep:
    """Fit a model at each of several ranks, and suggest a rank by cross-validation.

    Each rank is fitted to all of X, and to five replicates that each leave out a fifth of the rows.
    The replicates show how well the rank predicts held-out entries, and whether its components
    are stable. It warns if the suggested rank is the highest tried, if its fit is degenerate or has
    not converged, if X has wild entries, and if counts vary too much for `loss="kl"`.

    Args:
        X: the data, as the model takes it.
        ranks: the ranks to try. They count any `fixed` components, and lower ones are skipped.
        model: `"nmf"`, `"symnmf"`, `"ncp"`, `"cp"` or `"parafac2"`.
        **options: for the model, and applied to each fit. `init` belongs to one rank, and is
            refused. One progress bar and one `checkpoint` cover the sweep. Unless `tol` is given
            or the model is `"cp"`, all but the suggested rank have `tol=1e-5`. All ranks have one
            `dispersion`, which by default is estimated at the highest.

    Returns:
        A `RankSweep`, with the fit and the scores of each rank.

    See Also:
        `core_consistency`: another test of a tensor's rank. `bootstrap`: the certainty of one fit.

    References:
        Owen and Perry (2009). Bi-cross-validation of the SVD and the nonnegative matrix
        factorization. Annals of Applied Statistics 3(2).

    Examples:
        >>> import chitorch, numpy
        >>> random = numpy.random.default_rng(0)
        >>> X = random.random((40, 3)) @ random.random((3, 30)) + random.normal(0, 0.02, (40, 30))
        >>> chitorch.sweep_ranks(X, range(1, 6), random_state=0).suggested_rank
        3
    """
    if not np.iterable(ranks):
        raise TypeError(f"ranks must be several integers, such as range(1, 9), not {ranks!r}")
    if not (ranks := sorted({whole_number("ranks", rank) for rank in ranks})):
        raise ValueError("ranks is empty")
    if model == "parafac2":
        return _sweep_parafac2(X, ranks, options)
    settings = settings_of("sweep_ranks", model, options, SweepOptions)
    tol = max(settings.tol, REPLICATE_TOL)
    rough = "tol" not in options and model != "cp"  # degeneracy shows only in a fit's slow tail
    results: dict[int, Result] = {}
    trials: dict[int, Trial] = {}
    with as_one_step(), quiet_torch(), sending_once(settings.client):
        top = task_of(model, X, ranks[-1], settings, options)

        def task_at(rank: int, given: Input, own: Settings) -> Task:
            if own.allowed and rank < top.problem.model.rank:  # then its first columns hold
                tables = top.problem.model.allowed.items()
                own = replace(own, allowed={mode: table[:, :rank] for mode, table in tables})
            return task_of(model, given, rank, own, options)

        known = max(top.problem.model.held)
        judged, wild = without_wild_entries(top.given, top.loss)
        ranks = [rank for rank in ranks if rank >= known]
        fitted = sorted({max(ranks[0] - 1, known, 1), *ranks})  # to see what the first one gains
        validation = CrossValidation(task_at(ranks[-1], judged, settings))
        name = "rank {}"  # of a fit in the checkpoint
        if top.loss.needs_estimate and top.loss.option:
            # Too low a rank would take components for noise, and one that fits all leaves none.
            most = math.prod(shape := top.given.data.shape) // max(shape) - 1
            highest = max(min(ranks[-1], most), known, 1)
            name += f" with the {top.loss.option} of rank {highest}"
            pilot = task_at(highest, judged, settings)
            estimate: Any = calibrated(pilot, name.format(fitted[0])).loss.parameter
            settings = replace(settings, **{top.loss.option: estimate})

        with Bar(settings.progress, len(fitted), "ranks", "rank") as bar:

            def callback(state: SearchState) -> object:
                bar.update(len(results), f"rank {rank}")
                return settings.callback and settings.callback(state)

            each = replace(settings, progress=False, callback=callback)
            with suppress(KeyboardInterrupt):
                for rank in fitted:
                    own = replace(each, tol=tol) if rough else each
                    task = task_at(rank, top.given, own)
                    result = task.fit(name.format(rank))
                    each = replace(each, random_state=result.random_state)
                    task = task_at(rank, judged, own) if wild else task
                    part = f"replicates by folds of {name.format(rank)}"
                    trials[rank] = validation.trial(task, tol, part)
                    results[rank] = result
                    bar.update(len(results), f"rank {rank}")
            if not (reached := [rank for rank in ranks if rank in results]):
                raise KeyboardInterrupt
            usable = [rank for rank in reached if not results[rank].degenerate] or reached
            width = math.prod(top.given.data.shape) // max(top.given.data.shape)
            evidence = Evidence(trials, usable, _variances(top, results, trials), width < _NARROW)
            rank, interrupted = evidence.suggested(), reached != ranks
            task = task_at(rank, top.given, each)
            if rough and not interrupted:
                try:
                    results[rank] = task.fit(f"{name.format(rank)}, in full")
                except KeyboardInterrupt:
                    interrupted = True
    if interrupted:
        warn(f"the sweep was interrupted after rank {reached[-1]}", ConvergenceWarning)
    with quiet_torch():
        _warn_of(rank, ranks, results[rank])
        degeneracy.check(results[rank], task.given, task.options, task.problem)
    warned = wild and _warn_of_wild(wild, results[rank], trials[rank], task)
    if not (warned or rank == reached[-1] or evidence.noise_is_known):
        _warn_of_overdispersion(rank, results[rank])
    results = {rank: results[rank] for rank in reached}
    return RankSweep(results, _table(results, trials), rank, evidence.plausible(), known)


def _sweep_parafac2(X: object, ranks: list[int], options: Mapping[str, Any]) -> RankSweep:
    """Return the sweep of a PARAFAC2 model, whose folds hide entries and not rows."""
    results: dict[int, Result] = {}
    trials: dict[int, Trial] = {}
    with as_one_step(), quiet_torch():
        study = Study.of("sweep_ranks", X, options)
        if study.options.init is not None:
            raise TypeError("the option 'init' has no meaning for sweep_ranks()")
        with Bar(study.options.progress, len(ranks), "ranks", "rank") as bar:
            study = study._replace(options=replace(study.options, progress=False))
            for rank in reversed(ranks):  # a rank that is too high is refused at once
                trials[rank], results[rank] = cross_validated(study, rank), study.fit(rank)
                bar.update(len(results), f"rank {rank}")
    results = {rank: results[rank] for rank in ranks}
    usable = [rank for rank in ranks if not results[rank].degenerate] or ranks
    evidence = Evidence(trials, usable, variances=None, narrow=False)
    _warn_of(rank := evidence.suggested(), ranks, results[rank])
    return RankSweep(results, _table(results, trials), rank, evidence.plausible())


def _variances(
    task: Task, results: dict[int, Result], trials: dict[int, Trial]
) -> dict[int, float] | None:
    """Return each fit's variance over that of the noise, if the loss or the weights state it."""
    if task.loss.assumes_poisson:
        ratios = {rank: result.overdispersion for rank, result in results.items()}
        return {rank: ratio for rank, ratio in ratios.items() if ratio is not None} or None
    if task.loss.for_counts:  # its dispersion is that of the data
        return dict.fromkeys(trials, 1.0)
    if task.loss.degree == 2 and has_weights(task.given):
        return {r: float(np.median(t.deviances)) / (t.freedom or 1) for r, t in trials.items()}
    return None


def _warn_of_wild(wild: list[tuple[int, ...]], result: Result, trial: Trial, task: Task) -> bool:
    """Warn if the fit is far worse with the wild entries than the replicates are without them."""
    without = np.median(trial.deviances) * task.loss.curvature / 2
    if result.objective <= _SPOILT * without + REPLICATE_TOL * trial.size:
        return False
    warn(
        f"X has wild entries, which dominate their rows: {len(wild)} in all, one "
        f"at {wild[0]}. The rank was judged without them, but they can take components "
        "in the fits: if they are errors, set them to NaN",
        UserWarning,
    )
    return True


def _warn_of_overdispersion(rank: int, result: Result) -> None:
    if (ratio := result.overdispersion or 0) > _OVERDISPERSED:
        warn(
            f"the counts are overdispersed: at the suggested rank {rank} they vary {ratio:.3g} "
            "times more than Poisson's law allows. Under loss='kl' such noise hides weak "
            "components, so the rank may be wrong: use loss='negative-binomial'",
            UserWarning,
        )


def _warn_of(rank: int, ranks: list[int], result: Result) -> None:
    """Warn if the suggested rank is the highest tried, or its fit cannot be trusted."""
    if result.degenerate:
        warn(
            f"the fit of every rank is degenerate, the suggested rank {rank} too: try lower ranks, "
            "nonnegative modes, or a small l2",
            DegeneracyWarning,
        )
    elif not result.converged:
        warn(
            f"the fit of the suggested rank {rank} has not converged, so the ranks were not judged "
            "fairly: raise max_iter, or any budget that ended it",
            ConvergenceWarning,
        )
    if rank == ranks[-1] and not result.degenerate:
        warn(
            f"the suggested rank {rank} is the highest that was tried, so the data may hold more "
            "components: try higher ranks",
            UserWarning,
        )


def _table(results: dict[int, Result], trials: dict[int, Trial]) -> dict[str, NDArray[Any]]:
    """Return the columns of `RankSweep.table`."""
    rows = [
        {
            "rank": rank,
            "relative_error": result.relative_error,
            "stability": _stability(result),
            "least_stable": trials[rank].least_stable,
            "held_out_error": trials[rank].error,
            "held_out_loss": trials[rank].losses.sum(),
            "converged": result.converged,
            "degenerate": result.degenerate,
        }
        for rank, result in results.items()
    ]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _stability(result: Result) -> float:
    """Return the mean match score of the other runs with the best, however they ended."""
    others = (run for run in starts_of(result) if run.index != result.best_index)
    scores = [match_score(result, run) for run in others if run.status != Status.DIVERGED]
    return float(np.mean(scores or [1.0]))
