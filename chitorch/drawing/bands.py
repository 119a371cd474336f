"""Drawing each column of a factor with a band between two bounds."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from chitorch.drawing.axes import AS_TEXT, BLUE, label_ticks, pyplot
from chitorch.result import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_A_COLUMN = 6
_BODY, _BAND = "#d5e8f3", "#f0a860"


def draw_bands(
    ax: "Sequence[Axes] | np.ndarray | None",
    factor: Floats,
    bounds: tuple[Floats, Floats],
    *,
    titles: Sequence[str],
    labels: NDArray[Any] | None,
    band_name: str,
) -> NDArray[Any]:
    """Draw each column of an `[n, rank]` factor in a panel of its own, and return the panels.

    `bounds` have the factor's shape. `titles` name its columns, and `labels` its rows.
    """
    (n, rank), (lower, upper) = factor.shape, bounds
    if len(panels := np.ravel(np.array(_new_panels(rank) if ax is None else ax, object))) != rank:
        raise ValueError(f"ax must have one axes for each of the {rank} components")
    edges = np.arange(n + 1) - 0.5
    for s, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        panel.stairs(upper[:, s], edges, baseline=lower[:, s], fill=True, color=_BAND, zorder=0.9)
        panel.stairs(factor[:, s], edges, baseline=None, color=BLUE, linewidth=0.8)
        panel.stairs(factor[:, s], edges, fill=True, color=_BODY, zorder=0.8)
        panel.set_title(title, loc="left", fontsize="medium", **AS_TEXT)
        panel.set_xlim(edges[0], edges[-1])
        label_ticks(panel.xaxis, labels, rotation=90)
    if ax is None:
        handles, names = panels[0].patches[1::-1], ["fit", band_name]
        panels[0].figure.legend(handles, names, loc="outside upper right", ncols=2, frameon=False)
    return panels


def _new_panels(count: int) -> list["Axes"]:
    """Return the panels of a new figure, in columns.

    Each column has a grid of its own, so that a shorter one's tick labels leave no gap.
    """
    columns = np.array_split(np.arange(count), math.ceil(count / _MOST_IN_A_COLUMN))
    size = 6.4 * len(columns), 0.9 + 1.3 * len(columns[0])
    figure = pyplot().figure(figsize=size, layout="constrained")
    for place, column in zip(figure.add_gridspec(1, len(columns)), columns, strict=True):
        place.subgridspec(len(column), 1).subplots(sharex=True)
    return list(figure.axes)
