"""The components of a `Bootstrap`, with their intervals."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray

from chitorch.analysis import Bootstrap
from chitorch.checks import Integer, Real
from chitorch.plot.axes import AS_TEXT, label_ticks, pyplot, text_of, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_A_COLUMN = 6
_LINE, _BODY, _BAND = "#0072b2", "#d5e8f3", "#f0a860"


def bands(
    found: Bootstrap, mode: Integer, ax: "Sequence[Axes] | np.ndarray | None", level: Real
) -> NDArray[Any]:
    """See `Bootstrap.plot`."""
    lower, upper = found.interval(mode, level)
    factor = torch.as_tensor(found.result.factors[mode], device="cpu").numpy()
    (n, rank), axes = factor.shape, found.result.axes
    if len(panels := np.ravel(np.array(_new_panels(rank) if ax is None else ax, object))) != rank:
        raise ValueError(f"ax must have one axes for each of the {rank} components")
    edges = np.arange(n + 1) - 0.5
    for s, (panel, name) in enumerate(zip(panels, found.table["component"], strict=True)):
        panel.stairs(upper[:, s], edges, baseline=lower[:, s], fill=True, color=_BAND, zorder=0.9)
        panel.stairs(factor[:, s], edges, baseline=None, color=_LINE, linewidth=0.8)
        panel.stairs(factor[:, s], edges, fill=True, color=_BODY, zorder=0.8)
        title = f"{text_of(name)}: stability {found.stability[s]:.2f}"
        panel.set_title(title, loc="left", fontsize="medium", **AS_TEXT)
        panel.set_xlim(edges[0], edges[-1])
        if axes:
            label_ticks(panel.xaxis, axes[mode].labels, rotation=90)
        else:
            whole_ticks(panel.xaxis)
    if ax is None:
        handles, names = panels[0].patches[1::-1], ["fit", f"{100 * level:g} % of the replicates"]
        panels[0].figure.legend(handles, names, loc="outside upper right", ncols=2, frameon=False)
    return panels


def _new_panels(count: int) -> list["Axes"]:
    """Each column has a grid of its own, so that a shorter one's tick labels leave no gap."""
    columns = np.array_split(np.arange(count), math.ceil(count / _MOST_IN_A_COLUMN))
    size = 6.4 * len(columns), 0.9 + 1.3 * len(columns[0])
    figure = pyplot().figure(figsize=size, layout="constrained")
    for place, column in zip(figure.add_gridspec(1, len(columns)), columns, strict=True):
        place.subgridspec(len(column), 1).subplots(sharex=True)
    return list(figure.axes)
