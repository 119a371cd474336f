"""Pictures of a model: its factors, and the clusters that its runs agree on."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from chitorch.analysis import agreement
from chitorch.analysis.host_factors import factors_of, split_weights
from chitorch.api.factors import mode_number
from chitorch.checks import one_of
from chitorch.plot.axes import AS_TEXT, label_ticks, pyplot, single, text_of, whole_ticks
from chitorch.result import Axis, Matrix, Result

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
    """The factors, one mode to a panel, with unit columns and X's labels.

    Args:
        result: of a factorization.
        ax: one axes for each mode that is drawn; new ones if `None`.
        modes: which modes to draw; all by default.
        kind: `"line"`, `"bar"`, `"image"` or `"auto"`, for all modes or for each. `"image"` is a
            heat map of the factor. `"auto"` is bars for a short mode and lines for a long one.
        image_shape: `{mode: (height, width)}` for modes whose rows are pixels. Each of their
            components is drawn as a picture.

    Returns:
        The axes, as an array.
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
        if mode in shapes:
            _mosaic(panel, matrices[mode], shapes[mode])
        else:
            _profile(panel, matrices[mode], axis, components, name)
        panel.set_title((axis and axis.name) or f"mode {mode}", **AS_TEXT)
    labelled = [panel for panel in panels if panel.get_legend_handles_labels()[0]]
    if labelled and matrices[0].shape[1] <= _MOST_LEGEND:
        _legend(labelled[-1], components)
    return panels


def consensus(result: Result, ax: "Axes | None" = None, *, mode: int = 0) -> "Axes":
    """The consensus matrix, ordered so that the clusters are blocks.

    Args:
        result: of a factorization, best with `discard="none"`.
        ax: the axes to draw on; new ones if `None`.
        mode: whose rows are clustered.

    Returns:
        The axes.
    """
    from scipy.cluster.hierarchy import leaves_list

    matrix, cophenetic = agreement.consensus(result, mode)
    order = leaves_list(agreement.tree_of(matrix)) if len(matrix) > 1 else [0]
    ax = single(ax)
    image = ax.imshow(matrix[np.ix_(order, order)], vmin=0, vmax=1, cmap="Blues")
    ax.figure.colorbar(image, ax=ax, label="runs that agree")
    labels = (result.axes[mode].labels if result.axes else np.arange(len(matrix)))[order]
    label_ticks(ax.xaxis, labels, rotation=90)
    label_ticks(ax.yaxis, labels)
    ax.set_title(f"cophenetic correlation {cophenetic:.3f}")
    return ax


def _profile(
    ax: "Axes", factor: Matrix, axis: Axis | None, components: Axis | None, kind: str
) -> None:
    n, rank = factor.shape
    if kind == "auto":
        kind = "bar" if n <= _MOST_BARS else "line"
    continuous = kind == "line" and axis is not None and _increasing(axis.labels)
    places = axis.labels if axis and continuous else np.arange(n)
    if kind == "image":
        ax.imshow(factor.T, aspect="auto", interpolation="nearest", **_colours(factor))
        ax.set_ylabel(_title(components), **AS_TEXT)
        if components is None:
            whole_ticks(ax.yaxis)
        else:
            label_ticks(ax.yaxis, components.labels)
    for component, column in enumerate(factor.T):
        if kind == "line":
            ax.plot(places, column, linewidth=1.2, label=str(component))
        elif kind == "bar":
            offset = 0.8 * ((component + 0.5) / rank - 0.5)
            ax.bar(places + offset, column, 0.8 / rank, label=str(component))
    if axis is None:
        whole_ticks(ax.xaxis)
    elif not continuous:
        label_ticks(ax.xaxis, axis.labels, rotation=90)


def _legend(ax: "Axes", components: Axis | None) -> None:
    """The names replace the numbers afterwards, since matplotlib drops those that start with _."""
    legend = ax.legend(title=_title(components), loc="upper left", bbox_to_anchor=(1, 1))
    legend.get_title().set(**AS_TEXT)
    if components is not None:
        names = {str(number): text_of(label) for number, label in enumerate(components.labels)}
        for entry in legend.get_texts():
            if entry.get_text() in names:
                entry.set(text=names[entry.get_text()], **AS_TEXT)


def _title(components: Axis | None) -> str:
    return components.name if components and components.name else "component"


def _mosaic(ax: "Axes", factor: Matrix, shape: tuple[int, int]) -> None:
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
    top = np.nanmax(np.abs(values)) or 1
    signed = np.nanmin(values) < 0
    return {"cmap": "RdBu_r" if signed else "viridis", "vmin": -top * signed, "vmax": top}


def _increasing(labels: NDArray[Any]) -> bool:
    """Whether the labels can be places along an axis."""
    if labels.dtype.kind == "M":
        days, (first, last) = labels.astype("M8[D]"), _DRAWABLE_DAYS
        drawable = (first <= days) & (days <= last)
    elif labels.dtype.kind in "iuf":
        labels = labels.astype(float)
        drawable = np.isfinite(labels)
    else:
        return False
    return bool(drawable.all() and (labels[1:] > labels[:-1]).all())
