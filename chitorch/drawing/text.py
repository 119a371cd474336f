"""The user's labels as plain text, in ticks and legends."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from os.path import commonprefix
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from chitorch.drawing.axes import pyplot, size_in_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For the user's labels, in which `$x$` is not mathematics."""

_HEAD, _TAIL = 11, 10  # the characters that a long label keeps
_LINE, _LETTER = 10.0, 7.0  # the points that a tick's label needs across its text, and along it
_MOST_SAMPLED = 16  # ticks, where not every row can have one
_LEGEND_ROWS = 12


def texts_of(labels: Iterable[object]) -> list[str]:
    """Return labels as short texts. Long ones lose their middle, but for what tells them apart."""
    texts = list(map(_whole_text, labels))
    alike = defaultdict(list)
    for text in dict.fromkeys(texts):
        if len(text) > _HEAD + 1 + _TAIL:
            alike[text[:_HEAD], text[-_TAIL:]].append(text)
    short = {}
    for (head, tail), group in alike.items():
        parts = differing_parts([text[_HEAD:-_TAIL] for text in group]) if group[1:] else [""]
        for text, part in zip(group, texts_of(parts), strict=True):
            short[text] = min(text, f"{head}…{part}{'…' * bool(part)}{tail}", key=len)
    return [short.get(text, text) for text in texts]


def some_texts(labels: NDArray[Any], places: NDArray[np.intp]) -> list[str]:
    """Return the `texts_of` the labels at these places, which tell them from all the others."""
    texts = texts_of(labels[places])
    if any("…" in text for text in texts):
        every = texts_of(labels)
        return [every[place] for place in places]
    return texts


def differing_parts(texts: Sequence[str]) -> list[str]:
    """Return the texts without their common start and end, but for a few letters of a cut word."""
    start = _common_start(texts)
    end = _common_start([text[start:][::-1] for text in texts])
    return [text[start : len(text) - end] for text in texts]


def _common_start(texts: Sequence[str]) -> int:
    common = commonprefix(list(texts))  # noqa: RUF071 (these are no paths)
    return len(re.sub(r"[^\W_]{1,4}\Z", "", common))


def _whole_text(label: object) -> str:
    """Return a label as text, without trailing zeros or brackets."""
    match label:
        case tuple():
            return ", ".join(map(_whole_text, label))
        case np.datetime64():
            return str(np.datetime_as_string(label, unit="auto"))
        case np.timedelta64() if label == label.astype("m8[us]"):
            return str(label.astype("m8[us]").item())
        case float() | np.floating():
            return f"{label:.15g}" if float(label).is_integer() else f"{label:.6g}"
    return str(label)


def integer_ticks(*axes: "Axis") -> None:
    """Put ticks at whole numbers only."""
    for axis in axes:
        whole = pyplot().MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
        axis.set_major_locator(whole)


def room_for_ticks(axis: "Axis") -> int:
    """Return how many labels fit side by side along an axis."""
    return max(2, int(size_in_points(axis.axes)[axis is axis.axes.yaxis] / _LINE))


def label_ticks(axis: "Axis", labels: NDArray[Any] | None) -> None:
    """Put as many `labels` at 0, 1, 2, … as fit, or whole numbers if there are no labels."""
    if labels is None:
        return integer_ticks(axis)
    room = room_for_ticks(axis)
    step = 1 if len(labels) <= room else math.ceil(len(labels) / min(room, _MOST_SAMPLED))
    places = np.arange(0, len(labels), step)
    texts = some_texts(labels, places)
    crowded = (max(map(len, texts)) + 0.5) * len(texts) * _LETTER > room * _LINE
    rotation = 90 * (crowded and axis is axis.axes.xaxis)
    size: dict[str, Any] = {"fontsize": "small"} if rotation or len(texts) > 0.7 * room else {}
    axis.set_ticks(places, texts, rotation=rotation, **size, **AS_TEXT)


def side_legend(
    ax: "Axes", handles: Sequence[Any], names: Sequence[str], title: str | None = None
) -> None:
    """Add a legend to the right of the axes.

    The names are filled in afterwards, since matplotlib drops those that start with _.
    """
    legend = ax.legend(
        handles,
        ["name"] * len(names),
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=math.ceil(len(names) / _LEGEND_ROWS),
        frameon=False,
        handlelength=1.5,
        labelspacing=0.3,
        columnspacing=1,
        borderpad=0,
    )
    legend.get_title().set(**AS_TEXT)
    for entry, name in zip(legend.get_texts(), names, strict=True):
        entry.set(text=name, **AS_TEXT)
