"""Drawing signatures as bars, in six coloured blocks if their channels are substitutions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from chitorch.drawing.axes import (
    Panels,
    given_panels,
    is_lowest,
    new_columns,
    pyplot,
    size_in_points,
)
from chitorch.drawing.colours import BLACK, BLUE, GREEN, PINK, RED, SKY
from chitorch.drawing.coordinates import Coordinates
from chitorch.drawing.substitutions import CHANNELS, TYPES, channel_numbers
from chitorch.drawing.text import AS_TEXT
from chitorch.result import Axis, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLOCKS = SKY, BLACK, RED, "#b3b3b3", GREEN, PINK  # the customary hues, in safe shades
_STRIP = 11  # the height of the blocks' names, in points
_LEAST_PER_CHANNEL = 4.5  # points, for each to have a label
_MOST_BARS = 300  # beyond this, bars are lines, which stay visible and are quick to draw
_THIN = 2  # points for each channel, below which a bar that is snapped to pixels may vanish


def draw_signatures(
    ax: Panels,
    shares: Floats,
    bounds: Floats | None,
    titles: Sequence[str],
    axis: Axis | None,
    mode: int,
) -> NDArray[Any]:
    """Draw each column of `[channels, rank]` shares in a panel of its own, and return the panels.

    `bounds` are the `[2, channels, rank]` ends of the error bars. `axis` labels `mode`.
    """
    n, rank = shares.shape
    if ax is None:
        panels = new_columns(rank, 1 + (rank > 8), 1.15 if rank <= 16 else 0.95)
    else:
        panels = given_panels(ax, rank, "components")
    numbers = channel_numbers(axis.labels) if axis else None
    along = Coordinates.of(axis, n)
    if numbers is not None or not along.is_continuous(shares):
        along = Coordinates.in_turn(axis, n)
    along = replace(along, name=f"mode {mode}: {along.name}" if along.name else f"mode {mode}")
    x = along.places if numbers is None else numbers
    colours = BLUE if numbers is None else [_BLOCKS[number // 16] for number in numbers]
    for s, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        room = size_in_points(panel)[0] / n
        if n > _MOST_BARS or along.measured:
            panel.vlines(x, 0, shares[:, s], colours, linewidth=np.clip(0.6 * room, 0.8, 8))
        else:
            snap = None if room > _THIN else False
            panel.bar(x, shares[:, s], 0.75, color=colours, in_layout=False, snap=snap)
        if bounds is not None:
            panel.vlines(x, *bounds[:, :, s], "0.35", linewidth=0.8)
        panel.set_title(title, loc="left", fontsize="medium", pad=3, **AS_TEXT)
        _percent_axis(panel, shares[:, s], shares[:, s] if bounds is None else bounds[:, :, s])
        lowest = is_lowest(panel, panels)
        if along.measured:
            panel.margins(x=0.01 + 0.5 / n)
            along.label(panel)
            panel.tick_params(labelbottom=lowest)
            panel.xaxis.label.set_visible(lowest)
            continue
        panel.set(xticks=[], xlim=(-0.7, (n if numbers is None else len(CHANNELS)) - 0.3))
        if lowest:
            (along.label if numbers is None else _name_channels)(panel)
        if numbers is not None:
            _name_blocks(panel)
            _mark_absent(panel, np.setdiff1d(np.arange(len(CHANNELS)), numbers), lowest)
    return panels


def _mark_absent(ax: "Axes", absent: NDArray[Any], explained: bool) -> None:
    """Put a cross at each substitution that the fit does not have, lest it be read as 0 %."""
    if not len(absent):
        return
    size = min(4, 0.8 * size_in_points(ax)[0] / len(CHANNELS))
    style: dict[str, Any] = {"markersize": size, "markeredgewidth": 0.8, "label": "not in the fit"}
    ax.plot(absent, np.full(len(absent), 0.07), "kx", transform=ax.get_xaxis_transform(), **style)
    if explained:
        ax.set_xlabel(f"{ax.get_xlabel()}\n× not in the fit".strip(), fontsize="small")


def _percent_axis(ax: "Axes", shares: Floats, bounds: Floats) -> None:
    from matplotlib.ticker import FuncFormatter

    lowest, highest = min(shares.min(), bounds.min(), 0), max(shares.max(), bounds.max(), 0)
    ax.set_ylim(1.05 * lowest, highest + 0.05 * ((highest - lowest) or 1))
    ax.yaxis.set_major_locator(pyplot().MaxNLocator(3, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * y:g}%".replace("-", "−")))
    ax.tick_params(axis="y", labelsize="small")
    ax.spines[["top", "right"]].set_visible(False)


def _name_blocks(ax: "Axes") -> None:
    """Put a strip with the six substitutions' names above the bars."""
    strip = min(0.3, _STRIP / size_in_points(ax)[1])
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, bottom + (top - bottom) / (1 - strip))
    frame = ax.get_xaxis_transform()
    spans = [(16 * block - 0.4, 15.8) for block in range(len(TYPES))]
    ax.broken_barh(spans, (1 - strip, strip), facecolors=_BLOCKS, transform=frame)
    for block, (name, colour) in enumerate(zip(TYPES, _BLOCKS, strict=True)):
        ink = "white" if colour in (BLACK, RED, GREEN) else "black"
        style: dict[str, Any] = {"ha": "center", "va": "center_baseline", "fontsize": "small"}
        ax.text(16 * block + 7.5, 1 - strip / 2, name, color=ink, transform=frame, **style)


def _name_channels(ax: "Axes") -> None:
    """Label each bar with its trinucleotide, or if they do not fit each four with their 5′ base."""
    if (room := size_in_points(ax)[0] / len(CHANNELS)) >= _LEAST_PER_CHANNEL:
        names = [left + kind[0] + right for left, kind, right in CHANNELS]
        ax.set_xticks(range(len(names)), names, rotation=90, family="monospace")
        ax.tick_params(axis="x", length=0, labelsize=min(1.3 * room, 9))
    else:
        ax.set_xticks(np.arange(1.5, len(CHANNELS), 4), [left for left, _, _ in CHANNELS[::4]])
        ax.tick_params(axis="x", length=0, labelsize="small")
        ax.set_xlabel("5′ base, and within it the 3′ base A, C, G, T", fontsize="small")
