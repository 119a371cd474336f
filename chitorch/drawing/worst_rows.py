"""Drawing the loss of each row of a mode, with the names of the worst rows."""

from typing import TYPE_CHECKING, Any

import numpy as np

from chitorch.drawing.axes import size_in_points
from chitorch.drawing.colours import BLUE, GREY, RED
from chitorch.drawing.coordinates import Coordinates
from chitorch.drawing.text import AS_TEXT, some_texts, texts_of
from chitorch.result import Axis, Matrix

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED = 3  # rows, at most
_STANDS_OUT, _LOGARITHMIC = 1.5, 50  # times the median
_CHANCE = 0.01  # that noise alone gets some row of a mode named
_MAD_TO_DEVIATION = 1.4826
_LINE = 12  # the height of a name, in points


def draw_losses(ax: "Axes", losses: Matrix, counts: Matrix, axis: Axis | None) -> None:
    """Draw a mark for each loss and a line at their median, and name those that stand out.

    Each loss is a mean over `counts` entries. NaN is a row without data, and is left out. An
    infinite loss is a triangle at the top.
    """
    n, finite = len(losses), np.isfinite(losses)
    along = Coordinates.of(axis, n)
    if not (continuous := along.is_continuous(losses[:, None])):
        along = Coordinates.in_turn(axis, n)
    size = float(np.clip(40 / n**0.5, 1.5, 5))
    style: dict[str, Any] = {"markersize": size, "markeredgewidth": 0, "linewidth": 1}
    ax.plot(*along.curve(losses), "o-" if continuous else "o", color=BLUE, **style)
    median = float(np.median(losses[finite])) if finite.any() else 0.0
    ax.axhline(median, color=GREY, linestyle="--", linewidth=0.8)
    highest = losses[finite].max(initial=0)
    if highest > _LOGARITHMIC * median > 0:
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(median)), linscale=0.5)
    scale = ax.yaxis.get_transform()
    top = scale.inverted().transform(1.1 * scale.transform([highest or 1]))[0]
    ax.set_ylim(0, top)
    along.label(ax)
    if (infinite := np.isinf(losses)).any():
        tops = np.full(infinite.sum(), top)
        ax.plot(along.places[infinite], tops, "^", color=RED, clip_on=False, label="infinite")
        ax.legend(loc="upper right", fontsize="small")
    worst = np.flatnonzero(losses > np.maximum(_STANDS_OUT * median, _by_chance(losses, counts)))
    worst = worst[np.argsort(-losses[worst], kind="stable")[:_NAMED]]
    _name(ax, along, worst, losses[worst].clip(max=top))


def _by_chance(losses: Matrix, counts: Matrix) -> Matrix:
    """Return the mean loss that noise can give each row, among so many rows.

    The cube root of a mean of k squares is nearly normal, with a relative deviation of √(2/9k)
    (Wilson and Hilferty 1931). The rows' own spread is used where it is wider. The limit is
    Student's quantile, with Bonferroni's correction for the number of rows.
    """
    from scipy.special import stdtrit

    roots = np.cbrt(losses[np.isfinite(losses)])
    if (n := len(roots)) < 2:
        return np.full(len(losses), roots.sum() ** 3)
    centre = np.median(roots)
    seen = _MAD_TO_DEVIATION * np.median(np.abs(roots - centre))
    spread = np.maximum(seen, centre * np.sqrt(2 / 9 / counts.clip(min=1)))
    return np.asarray((centre - stdtrit(n - 1, _CHANCE / n) * spread) ** 3)


def _name(ax: "Axes", along: Coordinates, rows: Any, heights: Matrix) -> None:
    """Write the rows' names beside their marks, from the top down and clear of one another."""
    ax.plot(along.places[rows], heights, "o", color=RED, markersize=4)
    ax.autoscale_view()
    free, height = np.inf, size_in_points(ax)[1]
    names = texts_of(rows) if along.labels is None else some_texts(along.labels, rows)
    for row, y, name in zip(rows, heights, names, strict=True):
        place = float(ax.convert_xunits(along.places[row])), y
        across, up = (ax.transData - ax.transAxes).transform(place)
        free = min(up * height, free - _LINE)
        offset = -8 if across > 0.5 else 8, free - up * height
        ax.annotate(
            name,
            place,
            offset,
            textcoords="offset points",
            ha="right" if across > 0.5 else "left",
            va="center",
            fontsize="small",
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.6, "shrinkA": 0},
            **AS_TEXT,
        )
