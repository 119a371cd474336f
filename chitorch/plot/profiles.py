"""Drawing PARAFAC2's profiles against the row labels of its slices."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from chitorch.api.labels import Labelled, is_default, row_order, slice_axis
from chitorch.drawing.columns import draw_lines
from chitorch.drawing.coordinates import Coordinates
from chitorch.result import Axis, Result
from chitorch.result.file import to_numpy

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def slice_coordinates(result: Result, slices: Any) -> list[Coordinates]:
    """Return the places of each slice's rows, from the argument `slices` of `plot.factors`."""
    heights = [len(own) for own in result.profiles or ()]
    numbered = [Coordinates("row of the slice", None, np.arange(n)) for n in heights]
    if slices is None:
        return numbered
    if not heights:
        raise ValueError("slices is only for a result of parafac2")
    if isinstance(slices, str | Mapping) or not np.iterable(slices) or hasattr(slices, "columns"):
        raise TypeError(
            f"slices must be a list of the slices or their coordinates, not {type(slices).__name__}"
        )
    if all(np.ndim(part) == 0 for part in slices):
        slices = [slices] * len(heights)
    if len(parts := list(slices)) != len(heights):
        raise ValueError(f"slices has {len(parts)} items, but the result has {len(heights)} slices")
    axes, order = list(map(_rows_of, parts)), None
    if result.axes:
        order = row_order("slices", slice_axis(parts), result.axes[0], "the result")
    places = range(len(axes)) if order is None else order
    for place, height in zip(places, heights, strict=True):
        if (n := len(axes[place].labels)) != height:
            raise ValueError(f"slices[{place}] has {n} rows, but was fitted with {height}")
    if all(is_default(axis) and not axis.name for axis in axes):
        return numbered
    if not (found := Coordinates.on_one_scale([axes[place] for place in places])):
        raise ValueError("slices must have row labels that are all numbers, dates or durations")
    return found


def draw_profiles(ax: "Axes", result: Result, along: list[Coordinates], rows: bool) -> list[Any]:
    """Draw the profiles of all slices, and return what stands for each component."""
    handles = draw_lines(ax, list(zip(along, map(to_numpy, result.profiles), strict=True)), rows)
    min(along, key=lambda own: own.places.min()).label(ax)  # so that no log axis hides a 0
    ax.set_title(f"profiles in {len(along)} slices")
    return handles


def _rows_of(part: Any) -> Axis:
    """Return a matrix's row labels, or a vector's values as labels."""
    if np.ndim(part) == 1:
        name = getattr(part, "name", None)
        return Axis(None if name is None else str(name), np.asarray(part))
    if not np.ndim(part):
        raise TypeError(f"slices must hold matrices or vectors, not {type(part).__name__}")
    axes = Labelled.of("slices", part).axes
    return axes[0] if axes else Axis(None, np.arange(np.shape(part)[0]))
