"""Drawing each column of a factor with a band between two bounds."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from chitorch.drawing.axes import Panels, given_panels, is_lowest, new_columns
from chitorch.drawing.colours import BLUE
from chitorch.drawing.coordinates import Coordinates
from chitorch.drawing.text import AS_TEXT
from chitorch.result import Axis, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BODY, _BAND = "#d5e8f3", "#f0a860"


def draw_bands(
    ax: Panels,
    factor: Floats,
    bounds: tuple[Floats, Floats],
    *,
    titles: Sequence[str],
    axis: Axis | None,
    band_name: str,
) -> NDArray[Any]:
    """Draw each column of an `[n, rank]` factor in a panel of its own, and return the panels.

    `bounds` have the factor's shape. `titles` name its columns, and `axis` its rows.
    """
    n, rank = factor.shape
    across = 1 + (rank > 5) + (rank > 14)
    panels = new_columns(rank, across, 1.15) if ax is None else given_panels(ax, rank, "components")
    along = Coordinates.of(axis, n)
    if not (continuous := along.is_continuous(factor)):
        along = Coordinates.in_turn(axis, n)
    columns = np.stack([factor, *bounds]).T
    if continuous:
        columns[:, np.isnan(along.without_lone_zeros(factor)[:, 0])] = np.nan
    for panel, title, values in zip(panels, titles, columns, strict=True):
        handles = _curves(panel, along, values) if continuous else _steps(panel, values)
        panel.set_title(title, loc="left", fontsize="medium", **AS_TEXT)
        along.label(panel)
    if ax is None:
        for panel in panels:
            if panel is not panels[-1]:
                panel.sharex(panels[-1])
            panel.tick_params(labelbottom=(lowest := is_lowest(panel, panels)))
            panel.xaxis.label.set_visible(lowest)
        names = "fit", band_name
        panels[0].figure.legend(handles, names, loc="outside upper right", ncols=2, frameon=False)
    return panels


def _curves(ax: "Axes", along: Coordinates, values: Floats) -> list[Any]:
    """Draw `[n, 3]` values and their two bounds as a line in a band, and return both."""
    x, ordered = along.curve(values)
    fit, lower, upper = ordered.T
    band = ax.fill_between(x, lower, upper, color=_BAND, linewidth=0)
    ax.margins(x=0)
    return [*ax.plot(x, fit, color=BLUE, linewidth=1.2), band]


def _steps(ax: "Axes", values: Floats) -> list[Any]:
    """Draw `[n, 3]` values and their two bounds with a step for each row, and return both."""
    (fit, lower, upper), edges = values.T, np.arange(len(values) + 1) - 0.5
    band = ax.stairs(upper, edges, baseline=lower, fill=True, color=_BAND, zorder=0.9)
    line = ax.stairs(fit, edges, baseline=None, color=BLUE, linewidth=0.8)
    ax.stairs(fit, edges, fill=True, color=_BODY, zorder=0.8)
    ax.set_xlim(edges[0], edges[-1])
    return [line, band]
