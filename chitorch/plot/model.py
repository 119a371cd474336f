"""Plots of a fitted model: its factors, and the clusters that its runs agree on."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from chitorch.analysis import agreement
from chitorch.analysis.host_factors import factors_of, split_weights
from chitorch.api.factors import mode_number
from chitorch.checks import one_of
from chitorch.drawing.axes import AS_TEXT, axes_or_new, label_ticks, pyplot, text_of
from chitorch.result import Axis, Matrix, Result
from chitorch.result.file import to_numpy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Kind: TypeAlias = Literal["auto", "line", "bar", "image"]

_MOST_BARS = 16
_MOST_LEGEND = 10
_DRAWABLE_DAYS = np.array(["1000", "9000"], "M8[D]")  # matplotlib's years, less room for margins


def factors(
    result: Result,
    ax: "Axes | Sequence[Axes] | NDArray[Any] | None" = None,
    *,
    modes: Sequence[int] | None = None,
    kind: Kind | Sequence[Kind] = "auto",
    image_shape: Mapping[int, tuple[int, int]] | None = None,
) -> NDArray[Any]:
    """Plot the factors, one mode to a panel, with columns of unit norm and X's labels.

    Args:
        result: the result of a factorization. Mode 1 of `parafac2` is drawn as lines, one for
            each slice's profile of each component.
        ax: one axes for each mode that is drawn; new ones if `None`.
        modes: which modes to draw; all by default.
        kind: `"line"`, `"bar"`, `"image"` or `"auto"`, for all modes or for each. `"image"` is a
            heat map of the factor. `"auto"` is bars for a short mode and lines for a long one.
        image_shape: `{mode: (height, width)}` for modes whose rows are pixels. Each of their
            components is drawn as a picture.

    Returns:
        The axes, as an array.

    See Also:
        `Bootstrap.plot`: the components with their intervals.

    Examples:
        >>> import chitorch, numpy
        >>> from matplotlib.figure import Figure
        >>> X = numpy.kron(numpy.eye(2), numpy.ones((4, 3))) + 0.1 * numpy.eye(8, 6)
        >>> result = chitorch.nmf(X, 2, n_init=4, discard="none", random_state=0)
        >>> [ax.get_title() for ax in chitorch.plot.factors(result, Figure().subplots(2))]
        ['mode 0', 'mode 1']
    """
    matrices = split_weights(factors_of("result", result))[1]
    order = len(matrices)
    if modes is None:
        modes = range(1 if result.model == "symnmf" else order)
    modes = [mode_number("modes", mode, order) for mode in modes]
    shapes = {mode_number("image_shape", m, order): s for m, s in (image_shape or {}).items()}
    check = one_of(*get_args(Kind))
    kinds = [check("kind", k) for k in ([kind] * len(modes) if isinstance(kind, str) else kind)]
    if len(kinds) != len(modes):
        raise ValueError(f"kind must be one name, or one for each of the {len(modes)} modes")
    if result.profiles and (
        1 in shapes or dict(zip(modes, kinds, strict=True)).get(1) in ("bar", "image")
    ):
        raise ValueError("mode 1 of parafac2 is drawn as lines, and takes no other kind")
    for mode, shape in shapes.items():
        if len(shape) != 2 or math.prod(shape) != len(matrices[mode]):
            raise ValueError(
                f"image_shape {shape} does not hold mode {mode}'s {len(matrices[mode])} rows"
            )
    if ax is None:
        size = 4 * len(modes), 3.4
        _, ax = pyplot().subplots(1, len(modes), figsize=size, layout="constrained")
    if len(panels := np.asarray(ax).ravel()) != len(modes):
        raise ValueError(f"ax must have one axes for each of the {len(modes)} modes drawn")

    components = result.components
    for panel, mode, name in zip(panels, modes, kinds, strict=True):
        axis = result.axes[mode] if result.axes else None
        if mode == 1 and result.profiles:
            for profiles in result.profiles:
                for component, column in enumerate(to_numpy(profiles).T):
                    panel.plot(column, color=f"C{component}", linewidth=0.8, alpha=0.6)
        elif mode in shapes:
            _draw_images(panel, matrices[mode], shapes[mode])
        else:
            _draw_factor(panel, matrices[mode], axis, components, name)
        panel.set_title((axis and axis.name) or f"mode {mode}", **AS_TEXT)
    labelled = [panel for panel in panels if panel.get_legend_handles_labels()[0]]
    if labelled and matrices[0].shape[1] <= _MOST_LEGEND:
        _legend(labelled[-1], components)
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

    matrix, cophenetic = agreement.consensus(result, mode)
    order = leaves_list(agreement.average_linkage(matrix)) if len(matrix) > 1 else [0]
    ax = axes_or_new(ax)
    image = ax.imshow(matrix[np.ix_(order, order)], vmin=0, vmax=1, cmap="Blues")
    ax.figure.colorbar(image, ax=ax, label="runs that agree")
    labels = (result.axes[mode].labels if result.axes else np.arange(len(matrix)))[order]
    label_ticks(ax.xaxis, labels, rotation=90)
    label_ticks(ax.yaxis, labels)
    ax.set_title(f"cophenetic correlation {cophenetic:.3f}")
    return ax


def _draw_factor(
    ax: "Axes", factor: Matrix, axis: Axis | None, components: Axis | None, kind: str
) -> None:
    """Draw one factor as lines, bars or a heat map."""
    n, rank = factor.shape
    if kind == "auto":
        kind = "bar" if n <= _MOST_BARS else "line"
    continuous = kind == "line" and axis is not None and _increasing(axis.labels)
    places = axis.labels if axis and continuous else np.arange(n)
    if kind == "image":
        ax.imshow(factor.T, aspect="auto", interpolation="nearest", **_colours(factor))
        ax.set_ylabel(_title(components), **AS_TEXT)
        label_ticks(ax.yaxis, components.labels if components else None)
    for component, column in enumerate(factor.T):
        if kind == "line":
            ax.plot(places, column, linewidth=1.2, label=str(component))
        elif kind == "bar":
            offset = 0.8 * ((component + 0.5) / rank - 0.5)
            ax.bar(places + offset, column, 0.8 / rank, label=str(component))
    if not continuous:
        label_ticks(ax.xaxis, axis.labels if axis else None, rotation=90)


def _legend(ax: "Axes", components: Axis | None) -> None:
    """Add a legend of the components.

    Their names replace the numbers afterwards, since matplotlib drops names that start with _.
    """
    legend = ax.legend(title=_title(components), loc="upper left", bbox_to_anchor=(1, 1))
    legend.get_title().set(**AS_TEXT)
    if components is not None:
        names = {str(number): text_of(label) for number, label in enumerate(components.labels)}
        for entry in legend.get_texts():
            if entry.get_text() in names:
                entry.set(text=names[entry.get_text()], **AS_TEXT)


def _title(components: Axis | None) -> str:
    return components.name if components and components.name else "component"


def _draw_images(ax: "Axes", factor: Matrix, shape: tuple[int, int]) -> None:
    """Draw each column as an image of this shape, in a grid, each scaled to its own maximum."""
    rank, (height, width) = factor.shape[1], shape
    across = math.ceil(math.sqrt(rank))
    canvas = np.full((-(-rank // across), height + 1, across, width + 1), np.nan)
    for component, column in enumerate(factor.T):
        row, place = divmod(component, across)
        canvas[row, :-1, place, :-1] = column.reshape(shape) / (np.abs(column).max() or 1)
    picture = canvas.reshape(-1, across * (width + 1))[:-1, :-1]
    ax.imshow(picture, interpolation="nearest", **_colours(picture))
    ax.set_axis_off()


def _colours(values: Matrix) -> dict[str, Any]:
    """Return the colour map and its limits, which are symmetric if any value is negative."""
    top = np.nanmax(np.abs(values)) or 1
    signed = np.nanmin(values) < 0
    return {"cmap": "RdBu_r" if signed else "viridis", "vmin": -top * signed, "vmax": top}


def _increasing(labels: NDArray[Any]) -> bool:
    """Return whether the labels are increasing numbers or dates that can serve as coordinates."""
    if labels.dtype.kind == "M":
        days, (first, last) = labels.astype("M8[D]"), _DRAWABLE_DAYS
        drawable = (first <= days) & (days <= last)
    elif labels.dtype.kind in "iuf":
        labels = labels.astype(float)
        drawable = np.isfinite(labels)
    else:
        return False
    return bool(drawable.all() and (labels[1:] > labels[:-1]).all())
