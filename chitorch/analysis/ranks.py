"""Fitting a range of ranks, and choosing among them."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Unpack, get_args

import numpy as np
from numpy.typing import NDArray

from chitorch import api
from chitorch.analysis.agreement import match_score
from chitorch.analysis.holdout import Holdout, suggest
from chitorch.api import inputs, soundness
from chitorch.api.factorize import Schedule
from chitorch.api.factors import Modes
from chitorch.api.wrap import as_one_step
from chitorch.checks import Integer, one_of, whole_number
from chitorch.engine.progress import Bar
from chitorch.engine.runner import quiet_torch
from chitorch.errors import ConvergenceWarning, DegeneracyWarning, warn
from chitorch.options import ObjectiveOptions, TuningOptions, parse
from chitorch.result import Result, SearchState, Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Model: TypeAlias = Literal["nmf", "symnmf", "ncp", "cp"]

_OWN_OPTIONS = {"cp": "nonnegative", "symnmf": "schedule"}


class SweepOptions(TuningOptions, ObjectiveOptions, total=False):
    """The options of `sweep_ranks`: the model's, but for `init`, `fixed` and `checkpoint`."""

    nonnegative: Modes
    schedule: Schedule


@dataclass(frozen=True, eq=False, repr=False)
class RankSweep:
    """What `sweep_ranks` found.

    Attributes:
        results: for each rank, the fit to all of the data.
        table: columns with one entry per rank, ready for `pandas.DataFrame`: `rank`;
            `relative_error`; `stability`, the mean `match_score` of the other starts with the
            best; `held_out_error`, the relative error on entries hidden from a second fit (only
            for dense data); `converged`; and `degenerate`.
        suggested_rank: the lowest rank that predicts the held-out entries as well as matters,
            among those whose fit is not degenerate.
    """

    results: dict[int, Result]
    table: dict[str, NDArray[Any]]
    suggested_rank: int

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the errors and the stability against the rank. Returns the axes."""
        from chitorch.plot.search import sweep

        return sweep(self, ax)

    def __repr__(self) -> str:
        lines = ("  ".join(map(str.rjust, row, map(len, self.table))) for row in self._cells())
        return "\n".join([*lines, f"suggested rank: {self.suggested_rank}"])

    def _repr_html_(self) -> str:
        rows = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in self._cells())
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<table>{body}</table><p>Suggested rank: <b>{self.suggested_rank}</b></p>"

    def _cells(self) -> list[list[str]]:
        columns = [
            [f"{x:.4g}" if c.dtype == float else str(x) for x in c] for c in self.table.values()
        ]
        return [list(self.table), *map(list, zip(*columns, strict=True))]


def sweep_ranks(
    X: object, ranks: Iterable[Integer], model: Model = "nmf", **options: Unpack[SweepOptions]
) -> RankSweep:
    """Fit each of `ranks`, and suggest one.

    Each rank is fitted twice: to all of X, and with a random 15 % of the observed entries hidden.
    Sparse, factored and Dask data get only the first fit, and are judged by its error. Runs that
    do not converge, or are degenerate, are marked in the table. Only a useless fit of the suggested
    rank is warned of.

    Args:
        X: the data, as the model takes it.
        ranks: the ranks to try.
        model: `"nmf"`, `"symnmf"`, `"ncp"` or `"cp"`.
        **options: for the model, and applied to each fit. `init`, `fixed` and `checkpoint`
            belong to one rank, and are refused. One progress bar covers the sweep.

    Examples:
        >>> import chitorch, numpy
        >>> random = numpy.random.default_rng(0)
        >>> X = random.random((40, 3)) @ random.random((3, 30)) + random.normal(0, 0.02, (40, 30))
        >>> chitorch.sweep_ranks(X, range(1, 6), random_state=0).suggested_rank
        3
    """
    fit = getattr(api, one_of(*get_args(Model))("model", model))
    if not np.iterable(ranks):
        raise TypeError(f"ranks must be several integers, such as range(1, 9), not {ranks!r}")
    if not (ranks := sorted({whole_number("ranks", rank) for rank in ranks})):
        raise ValueError("ranks is empty")
    shared = {name: value for name, value in options.items() if name != _OWN_OPTIONS.get(model)}
    settings = parse("sweep_ranks", shared, SweepOptions)
    seed = secrets.randbits(63) if settings.random_state is None else settings.random_state
    with quiet_torch():
        given = inputs.read("X", X, settings, symmetric=model == "symnmf")
        holdout = Holdout.of(given, model == "symnmf", seed)

    results, errors = {}, {}
    fitted = sorted({max(ranks[0] - 1, 1), *ranks})  # one below, to see what the first gains
    with Bar(settings.progress, len(fitted), "ranks", "rank") as bar, as_one_step():
        for done, rank in enumerate(fitted):

            def callback(state: SearchState, done: int = done, rank: int = rank) -> object:
                bar.update(done, f"rank {rank}")
                return settings.callback and settings.callback(state)

            each = options | {"random_state": seed, "progress": False, "callback": callback}
            try:
                result = fit(X, rank, **each)
                if holdout:
                    blind = fit(holdout.X, rank, **each | {"mask": holdout.mask})
            except KeyboardInterrupt:
                break
            errors[rank] = holdout.errors(blind) if holdout else result.relative_error**2
            results[rank] = result
            bar.update(done + 1, f"rank {rank}")
    if not (reached := [rank for rank in ranks if rank in results]):
        raise KeyboardInterrupt
    if reached != ranks:
        warn(f"the sweep was interrupted after rank {reached[-1]}", ConvergenceWarning)
    results = {rank: results[rank] for rank in reached}
    usable = [rank for rank in reached if not results[rank].degenerate]
    suggested = suggest(errors, usable or reached)
    if not usable:
        warn(
            f"the fit of every rank is degenerate, the suggested rank {suggested} too: try lower "
            "ranks, nonnegative modes, or a small l2",
            DegeneracyWarning,
        )
    with quiet_torch():
        soundness.check(results[suggested], given, settings)
    return RankSweep(results, _table(results, errors if holdout else None), suggested)


def _table(
    results: dict[int, Result], errors: dict[int, np.ndarray | float] | None
) -> dict[str, NDArray[Any]]:
    columns: dict[str, list[object]] = {
        "rank": list(results),
        "relative_error": [result.relative_error for result in results.values()],
        "stability": [_stability(result) for result in results.values()],
    }
    if errors:
        columns["held_out_error"] = [np.sqrt(np.sum(errors[rank])) for rank in results]
    for name in ("converged", "degenerate"):
        columns[name] = [getattr(result, name) for result in results.values()]
    return {name: np.array(column) for name, column in columns.items()}


def _stability(result: Result) -> float:
    """Each start counts as it stood when it ended, whatever ended it."""
    others = (run for run in result.runs if run.index != result.best_index)
    scores = [match_score(result, run) for run in others if run.status != Status.DIVERGED]
    return float(np.mean(scores or [1.0]))
