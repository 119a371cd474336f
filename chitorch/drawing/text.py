"""The user's labels as plain text, in ticks and legends."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from chitorch.drawing.axes import pyplot, size_in_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For the user's labels, in which `$x$` is not mathematics."""

_LONGEST = 22  # characters
_LINE, _LETTER = 10.0, 7.0  # the points that a tick's label needs across its text, and along it
_MOST_SAMPLED = 16  # ticks, where not every row can have one
_LEGEND_ROWS = 12


def text_of(label: object) -> str:
    """Return a label as short text: no trailing zeros, no brackets, and no middle if it is long."""
    match label:
        case tuple():
            text = ", ".join(map(text_of, label))
        case np.datetime64():
            text = str(np.datetime_as_string(label, unit="auto"))
        case np.timedelta64() if label == label.astype("m8[us]"):
            text = str(label.astype("m8[us]").item())
        case float() | np.floating():
            text = f"{label:.15g}" if float(label).is_integer() else f"{label:.6g}"
        case _:
            text = str(label)
    half = _LONGEST // 2
    return text if len(text) <= _LONGEST else f"{text[:half]}…{text[1 - half :]}"


def integer_ticks(*axes: "Axis") -> None:
    """Put ticks at whole numbers only."""
    for axis in axes:
        whole = pyplot().MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
        axis.set_major_locator(whole)


def room_for_ticks(axis: "Axis") -> int:
    """Return how many labels fit side by side along an axis."""
    return max(2, int(size_in_points(axis.axes)[axis is axis.axes.yaxis] / _LINE))


def label_ticks(axis: "Axis", labels: NDArray[Any] | None) -> None:
    """Put as many `labels` at 0, 1, 2, … as fit, or whole numbers if there are no labels."""
    if labels is None:
        return integer_ticks(axis)
    room = room_for_ticks(axis)
    step = 1 if len(labels) <= room else math.ceil(len(labels) / min(room, _MOST_SAMPLED))
    places = np.arange(0, len(labels), step)
    texts = [text_of(labels[place]) for place in places]
    crowded = (max(map(len, texts)) + 0.5) * len(texts) * _LETTER > room * _LINE
    rotation = 90 * (crowded and axis is axis.axes.xaxis)
    size: dict[str, Any] = {"fontsize": "small"} if rotation or len(texts) > 0.7 * room else {}
    axis.set_ticks(places, texts, rotation=rotation, **size, **AS_TEXT)


def side_legend(
    ax: "Axes", handles: Sequence[Any], names: Sequence[str], title: str | None = None
) -> None:
    """Add a legend to the right of the axes.

    The names are filled in afterwards, since matplotlib drops those that start with _.
    """
    legend = ax.legend(
        handles,
        ["name"] * len(names),
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=math.ceil(len(names) / _LEGEND_ROWS),
        frameon=False,
        handlelength=1.5,
        labelspacing=0.3,
        columnspacing=1,
        borderpad=0,
    )
    legend.get_title().set(**AS_TEXT)
    for entry, name in zip(legend.get_texts(), names, strict=True):
        entry.set(text=name, **AS_TEXT)
