"""Where the rows of a mode lie along a plot's x axis: at their labels, or at 0, 1, 2, …"""

import datetime
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from chitorch.api.labels import is_default
from chitorch.drawing.text import AS_TEXT, integer_ticks, label_ticks, texts_of
from chitorch.result import Axis, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHORT = 16
"""A mode of at most so many rows is drawn as bars, unless it is plainly continuous."""

_DRAWABLE_DAYS = np.array(["1000", "9000"], "M8[D]")  # matplotlib's years, less room for margins
_NAME_OF_IDS = re.compile(r"(^|[\W_])(?i:ids?)$|[a-z]I[Dd]$")
_NUMBERS = str.maketrans("iu", "ff")  # the kinds of dtype that mix
_GAP, _VISIBLE = 8, 0.02  # a gap is so many usual steps wide, and this share of the axis
_CLUMPED = 50  # whole numbers that span this many times their usual steps are taken for IDs
_DECADES, _UNEVEN = 3, 4  # a logarithmic axis: its least span, and its widest step over its least


@dataclass(frozen=True)
class Coordinates:
    """The places of a mode's rows.

    Attributes:
        name: the mode's name, or an empty text.
        labels: the rows' labels, or None if they are only numbered.
        places: the x of each row.
        measured: whether the places are the labels' own values, and not the rows' numbers.
        unit: that of the places, if the labels are durations.
    """

    name: str
    labels: NDArray[Any] | None
    places: NDArray[Any]
    measured: bool = False
    unit: str = ""

    @staticmethod
    def in_turn(axis: Axis | None, n: int) -> "Coordinates":
        """Return the places 0, 1, 2, …, whatever the labels are."""
        labels = None if axis is None or is_default(axis) else axis.labels
        return Coordinates((axis and axis.name) or "", labels, np.arange(n))

    @staticmethod
    def of(axis: Axis | None, n: int) -> "Coordinates":
        """Return the labels as places if they measure something, and else 0, 1, 2, …"""
        plain = Coordinates.in_turn(axis, n)
        if plain.labels is None or n < 2 or _NAME_OF_IDS.search(plain.name):
            return plain
        values, unit = _with_unit(_parsed(plain.labels))
        measured = Coordinates(plain.name, plain.labels, values, True, unit)
        return measured if _measure(values) else plain

    @staticmethod
    def on_one_scale(axes: Sequence[Axis]) -> list["Coordinates"] | None:
        """Return each one's labels as places in one unit, or None unless all are such values."""
        if len({axis.labels.dtype.kind.translate(_NUMBERS) for axis in axes}) > 1:
            return None
        values, unit = _with_unit(_parsed(np.concatenate([axis.labels for axis in axes])))
        if values.dtype.kind not in "Miuf" or not np.isfinite(values).all():
            return None
        name = next((axis.name for axis in axes if axis.name), "")
        parts = np.split(values, np.cumsum([len(axis.labels) for axis in axes[:-1]], dtype=int))
        return [Coordinates(name, places, places, True, unit) for places in parts]

    @property
    def logarithmic(self) -> bool:
        """Whether the places grow by about equal ratios over several decades, as doses do."""
        return self.measured and _is_geometric(self.places)

    def is_continuous(self, columns: Floats) -> bool:
        """Return whether `[n, k]` values are samples of curves, and not of separate things.

        Whole numbers may only count the rows, so then the values must be smooth too.
        """
        if self.logarithmic or (self.measured and not _are_whole(self.places)):
            return True
        steps = np.unique(np.diff(np.sort(self.places)))
        if len(steps) == 1 and steps[0] > 1 and len(columns) > 4:
            return True
        if len(columns) <= SHORT or (self.labels is not None and not self.measured):
            return False
        ordered = np.nan_to_num(columns[np.argsort(self.places)], posinf=0)
        ordered = ordered / (np.abs(ordered).max() or 1)
        roughness = np.square(np.diff(ordered, axis=0)).mean()  # twice the variance, for noise
        return bool(steps[-1] > 1 or roughness <= 0.7 * ordered.var(0).mean())

    def curve(self, values: Floats) -> tuple[NDArray[Any], Floats]:
        """Return the places and the values in order, with NaN in each wide gap between places."""
        order = np.arange(len(values)) if _is_monotone(self.places) else np.argsort(self.places)
        places = self.places[order]
        steps = np.abs(np.diff(places.astype(float)))
        if len(steps) < 3 or self.logarithmic:
            return places, values[order]
        beside = np.maximum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
        usual = np.maximum(beside / 2, np.median(steps))
        gaps = 1 + np.flatnonzero((steps > _GAP * usual) & (steps > _VISIBLE * steps.sum()))
        return np.insert(places, gaps, places[gaps]), np.insert(values[order], gaps, np.nan, 0)

    def without_lone_zeros(self, columns: Floats) -> Floats:
        """Return `[n, k]` curves with NaN in each row of zeros that has two others on each side.

        A row of X that is all missing gets such zeros, and a curve seldom drops to 0 for one row.
        """
        order = np.argsort(self.places, kind="stable")
        zero = np.asarray(~columns[order].any(1))
        near = zero[:-4] | zero[1:-3] | zero[3:-1] | zero[4:]
        columns = columns.copy()
        columns[order[2:-2][zero[2:-2] & ~near]] = np.nan
        return columns

    def label(self, ax: "Axes", named: bool = True) -> None:
        """Give the x axis its scale, its ticks, its direction, its unit and, if `named`, a name."""
        name = self.name if named else ""
        if text := f"{name or 'time'} ({self.unit})" if self.unit and named else name or self.unit:
            ax.set_xlabel(text, **AS_TEXT)
        if not self.measured:
            return label_ticks(ax.xaxis, self.labels)
        if self.places.dtype.kind == "M":
            from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

            ax.xaxis.set_major_locator(dates := AutoDateLocator(minticks=3, maxticks=7))
            ax.xaxis.set_major_formatter(ConciseDateFormatter(dates))
        elif self.logarithmic:
            ax.set_xscale("log")
        elif _are_whole(self.places):
            integer_ticks(ax.xaxis)
        if _is_monotone(self.places) and self.places[0] > self.places[-1]:
            ax.xaxis.set_inverted(True)


