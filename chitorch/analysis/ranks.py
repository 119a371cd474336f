"""`sweep_ranks`, which fits a range of ranks and suggests one, and its result."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import NDArray

from chitorch.analysis.agreement import match_score
from chitorch.analysis.holdout import Trial, check_splittable, trial_of
from chitorch.analysis.model_options import REPLICATE_TOL, Model, settings_of, task_of
from chitorch.analysis.suggestion import plausible, suggest
from chitorch.api import degeneracy
from chitorch.api.factorize import Schedule
from chitorch.api.factors import Modes
from chitorch.api.task import Task
from chitorch.api.wrap import as_one_step
from chitorch.checks import Integer, whole_number
from chitorch.drawing.sweep import draw_sweep
from chitorch.engine.dask.clients import sending_once
from chitorch.engine.progress import Bar
from chitorch.engine.runner import quiet_torch
from chitorch.errors import ConvergenceWarning, DegeneracyWarning, warn
from chitorch.options import LossOptions, ObjectiveOptions, TuningOptions
from chitorch.result import Result, SearchState, Status
from chitorch.result.display import table_as_html, table_as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SweepOptions(TuningOptions, ObjectiveOptions, LossOptions, total=False):
    """The keyword options of `sweep_ranks`: those of the model, except `init` and `fixed`."""

    checkpoint: str | os.PathLike[str] | None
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
            among those whose components are stable and not degenerate. For counts under
            `loss="kl"`, it then rises while a held-out share of each count is predicted better.
        plausible_ranks: the ranks that a stricter or a more lenient choice could give.

    See Also:
        `sweep_ranks`: makes one, and has an example.
    """

    results: dict[int, Result]
    table: dict[str, NDArray[Any]]
    suggested_rank: int
    plausible_ranks: list[int] = field(default_factory=list)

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
        return f", plausible: {ranks[0]} to {ranks[-1]}" if len(ranks) > 1 else ""


def sweep_ranks(
    X: object, ranks: Iterable[Integer], model: Model = "nmf", **options: Unpack[SweepOptions]
) -> RankSweep:
    """Fit a model at each of several ranks, and suggest a rank by cross-validation.

    Each rank is fitted to all of X, and to five replicates that each leave out a fifth of the rows.
    The replicates show how well the rank predicts held-out entries, and whether its components
    are stable. It warns if the suggested rank is the highest tried, or if its fit is degenerate
    or has not converged. The table says the same of the other ranks.

    Args:
        X: the data, as the model takes it.
        ranks: the ranks to try.
        model: `"nmf"`, `"symnmf"`, `"ncp"` or `"cp"`.
        **options: for the model, and applied to each fit. `init` and `fixed` belong to one
            rank, and are refused. One progress bar and one `checkpoint` cover the sweep. Unless
            `tol` is given or the model is `"cp"`, all but the suggested rank have `tol=1e-5`.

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
    settings = settings_of("sweep_ranks", model, options, SweepOptions)
    if not np.iterable(ranks):
        raise TypeError(f"ranks must be several integers, such as range(1, 9), not {ranks!r}")
    if not (ranks := sorted({whole_number("ranks", rank) for rank in ranks})):
        raise ValueError("ranks is empty")
    tol = max(settings.tol, REPLICATE_TOL)
    rough = "tol" not in options and model != "cp"  # degeneracy shows only in a fit's slow tail
    results: dict[int, Result] = {}
    trials: dict[int, Trial] = {}
    fitted = sorted({max(ranks[0] - 1, 1), *ranks})  # one below, to see what the first gains
    with (
        Bar(settings.progress, len(fitted), "ranks", "rank") as bar,
        as_one_step(),
        quiet_torch(),
        sending_once(settings.client),
    ):

        def callback(state: SearchState) -> object:
            bar.update(len(results), f"rank {rank}")
            return settings.callback and settings.callback(state)

        each = replace(settings, progress=False, callback=callback)
        with suppress(KeyboardInterrupt):
            for rank in fitted:
                task = task_of(model, X, rank, replace(each, tol=tol) if rough else each, options)
                check_splittable(task)
                result = task.fit(f"rank {rank}")
                X, each = task.given, replace(each, random_state=result.random_state)
                trials[rank] = trial_of(task, tol, f"replicates of rank {rank}")
                results[rank] = result
                bar.update(len(results), f"rank {rank}")
        if not (reached := [rank for rank in ranks if rank in results]):
            raise KeyboardInterrupt
        usable = [rank for rank in reached if not results[rank].degenerate] or reached
        rank, interrupted = suggest(trials, usable), reached != ranks
        task = task_of(model, X, rank, each, options)
        if rough and not interrupted:
            try:
                results[rank] = task.fit(f"rank {rank}, in full")
            except KeyboardInterrupt:
                interrupted = True
    if interrupted:
        warn(f"the sweep was interrupted after rank {reached[-1]}", ConvergenceWarning)
    with quiet_torch():
        _warn_of(rank, ranks, results[rank], task)
    results = {rank: results[rank] for rank in reached}
    return RankSweep(results, _table(results, trials), rank, plausible(trials, usable))


def _warn_of(rank: int, ranks: list[int], result: Result, task: Task) -> None:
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
    degeneracy.check(result, task.given, task.options, task.problem)


def _table(results: dict[int, Result], trials: dict[int, Trial]) -> dict[str, NDArray[Any]]:
    """Return the columns of `RankSweep.table`."""
    rows = [
        {
            "rank": rank,
            "relative_error": result.relative_error,
            "stability": _stability(result),
            "least_stable": trials[rank].least_stable,
            "held_out_error": trials[rank].error,
            "held_out_loss": trials[rank].losses.sum() * trials[rank].unit,
            "converged": result.converged,
            "degenerate": result.degenerate,
        }
        for rank, result in results.items()
    ]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _stability(result: Result) -> float:
    """Return the mean match score of the other runs with the best, however they ended."""
    others = (run for run in result.runs if run.index != result.best_index)
    scores = [match_score(result, run) for run in others if run.status != Status.DIVERGED]
    return float(np.mean(scores or [1.0]))
