"""The components of a `Bootstrap`, with their intervals."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray

from chitorch.checks import Integer, Real
from chitorch.plot.axes import AS_TEXT, label_ticks, pyplot, whole_ticks
from chitorch.result import Bootstrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_A_COLUMN = 6
_LINE, _BAND = "#0072b2", "#56b4e9"


def bands(
    found: Bootstrap, mode: Integer, ax: "Sequence[Axes] | np.ndarray | None", level: Real
) -> NDArray[Any]:
    """See `Bootstrap.plot`."""
    lower, upper = found.interval(mode, level)
    factor = torch.as_tensor(found.result.factors[mode]).cpu().numpy()
    (n, rank), axes = factor.shape, found.result.axes
    if len(panels := np.ravel(np.array(_new_panels(rank) if ax is None else ax, object))) != rank:
        raise ValueError(f"ax must have one axes for each of the {rank} components")
    for s, (panel, name) in enumerate(zip(panels, found.table["component"], strict=True)):
        edges = np.arange(n + 1) - 0.5
        panel.stairs(upper[:, s], edges, baseline=lower[:, s], fill=True, color=_BAND, alpha=0.7)
        panel.stairs(factor[:, s], edges, baseline=None, color=_LINE, linewidth=0.8)
        title = f"{name}: stability {found.stability[s]:.2f}"
        panel.set_title(title, loc="left", fontsize="medium", **AS_TEXT)
        panel.set_xlim(edges[0], edges[-1])
        if axes:
            label_ticks(panel.xaxis, axes[mode].labels, rotation=90)
        else:
            whole_ticks(panel.xaxis)
    return panels


def _new_panels(count: int) -> list["Axes"]:
    across = math.ceil(count / _MOST_IN_A_COLUMN)
    down = math.ceil(count / across)
    size = 6.4 * across, 0.6 + 1.3 * down
    _, grid = pyplot().subplots(
        down, across, figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    for unused in grid.T.flat[count:]:
        unused.remove()
    grid.T.flat[count - 1].tick_params(labelbottom=True)
    return list(grid.T.flat[:count])
