"""matplotlib, imported on use, and what the pictures share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from chitorch.extras import require

AS_TEXT = {"parse_math": False, "usetex": False}
"""For the user's labels, in which `$x$` is not mathematics."""

_MOST_TICKS = 16


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "plotting")


def single(ax: Any) -> Any:
    return pyplot().subplots(figsize=(6.4, 4), layout="constrained")[1] if ax is None else ax


def whole_ticks(*axes: Any) -> None:
    for axis in axes:
        axis.set_major_locator(pyplot().MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def label_ticks(axis: Any, labels: NDArray[Any], **style: Any) -> None:
    places = np.arange(0, len(labels), -(-len(labels) // _MOST_TICKS))
    axis.set_ticks(places, [str(labels[place]) for place in places], **AS_TEXT, **style)
