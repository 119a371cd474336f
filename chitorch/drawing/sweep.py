"""Drawing the errors and the stability of fits against their rank."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from chitorch.drawing.axes import axes_or_new
from chitorch.drawing.colours import BLUE, GREEN, GREY, RED
from chitorch.drawing.text import integer_ticks
from chitorch.result.display import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_sweep(ax: "Axes | None", table: Table, suggested: int, plausible: Sequence[int]) -> "Axes":
    """Draw the columns of `RankSweep.table`, mark the chosen ranks, and return the axes."""
    ax = axes_or_new(ax)
    ax.plot(table["rank"], table["relative_error"], "o-", color=BLUE, label="fit")
    if "held_out_error" in table:
        ax.plot(table["rank"], table["held_out_error"], "s-", color=RED, label="held out")
    ax.axvline(suggested, color="black", linestyle=":", label="suggested")
    if len(plausible) > 1:
        low, *_, high = plausible
        ax.axvspan(low, high, color="black", alpha=0.07, linewidth=0, label="plausible")
    right = ax.twinx()
    right.plot(table["rank"], table["stability"], "d--", color=GREY, label="stability")
    if "least_stable" in table:
        right.plot(table["rank"], table["least_stable"], "v--", c=GREEN, label="least stable")
    right.set(ylabel="stability", ylim=(0, 1.03))
    right.legend(handles=[*ax.lines, *ax.patches, *right.lines], loc="lower left")
    integer_ticks(ax.xaxis)
    ax.set(xlabel="rank", ylabel="relative error", ylim=(0, None))
    return ax
