"""Plots of a search: the progress of its runs, its schedule and its minima."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from chitorch.drawing.axes import axes_or_new
from chitorch.drawing.colours import BLACK, BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY
from chitorch.drawing.text import integer_ticks
from chitorch.plot.arguments import check_result
from chitorch.result import Result, Run, Status
from chitorch.result.values import starts_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = {
    Status.CONVERGED: (BLUE, "o"),
    Status.TARGET: (GREEN, "*"),
    Status.MAX_ITER: (PINK, "s"),
    Status.DUPLICATE: (SKY, "d"),
    Status.DISCARDED: (GREY, "x"),
    Status.DIVERGED: (BLACK, "^"),
    Status.STALLED: (BLACK, "v"),
    Status.STOPPED: (ORANGE, "|"),
}
_MOVE_STYLES = {"swap": (PINK, "^"), "cross": (ORANGE, "P"), "grow": (SKY, "s")}


def race(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Plot the objective f against the iterations of every run, and mark how each ended.

    The height is f's relative excess over the best value, on a logarithmic scale, so that minima
    that differ in the fourth digit are told apart. For an exact fit it is f itself. Moves follow
    the starts, each as a mark where it ended, and a line joins those that led to the winner.

    Args:
        result: the result of a factorization or of `least_squares`.
        ax: the axes to draw on; new ones if `None`.

    Returns:
        The axes.

    See Also:
        `minima`: the final values alone. `schedule`: when each run was advanced.

    Examples:
        >>> import chitorch, numpy
        >>> from matplotlib.figure import Figure
        >>> X = numpy.kron(numpy.eye(2), numpy.ones((4, 3))) + 0.1 * numpy.eye(8, 6)
        >>> result = chitorch.nmf(X, 2, n_init=4, discard="none", random_state=0)
        >>> chitorch.plot.race(result, Figure().subplots()).get_xlabel()
        'iteration'
    """
    check_result(result)
    ax, exact = axes_or_new(ax), result.objective <= result.target

    def heights(run: Run) -> np.ndarray:
        return run.history if exact else run.history / result.objective - 1

    runs = [run for run in starts_of(result) if run.n_iter]
    for run in runs:
        style: dict[str, Any] = {"color": _STYLES[run.status][0], "linewidth": 0.8, "alpha": 0.6}
        if run.index == result.best_index:
            style = {"color": RED, "linewidth": 2.2, "zorder": 3, "label": "winner"}
        ax.plot(np.arange(1, run.n_iter + 1), heights(run), **style)
    _mark_moves(ax, result, heights)
    _mark_ends(ax, [(run, run.n_iter, heights(run)[-1]) for run in runs])
    linear = max(result.target, result.objective, 1e-300) if exact else 1e-6
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(linear)), linscale=0.5)
    ax.set_ylim(bottom=-linear / 2)
    ax.set(xlabel="iteration", ylabel="f" if exact else "f / best f − 1")
    return ax


def schedule(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Plot the rounds of the search in which each run was advanced, and how it ended.

    Args:
        result: the result of a factorization or of `least_squares`.
        ax: the axes to draw on; new ones if `None`.

    Returns:
        The axes.

    See Also:
        `race`: the objective of each run against its iterations.

    Examples:
        >>> import chitorch, numpy
        >>> from matplotlib.figure import Figure
        >>> X = numpy.kron(numpy.eye(2), numpy.ones((4, 3))) + 0.1 * numpy.eye(8, 6)
        >>> result = chitorch.nmf(X, 2, n_init=4, discard="none", random_state=0)
        >>> chitorch.plot.schedule(result, Figure().subplots()).get_xlabel()
        'round'
    """
    check_result(result)
    ax = axes_or_new(ax)
    for run in result.runs:
        colour = RED if run.index == result.best_index else _STYLES[run.status][0]
        spans = [(round_ + 0.5, 1) for round_ in run.rounds]
        ax.broken_barh(spans, (run.index - 0.35, 0.7), color=colour, alpha=0.6, linewidth=0)
    _mark_ends(ax, [(run, run.rounds.max(initial=-1) + 1.5, run.index) for run in result.runs])
    integer_ticks(ax.xaxis, ax.yaxis)
    ax.set(xlabel="round", ylabel="start", ylim=(len(result.runs) - 0.4, -0.6))
    return ax


def minima(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Plot the runs' final objectives from best to worst. Each level step is a local minimum.

    A duplicate is drawn at the value of the run that it duplicates. A discarded or stopped run
    had not reached its minimum, which lies somewhere below its mark.

    Args:
        result: the result of a factorization or of `least_squares`.
        ax: the axes to draw on; new ones if `None`.

    Returns:
        The axes.

    See Also:
        `race`: how the runs got there.

    Examples:
        >>> import chitorch, numpy
        >>> from matplotlib.figure import Figure
        >>> X = numpy.kron(numpy.eye(2), numpy.ones((4, 3))) + 0.1 * numpy.eye(8, 6)
        >>> result = chitorch.nmf(X, 2, n_init=4, discard="none", random_state=0)
        >>> chitorch.plot.minima(result, Figure().subplots()).get_ylabel()
        'f'
    """
    check_result(result)
    ax = axes_or_new(ax)
    ends = sorted(
        (result.original(run).objective, run.objective, run.index) for run in starts_of(result)
    )
    marks = [(result.runs[i], place, f) for place, (f, _, i) in enumerate(ends, 1) if f < np.inf]
    ax.axhline(result.objective, color=RED, linewidth=1, label="best")
    _mark_ends(ax, marks)
    integer_ticks(ax.xaxis)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="starts, best first", ylabel="f")
    return ax


def _mark_moves(ax: "Axes", result: Result, heights: Callable[[Run], np.ndarray]) -> None:
    """Mark where each move ended, at the iteration that the search had reached by then."""
    moves = [run for run in result.runs if run.move and run.n_iter]
    if not moves:
        return
    segment = max(run.n_iter / len(run.rounds) for run in moves)

    def end(run: Run) -> tuple[float, float]:
        return run.n_iter + (segment * run.rounds[0] if run.move else 0), heights(run)[-1]

    for name in sorted({str(run.move) for run in moves}):
        colour, marker = _MOVE_STYLES.get(name, (BLACK, "."))
        x, y = np.transpose([end(run) for run in moves if run.move == name])
        ax.scatter(x, y, 14, colour, marker=marker, linewidths=0, label=f"{name} ({len(x)})")
    lineage = [result.runs[result.best_index]]
    while (parent := lineage[-1].parent) is not None:
        lineage.append(result.runs[parent])
    if lineage[0].move:
        x, y = np.transpose([end(run) for run in lineage if run.n_iter])
        ax.plot(x, y, "o-", color=RED, linewidth=1.5, markersize=4, zorder=3, label="winner")


def _mark_ends(ax: "Axes", marks: Sequence[tuple[Run, float, float]]) -> None:
    """Draw a marker for each `(run, x, y)` in the style of the run's status, and a legend."""
    for status, (colour, marker) in _STYLES.items():
        if points := [(x, y) for run, x, y in marks if run.status == status]:
            (x, y), label = np.transpose(points), f"{status} ({len(points)})"
            ax.scatter(x, y, 24, colour, marker=marker, label=label, zorder=4)
    if marks:
        ax.legend(fontsize="small")
