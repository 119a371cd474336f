"""Drawing the columns of a factor as lines or bars: over one another, or each in its own row."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from chitorch.drawing.axes import size_in_points
from chitorch.drawing.colours import component_colours
from chitorch.drawing.coordinates import SHORT, Coordinates
from chitorch.result import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = "-", "--", ":", "-."  # for when the colours have run out
_FILLED = 0.85  # the share of its row that a column's values span
_MANY = 400  # rows, beyond which lines are thin
_THIN = 1.5  # points, below which a bar that is snapped to pixels may vanish


def draw_lines(ax: "Axes", layers: Sequence[tuple[Coordinates, Floats]], rows: bool) -> list[Any]:
    """Draw `[n, rank]` matrices with a colour for each column, and return the first one's lines.

    With `rows`, each column has a row of its own, from the top down.
    """
    colours, several = component_colours(), len(layers) > 1
    frames = _frames(ax, np.vstack([matrix for _, matrix in layers]), rows)
    lines = []
    for along, matrix in layers:
        if along.is_continuous(matrix):
            matrix = along.without_lone_zeros(matrix)
        x, columns = along.curve(matrix)
        style: dict[str, Any] = {
            "linewidth": 0.8 if several or len(x) > _MANY else 1.4,
            "alpha": max(0.15, len(layers) ** -0.25),
            "marker": "." if len(x) <= SHORT and not several else "",
        }
        steps = rows and along.labels is not None and not along.measured  # names are no curve
        style["drawstyle"], step = ("steps-mid", "mid") if steps else ("default", None)
        for s, (y, frame) in enumerate(zip(columns.T, frames, strict=True)):
            turn, colour = divmod(s, len(colours))
            own = {"color": colours[colour], "transform": frame}
            dashes = _DASHES[0 if rows else turn % len(_DASHES)]
            lines += ax.plot(x, y, linestyle=dashes, label=str(s), **own, **style)
            if rows and not several:
                ax.fill_between(x, y, step=cast(Any, step), alpha=0.2, linewidth=0, **own)
    ax.margins(x=0.03 if len(x) <= SHORT else 0.01)
    return lines[: len(frames)]


def draw_bars(ax: "Axes", factor: Floats, rows: bool) -> list[Any]:
    """Draw a group of bars for each row of a factor, and return each column's bars.

    With `rows`, each column has a row of its own, from the top down.
    """
    (n, rank), colours = factor.shape, component_colours()
    width, bars = 0.8 if rows else 0.8 / rank, []
    thin = width * size_in_points(ax)[0] / n < _THIN
    for s, (column, frame) in enumerate(zip(factor.T, _frames(ax, factor, rows), strict=True)):
        x = np.arange(n) + (0 if rows else width * (s + 0.5) - 0.4)
        turn, colour = divmod(s, len(colours))
        style = {"facecolor": colours[colour], "hatch": "" if rows else "//" * turn}
        if thin:
            style |= {"snap": False, "edgecolor": colours[colour], "linewidth": 0.3}
        bars.append(ax.bar(x, column, width, label=str(s), transform=frame, **style))
    ax.set_xlim(-0.6, n - 0.4)
    return bars


def _frames(ax: "Axes", values: Floats, rows: bool) -> list[Any]:
    """Return the transform of each column. With `rows`, it puts column s's zero at y = s.

    The artists so keep the factor's own numbers. Each column is scaled to fill its row.
    """
    from matplotlib.transforms import Affine2D

    rank = values.shape[1]
    if not rows:
        return [ax.transData] * rank
    largest = np.abs(values).max(0)
    scaled = values / np.where(largest > 0, largest, 1)
    up, down = scaled.max(initial=0), -scaled.min(initial=0)
    height = _FILLED / ((up + down) or 1)
    ax.set_ylim(rank - 0.9 + down * height, -0.15 - up * height)
    ax.grid(axis="y", color="0.85", linewidth=0.6)
    ax.set_axisbelow(True)
    return [
        Affine2D().scale(1, -height / (top or 1)).translate(0, s) + ax.transData
        for s, top in enumerate(largest)
    ]
