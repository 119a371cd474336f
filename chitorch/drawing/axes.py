"""Importing matplotlib on first use, and the axes, ticks and colours that plots share."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from chitorch.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For the user's labels, in which `$x$` is not mathematics."""

BLUE, RED, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#777777"

_MOST_TICKS = 16


def pyplot() -> ModuleType:
    """Return `matplotlib.pyplot`, or raise an error that names the extra to install."""
    return require("matplotlib.pyplot", "plot", "plotting")


def axes_or_new(ax: "Axes | None") -> "Axes":
    """Return `ax`, or the axes of a new figure if it is None."""
    return pyplot().subplots(figsize=(6.4, 4), layout="constrained")[1] if ax is None else ax


def integer_ticks(*axes: "Axis") -> None:
    """Put ticks at whole numbers only."""
    for axis in axes:
        axis.set_major_locator(pyplot().MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def text_of(label: object) -> str:
    """Return a label as text: times without trailing zeros, and tuples without brackets."""
    match label:
        case tuple():
            return ", ".join(map(text_of, label))
        case np.datetime64():
            return str(np.datetime_as_string(label, unit="auto"))
        case np.timedelta64() if label == label.astype("m8[us]"):
            return str(label.astype("m8[us]").item())
    return str(label)


def label_ticks(axis: "Axis", labels: NDArray[Any] | None, **style: Any) -> None:
    """Put evenly spaced `labels` at the ticks, or whole numbers if there are no labels."""
    if labels is None:
        return integer_ticks(axis)
    places = np.arange(0, len(labels), -(-len(labels) // _MOST_TICKS))
    axis.set_ticks(places, [text_of(labels[place]) for place in places], **AS_TEXT, **style)
