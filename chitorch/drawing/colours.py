"""The colours of all plots, which stay distinct to colour-blind readers."""

from typing import Any

import numpy as np

from chitorch.drawing.axes import pyplot
from chitorch.result import Floats

# From the scheme of Okabe and Ito (2008).
BLUE, RED, GREEN, PINK = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
ORANGE, SKY, BLACK, GREY = "#e69f00", "#56b4e9", "#000000", "#777777"

MUTED = (
    "#332288",
    "#88ccee",
    "#cc6677",
    "#ddcc77",
    "#117733",
    "#aa4499",
    "#44aa99",
    "#882255",
    "#999933",
)
"""Paul Tol's "muted" scheme, for areas that touch."""


def component_colours() -> list[Any]:
    """Return the colours that components take in turn: the user's own cycle, if one is set."""
    own, default = (p["axes.prop_cycle"] for p in (pyplot().rcParams, pyplot().rcParamsDefault))
    chosen = own.by_key().get("color") if own != default else None
    return chosen or [BLUE, ORANGE, GREEN, PINK, SKY, BLACK, RED, GREY]


def colour_scale(values: Floats) -> dict[str, Any]:
    """Return a colour map and its limits, which are symmetric if any value is negative."""
    top = np.nanmax(np.abs(values)) or 1
    signed = np.nanmin(values) < 0
    return {"cmap": "RdBu_r" if signed else "viridis", "vmin": -top * signed, "vmax": top}