def room_below(axes: Iterable[Axis | None]) -> float:
    """Return the inches that a new figure should add for upright labels of these modes."""
    modes = (Coordinates.of(axis, len(axis.labels)) for axis in axes if axis)
    names = [mode.labels[:SHORT] for mode in modes if mode.labels is not None and not mode.measured]
    return 0.06 * max((len(text) for own in names for text in texts_of(own)), default=0)


def _parsed(labels: NDArray[Any]) -> NDArray[Any]:
    """Return labels as numbers or dates if they stand for such, and else as they are.

    Numbers as text count in a long mode, since the header of a CSV file is read as text.
    """
    if labels.dtype.kind not in "OUT":
        return labels
    with suppress(TypeError, ValueError, AttributeError, OverflowError):
        if hasattr(labels[0], "to_timestamp"):  # pandas' periods
            labels = np.array([label.to_timestamp() for label in labels], object)
        if isinstance(labels[0], datetime.date):
            if isinstance(labels[0], datetime.datetime) and labels[0].tzinfo:
                zone = datetime.timezone(labels[0].utcoffset() or datetime.timedelta())
                labels = np.array([t.astimezone(zone).replace(tzinfo=None) for t in labels])
            return labels.astype("M8[us]")
        texts = [label for label in labels if isinstance(label, str)]
        if not texts or (len(labels) > SHORT and not any(re.match(r"0\d|.*_", t) for t in texts)):
            return labels.astype(float)
    return labels


def _with_unit(values: NDArray[Any]) -> tuple[NDArray[Any], str]:
    """Return durations as numbers in a unit that suits them, and that unit. Others have none."""
    if values.dtype.kind != "m" or np.datetime_data(values.dtype)[0] in ("Y", "M"):
        return values, ""  # months and years have no length in seconds
    seconds = values / np.timedelta64(1, "s")
    for unit, length in {"days": 86400, "h": 3600, "min": 60}.items():
        if np.abs(seconds).max() >= 3 * length:
            return seconds / length, unit
    return seconds, "s"


def _measure(values: NDArray[Any]) -> bool:
    """Return whether values are coordinates: distinct dates, or numbers that are no IDs."""
    if values.dtype.kind not in "Miuf" or len(np.unique(values)) < len(values):
        return False
    if values.dtype.kind == "M":
        days, (first, last) = values.astype("M8[D]"), _DRAWABLE_DAYS
        return bool(((first <= days) & (days <= last)).all())
    if not (np.abs(values := values.astype(float)) < 2.0**53).all():
        return False
    if not _are_whole(values):
        return True
    steps = np.diff(np.sort(values))
    if not _is_monotone(values):
        return bool(steps.min() == steps.max() > 1)
    return bool(steps.mean() < _CLUMPED * np.median(steps)) or _is_geometric(values)


def _is_geometric(values: NDArray[Any]) -> bool:
    if values.dtype.kind == "M" or len(values) < 4 or values.min() <= 0:
        return False
    steps = np.diff(np.log10(np.sort(values).astype(float)))
    return bool(steps.sum() > _DECADES - 1e-6 and steps.max() <= _UNEVEN * steps.min())


def _are_whole(values: NDArray[Any]) -> bool:
    return values.dtype.kind != "M" and not (values % 1).any()


def _is_monotone(values: NDArray[Any]) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())
