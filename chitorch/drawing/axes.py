"""Importing matplotlib on first use, and checking or making the axes to draw on."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from chitorch.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panels: TypeAlias = "Axes | Sequence[Axes] | NDArray[Any] | None"

WIDTH = 8.0
"""The width of a new figure in inches, at which its text can be read on a page."""


def pyplot() -> ModuleType:
    """Return `matplotlib.pyplot`, or raise an error that names the extra to install."""
    return require("matplotlib.pyplot", "plot", "plotting")


def axes_or_new(ax: "Axes | None", size: tuple[float, float] = (6.4, 4)) -> "Axes":
    """Return `ax`, or the axes of a new figure if it is None."""
    if ax is None:
        return new_grid(1, 1, size)[0]
    if not isinstance(ax, pyplot().Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def given_panels(ax: Panels, count: int, what: str) -> NDArray[Any]:
    """Return the user's axes as a flat array, which must have one for each of `count` things."""
    panels = np.ravel(np.array(ax, object))
    for panel in panels:
        if not isinstance(panel, pyplot().Axes):
            raise TypeError(f"ax must hold matplotlib Axes, not {type(panel).__name__}")
    if len(panels) != count:
        raise ValueError(f"ax must have one axes for each of the {count} {what}, not {len(panels)}")
    return panels


def new_grid(count: int, across: int, size: tuple[float, float], **grid: Any) -> NDArray[Any]:
    """Return the panels of a new figure, row by row."""
    figure = pyplot().figure(figsize=size, layout="constrained")
    places = figure.add_gridspec(math.ceil(count / across), across, **grid)
    return np.array([figure.add_subplot(places[place]) for place in range(count)])


def new_columns(count: int, across: int, height: float) -> NDArray[Any]:
    """Return the panels of a new figure, column by column, each about `height` inches high.

    Each column has a grid of its own, so that a shorter one's tick labels leave no gap.
    """
    columns = np.array_split(np.arange(count), across)
    size = WIDTH + across - 1, 0.9 + height * len(columns[0])
    figure = pyplot().figure(figsize=size, layout="constrained")
    for place, column in zip(figure.add_gridspec(1, across), columns, strict=True):
        place.subgridspec(len(column), 1).subplots()
    return np.array(figure.axes)


def is_lowest(panel: "Axes", panels: NDArray[Any]) -> bool:
    """Return whether none of `panels` lies right below this one."""
    own = panel.get_position()
    others = (other.get_position() for other in panels if other.figure is panel.figure)
    return not any(abs(box.x0 - own.x0) < 0.01 and box.y0 < own.y0 for box in others)


def size_in_points(ax: "Axes") -> tuple[float, float]:
    """Return the present width and height of the axes."""
    per_pixel = 72 / ax.figure.dpi
    return ax.bbox.width * per_pixel, ax.bbox.height * per_pixel
