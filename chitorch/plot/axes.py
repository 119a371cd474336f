"""matplotlib, imported on use, and what the pictures share."""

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

_MOST_TICKS = 16


def pyplot() -> ModuleType:
    return require("matplotlib.pyplot", "plot", "plotting")


def single(ax: "Axes | None") -> "Axes":
    return pyplot().subplots(figsize=(6.4, 4), layout="constrained")[1] if ax is None else ax


def whole_ticks(*axes: "Axis") -> None:
    for axis in axes:
        axis.set_major_locator(pyplot().MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def text_of(label: object) -> str:
    """A label as a reader would write it: times without trailing zeros, tuples without reprs."""
    match label:
        case tuple():
            return ", ".join(map(text_of, label))
        case np.datetime64():
            return str(np.datetime_as_string(label, unit="auto"))
        case np.timedelta64() if label == label.astype("m8[us]"):
            return str(label.astype("m8[us]").item())
    return str(label)


def label_ticks(axis: "Axis", labels: NDArray[Any], **style: Any) -> None:
    places = np.arange(0, len(labels), -(-len(labels) // _MOST_TICKS))
    axis.set_ticks(places, [text_of(labels[place]) for place in places], **AS_TEXT, **style)
