"""Pictures of a search: its runs, its schedule, its minima, and a sweep of ranks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from chitorch.plot.axes import single, whole_ticks
from chitorch.result import Result, Run, Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from chitorch.analysis import RankSweep

_WINNER = "#d55e00"
_STYLES = {
    Status.CONVERGED: ("#0072b2", "o"),
    Status.TARGET: ("#009e73", "o"),
    Status.MAX_ITER: ("#cc79a7", "s"),
    Status.DUPLICATE: ("#56b4e9", "d"),
    Status.DISCARDED: ("#777777", "x"),
    Status.DIVERGED: ("#000000", "^"),
    Status.STALLED: ("#8c564b", "v"),
    Status.STOPPED: ("#e69f00", "|"),
}


def race(result: Result, ax: "Axes | None" = None) -> "Axes":
    """f against iterations for every start, with how each ended, and the winner drawn out.

    The height is f's relative excess over the best value, on a logarithmic scale, so that minima
    that differ in the fourth digit are told apart. For an exact fit it is f itself.

    Args:
        result: of any of the five functions.
        ax: the axes to draw on; new ones if `None`.

    Returns:
        The axes.
    """
    ax, exact = single(ax), result.objective <= result.target

    def heights(run: Run) -> np.ndarray:
        return run.history if exact else run.history / result.objective - 1

    runs = [run for run in result.runs if run.n_iter]
    for run in runs:
        style: dict[str, Any] = {"color": _STYLES[run.status][0], "linewidth": 0.8, "alpha": 0.6}
        if run.index == result.best_index:
            style = {"color": _WINNER, "linewidth": 2.2, "zorder": 3, "label": "winner"}
        ax.plot(np.arange(1, run.n_iter + 1), heights(run), **style)
    _mark_ends(ax, [(run, run.n_iter, heights(run)[-1]) for run in runs])
    linear = max(result.target, result.objective, 1e-300) if exact else 1e-6
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(linear)), linscale=0.5)
    ax.set_ylim(bottom=-linear / 2)
    ax.set(xlabel="iteration", ylabel="f" if exact else "f / best f − 1")
    return ax


def schedule(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Which run ran in which round, and how it ended.

    Args:
        result: of any of the five functions.
        ax: the axes to draw on; new ones if `None`.

    Returns:
        The axes.
    """
    ax = single(ax)
    for run in result.runs:
        colour = _WINNER if run.index == result.best_index else _STYLES[run.status][0]
        spans = [(round_ + 0.5, 1) for round_ in run.rounds]
        ax.broken_barh(spans, (run.index - 0.35, 0.7), color=colour, alpha=0.6, linewidth=0)
    _mark_ends(ax, [(run, run.rounds.max(initial=-1) + 1.5, run.index) for run in result.runs])
    whole_ticks(ax.xaxis, ax.yaxis)
    ax.set(xlabel="round", ylabel="start", ylim=(len(result.runs) - 0.4, -0.6))
    return ax


def minima(result: Result, ax: "Axes | None" = None) -> "Axes":
    """The starts' final values of f, from best to worst. A step is a minimum.

    A duplicate is drawn at the value of the run that it had joined. A discarded or stopped run
    had not reached its minimum, which lies somewhere below its mark.

    Args:
        result: of any of the five functions.
        ax: the axes to draw on; new ones if `None`.

    Returns:
        The axes.
    """
    ax = single(ax)
    ends = sorted((result.original(run).objective, run.objective, run.index) for run in result.runs)
    marks = [(result.runs[i], place, f) for place, (f, _, i) in enumerate(ends, 1) if f < np.inf]
    ax.axhline(result.objective, color=_WINNER, linewidth=1, label="best")
    _mark_ends(ax, marks)
    whole_ticks(ax.xaxis)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="starts, best first", ylabel="f")
    return ax


def sweep(ranks: "RankSweep", ax: "Axes | None" = None) -> "Axes":
    """See `RankSweep.plot`."""
    ax, table = single(ax), ranks.table
    ax.plot(table["rank"], table["relative_error"], "o-", color="#0072b2", label="fit")
    if "held_out_error" in table:
        ax.plot(table["rank"], table["held_out_error"], "s-", color=_WINNER, label="held out")
    ax.axvline(ranks.suggested_rank, color="black", linestyle=":", label="suggested")
    if len(doubt := ranks.plausible_ranks) > 1:
        ax.axvspan(doubt[0], doubt[-1], color="black", alpha=0.07, linewidth=0, label="plausible")
    right = ax.twinx()
    right.plot(table["rank"], table["stability"], "d--", color="#777777", label="stability")
    if "least_stable" in table:
        right.plot(table["rank"], table["least_stable"], "v--", c="#009e73", label="least stable")
    right.set(ylabel="stability", ylim=(0, 1.03))
    right.legend(handles=[*ax.lines, *ax.patches, *right.lines], loc="lower left")
    whole_ticks(ax.xaxis)
    ax.set(xlabel="rank", ylabel="relative error", ylim=(0, None))
    return ax


def _mark_ends(ax: "Axes", marks: Sequence[tuple[Run, float, float]]) -> None:
    for status, (colour, marker) in _STYLES.items():
        if points := [(x, y) for run, x, y in marks if run.status == status]:
            (x, y), label = np.transpose(points), f"{status} ({len(points)})"
            ax.scatter(x, y, 24, colour, marker=marker, label=label, zorder=4)
    if marks:
        ax.legend(fontsize="small")
