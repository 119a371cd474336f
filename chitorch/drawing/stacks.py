"""Drawing the components of many samples as stacked bars."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from chitorch.drawing.axes import WIDTH, axes_or_new
from chitorch.drawing.colours import MUTED
from chitorch.drawing.text import AS_TEXT, label_ticks, room_for_ticks, side_legend, some_texts
from chitorch.result import Axis, Matrix

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIGHT = "#88ccee", "#ddcc77"  # on which white stripes would not show
_FILLS = [
    *({"facecolor": colour} for colour in MUTED),
    *({"facecolor": c, "hatch": "////", "edgecolor": "k" if c in _LIGHT else "w"} for c in MUTED),
]
_OTHERS = {"facecolor": "#aaaaaa", "hatch": "...", "edgecolor": "k"}
_MOST_SEPARATED = 60  # bars that have a line between them
_MOST_BARS = 2000  # beyond this, a bar is the mean of several neighbours


def draw_stacks(
    ax: "Axes | None",
    parts: Matrix,
    samples: Axis | None,
    components: NDArray[Any],
    marked: NDArray[np.bool_],
    relative: bool,
) -> "Axes":
    """Draw `[samples, components]` parts, sorted by each sample's largest, and return the axes.

    The largest components get a colour each, the next ones those colours with stripes, and the
    rest share a dotted grey. Empty samples come last.
    """
    ax = axes_or_new(ax, (WIDTH, 3.6))
    if relative:
        parts = parts / (parts.sum(1, keepdims=True) + 1e-300)
    ranked = np.argsort(-parts.sum(0), kind="stable")[: parts.any(0).sum()]
    shown, rest = np.split(ranked, [len(_FILLS)])
    layers = np.column_stack([parts[:, shown], parts[:, rest].sum(1)])
    order = np.lexsort((-layers.max(1), layers.argmax(1), ~layers.any(1)))
    edges = np.linspace(0, len(order), min(len(order), _MOST_BARS) + 1).astype(int)
    heights = np.add.reduceat(layers[order], edges[:-1]) / np.diff(edges)[:, None]
    names = [*some_texts(components, shown), *[f"{len(rest)} more"] * (len(rest) > 0)]
    handles: list[Any] = []
    for fill, top, height, _ in zip(
        [*_FILLS, _OTHERS], heights.cumsum(1).T, heights.T, names, strict=False
    ):
        style: dict[str, Any] = {**fill, "linewidth": 0, "antialiased": False}
        handles.append(ax.stairs(top, edges - 0.5, baseline=top - height, fill=True, **style))
    across = ax.get_xaxis_transform()
    if len(order) <= _MOST_SEPARATED:
        ax.vlines(edges - 0.5, 0, 1, "white", transform=across)
    if len(places := np.flatnonzero(marked[order])):
        handles += ax.plot(
            places, np.full(len(places), 1.02), "k|", transform=across, clip_on=False
        )
        names.append("unexplained")
    if names:
        side_legend(ax, handles[::-1], names[::-1])
    name = (samples and samples.name) or "sample"
    if len(order) <= room_for_ticks(ax.xaxis):
        label_ticks(ax.xaxis, samples.labels[order] if samples else order)
    else:  # a few names among sorted samples would say nothing of the others
        last = f"; the last {empty} empty" if (empty := (~layers.any(1)).sum()) else ""
        name = f"{name} ({len(order)}, sorted by their largest component{last})"
        ax.set_xticks([])
    ax.set_xlabel(name, **AS_TEXT)
    ax.set_xlim(-0.5, len(order) - 0.5)
    ax.set(ylabel="share" if relative else "amount", ylim=(0, 1 if relative else None))
    return ax
