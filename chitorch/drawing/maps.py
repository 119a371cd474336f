"""Drawing a factor in colours: as one heat map, or with each column as an image."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from chitorch.drawing.axes import size_in_points
from chitorch.drawing.colours import colour_scale
from chitorch.drawing.text import AS_TEXT, differing_parts
from chitorch.result import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLE = 14  # the points above each image
_LETTER = 5.5  # the width of a title's letter, in points


def draw_heat_map(ax: "Axes", factor: Floats) -> None:
    """Draw a row of cells for each column of the factor, and a colour bar."""
    image = ax.imshow(factor.T, aspect="auto", interpolation="nearest", **colour_scale(factor))
    colour_bar(ax, image, "")


def draw_images(ax: "Axes", factor: Floats, shape: tuple[int, int], names: Sequence[str]) -> None:
    """Draw each column as an image under its name, scaled to its own maximum, in a grid."""
    rank, (height, width) = factor.shape[1], shape
    room_x, room_y = size_in_points(ax)

    def pixel_size(across: int) -> float:
        down = math.ceil(rank / across)
        return min(room_x / across / (1.1 * width), max(room_y / down - _TITLE, 5) / height)

    down = math.ceil(rank / max(range(1, rank + 1), key=pixel_size))
    across = math.ceil(rank / down)
    above, beside = math.ceil(_TITLE / pixel_size(across)), math.ceil(width / 20)
    canvas = np.full((down, height + above, across, width + beside), np.nan)
    letters = max(3, int(pixel_size(across) * (width + beside) / _LETTER))
    if len({name[1 - letters :] for name in names}) < len(set(names)):
        names = differing_parts(names)
    for s, (column, name) in enumerate(zip(factor.T, names, strict=True)):
        row, place = divmod(s, across)
        canvas[row, :height, place, :width] = column.reshape(shape) / (np.abs(column).max() or 1)
        top = place * (width + beside) + (width - 1) / 2, row * (height + above) - 0.5
        name = name if len(name) <= letters else f"…{name[1 - letters :]}"
        style: dict[str, Any] = {"ha": "center", "va": "bottom", "fontsize": "small", **AS_TEXT}
        ax.annotate(name, top, (0, 1), textcoords="offset points", **style)
    picture = canvas.reshape(down * (height + above), -1)[:-above, :-beside]
    image = ax.imshow(picture, interpolation="nearest", **colour_scale(picture))
    ax.set_ylim(top=-0.5 - above)
    ax.set_axis_off()
    colour_bar(ax, image, "share of each one's maximum")


def colour_bar(ax: "Axes", image: Any, label: str) -> None:
    """Add a colour bar that is as high as the axes, and leaves the figure's other axes in place."""
    width = 8 / size_in_points(ax)[0]
    ax.figure.colorbar(image, cax=ax.inset_axes((1 + width, 0, width, 1)), label=label)
