"""Plots of a fitted model: its factors, and the clusters that its runs agree on."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from chitorch.analysis import agreement
from chitorch.analysis.host_factors import factors_of, split_weights
from chitorch.api.factors import named_mode
from chitorch.checks import mapping, one_of, whole_number
from chitorch.drawing.axes import WIDTH, Panels, axes_or_new, given_panels, new_grid
from chitorch.drawing.columns import draw_bars, draw_lines
from chitorch.drawing.coordinates import SHORT, Coordinates, room_below
from chitorch.drawing.maps import colour_bar, draw_heat_map, draw_images
from chitorch.drawing.text import AS_TEXT, label_ticks, side_legend, texts_of
from chitorch.plot.arguments import check_result
from chitorch.plot.profiles import draw_profiles, slice_coordinates
from chitorch.result import Axis, Matrix, Result, Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Kind: TypeAlias = Literal["auto", "line", "bar", "rows", "image"]

_MOST_OVERLAID = 6  # components
_MOST_JAGGED = 100  # rows, beyond which jagged lines hide one another


def factors(
    result: Result,
    ax: Panels = None,
    *,
    modes: Sequence[int | str] | None = None,
    kind: Kind | Sequence[Kind] = "auto",
    image_shape: Mapping[Any, tuple[int, int]] | None = None,
    slices: Any = None,
) -> NDArray[Any]:
    """Plot the factors, one mode to a panel, with columns of unit norm and X's labels.

    Labels that are numbers or dates are the coordinates of lines, also if they descend or are
    unevenly spaced. Whole numbers that look like IDs are only names. A curve breaks at a lone row
    that is zero in every component, which is what a missing row of X gets.

    Args:
        result: the result of a factorization. Mode 1 of `parafac2` shows each component's
            profiles in all slices, over one another.
        ax: one axes for each mode that is drawn; new ones if `None`.
        modes: the numbers or names of the modes to draw; all by default.
        kind: one kind for all modes, or one for each. `"line"` and `"bar"` draw all components on
            one scale. `"rows"` gives each a row of its own, scaled to its maximum. `"image"` is a
            heat map. `"auto"` is bars for a short mode, lines for a long or continuous one, and
            rows where those would be a tangle, as above rank 6.
        image_shape: `{mode: (height, width)}` for modes whose rows are pixels. Each of their
            components is drawn as a map, under its name.
        slices: for `parafac2`, the slices that were fitted. Their row labels, which a result does
            not keep, are then the profiles' coordinates. A vector of coordinates for each slice,
            or one for all, does as well.

    Returns:
        The axes, as an array with one for each mode that is drawn.

    See Also:
        `signatures` and `Bootstrap.plot`: a panel for each component, with its intervals.

    Examples:
        >>> import chitorch, numpy
        >>> from matplotlib.figure import Figure
        >>> X = numpy.kron(numpy.eye(2), numpy.ones((4, 3))) + 0.1 * numpy.eye(8, 6)
        >>> result = chitorch.nmf(X, 2, n_init=4, discard="none", random_state=0)
        >>> [ax.get_title() for ax in chitorch.plot.factors(result, Figure().subplots(2))]
        ['mode 0', 'mode 1']
    """
    if not (isinstance(result, Run) and modes is not None):  # a run does not know its model
        check_result(result, factorization=True)
    along_slices = slice_coordinates(result, slices)
    matrices = split_weights(factors_of("result", result))[1]
    order, rank = len(matrices), matrices[0].shape[1]
    axes = result.axes or [None] * order
    if modes is None:
        modes = range(1 if result.model == "symnmf" else order)
    if isinstance(modes, str) or not np.iterable(modes):
        raise TypeError(f"modes must be a list of modes, such as [{modes!r}]")
    if not (drawn := [named_mode(mode, axes, order, "modes") for mode in modes]):
        raise ValueError("modes is empty")
    shapes = _checked_shapes(image_shape or {}, axes, matrices)
    kinds = _checked_kinds(kind, len(drawn))
    for place, mode in enumerate(drawn):
        if mode == 1 and result.profiles:
            if mode in shapes or kinds[place] in ("bar", "image"):
                raise ValueError("mode 1 of parafac2 is drawn as lines, and takes no other kind")
            kinds[place] = "line" if kinds[place] == "line" else "rows"
        elif mode in shapes:
            kinds[place] = "maps"
        elif kinds[place] == "auto":
            kinds[place] = _best_kind(matrices[mode], axes[mode])
    if ax is None:
        ax = _new_panels(kinds, rank, room_below([axes[mode] for mode in drawn]))
    panels = given_panels(ax, len(drawn), "modes drawn")

    components = result.components or Axis(None, np.arange(rank))
    names, heading = texts_of(components.labels), components.name or "component"
    legend = None
    for panel, mode, own in zip(panels, drawn, kinds, strict=True):
        axis, handles = axes[mode], []
        panel.set_title((axis and axis.name) or f"mode {mode}", **AS_TEXT)
        if mode == 1 and result.profiles:
            handles = draw_profiles(panel, result, along_slices, own == "rows")
        elif own == "maps":
            draw_images(panel, matrices[mode], shapes[mode], names)
        else:
            handles = _draw_factor(panel, matrices[mode], axis, own)
        if own in ("rows", "image"):
            label_ticks(panel.yaxis, components.labels)
            panel.set_ylabel(heading, **AS_TEXT)
        elif handles:
            legend = panel, handles
    if legend:
        side_legend(*legend, names, heading)
    return panels


def consensus(result: Result, ax: "Axes | None" = None, *, mode: int = 0) -> "Axes":
    """Plot how often the runs put two rows in one cluster, ordered so that clusters are blocks.

    Args:
        result: the result of a factorization, best with `discard="none"`.
        ax: the axes to draw on; new ones if `None`.
        mode: the mode whose rows are clustered.

    Returns:
        The axes.

    See Also:
        `chitorch.consensus`: the matrix itself, and how it is defined.

    References:
        Brunet, Tamayo, Golub and Mesirov (2004). Metagenes and molecular pattern discovery
        using matrix factorization. PNAS 101(12).

    Examples:
        >>> import chitorch, numpy
        >>> from matplotlib.figure import Figure
        >>> X = numpy.kron(numpy.eye(2), numpy.ones((4, 3))) + 0.1 * numpy.eye(8, 6)
        >>> result = chitorch.nmf(X, 2, n_init=4, discard="none", random_state=0)
        >>> chitorch.plot.consensus(result, Figure().subplots()).get_title()
        'cophenetic correlation 1.000'
    """
    from scipy.cluster.hierarchy import leaves_list

    check_result(result, factorization=True)
    matrix, cophenetic = agreement.consensus(result, mode)
    order = leaves_list(agreement.average_linkage(matrix)) if len(matrix) > 1 else [0]
    ax = axes_or_new(ax, (5.5, 4.5))
    image = ax.imshow(matrix[np.ix_(order, order)], vmin=0, vmax=1, cmap="Blues")
    colour_bar(ax, image, "runs that agree")
    labels = (result.axes[mode].labels if result.axes else np.arange(len(matrix)))[order]
    label_ticks(ax.xaxis, labels)
    label_ticks(ax.yaxis, labels)
    if result.axes and (name := result.axes[mode].name):
        ax.set_xlabel(name, **AS_TEXT)
    ax.set_title(f"cophenetic correlation {cophenetic:.3f}")
    return ax


def _checked_kinds(kind: Any, count: int) -> list[str]:
    given = list(kind) if np.iterable(kind) and not isinstance(kind, str) else [kind] * count
    if len(given) != count:
        raise ValueError(f"kind must be one name, or one for each of the {count} modes")
    return [one_of(*get_args(Kind))("kind", name) for name in given]


def _checked_shapes(
    given: object, axes: Sequence[Axis | None], matrices: list[Matrix]
) -> dict[int, Any]:
    shapes: dict[int, Any] = {}
    for key, shape in mapping("image_shape", given).items():
        mode = named_mode(key, axes, len(axes), "image_shape")
        sides = tuple(whole_number("image_shape", n) for n in np.ravel(np.array(shape)).tolist())
        if len(sides) != 2 or math.prod(sides) != len(matrices[mode]):
            raise ValueError(
                f"image_shape {shape} does not hold mode {mode}'s {len(matrices[mode])} rows"
            )
        shapes[mode] = sides
    return shapes


def _best_kind(factor: Matrix, axis: Axis | None) -> str:
    n, rank = factor.shape
    if rank > _MOST_OVERLAID:
        return "rows"
    if (along := Coordinates.of(axis, n)).is_continuous(factor):
        return "line"
    if n <= SHORT:
        return "bar"
    named = along.labels is not None and not along.measured
    return "rows" if rank > 1 and (named or n > _MOST_JAGGED) else "line"


def _new_panels(kinds: list[str], rank: int, below: float) -> NDArray[Any]:
    """Return a panel for each of these kinds, in a figure that is high enough for the rank."""
    count = len(kinds)
    across = 2 if count == 4 else min(count, 3)
    height = max(3.0, 1.3 + 0.24 * rank) if {"rows", "image"} & {*kinds} else 3.0
    if "maps" in kinds:
        height = max(height, 1 + 0.8 * math.sqrt(rank * count))
    height += below
    width = WIDTH + across - 2 if count > 1 or "maps" in kinds else 6.4
    ratios = [1.7 if kind == "maps" else 1 for kind in kinds] if count == across else None
    return new_grid(count, across, (width, height * math.ceil(count / across)), width_ratios=ratios)


def _draw_factor(ax: "Axes", factor: Matrix, axis: Axis | None, kind: str) -> list[Any]:
    """Draw one factor as lines, bars or a heat map, and return what stands for each component."""
    n, rows, handles = len(factor), kind == "rows", []
    along = Coordinates.of(axis, n)
    if kind == "line" or (rows and (n > SHORT or along.is_continuous(factor))):
        handles = draw_lines(ax, [(along, factor)], rows)
    else:
        along = Coordinates.in_turn(axis, n)
        if kind == "image":
            draw_heat_map(ax, factor)
        else:
            handles = draw_bars(ax, factor, rows)
    along.label(ax, named=False)  # the title has the name
    return handles
