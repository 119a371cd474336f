"""Writing the labels of an `Axis` to a file and reading them back exactly, without pickle.

A value is written as JSON: text, numbers and None as themselves, and anything else as
`[kind, *parts]`. Reading calls the function that a table here gives for the kind, and no other.
"""

import contextlib
import datetime as dt
import re
from collections.abc import Callable, Hashable, Iterable
from decimal import Decimal
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from chitorch.extras import is_instance, require
from chitorch.result.archive import Arrays
from chitorch.result.labels import Axis

if TYPE_CHECKING:
    from pandas import Index

Node: TypeAlias = "list[Any] | str | float | None"

_SPARE_LABELS = 2**24  # beyond a file's arrays: an index may keep levels that it does not use


class AxisEncoder:
    """A writer of axes as JSON, which adds their numeric arrays to `arrays`.

    Attributes:
        unsupported: the names of the classes whose values could only be written as text.
    """

    def __init__(self, arrays: Arrays) -> None:
        self.arrays = arrays
        self.unsupported: set[str] = set()

    def axis(self, axis: Axis) -> Node:
        """Return the JSON form of an axis's labels."""
        return self._value(np.asarray(axis.labels) if axis._index is None else axis._index)

    def _value(self, value: Any) -> Node:
        if value is None or type(value) in (str, int, float, bool):
            return value
        if isinstance(value, np.ndarray) and value.dtype.kind not in "OT":
            self.arrays[key := f"labels/{len(self.arrays)}"] = value
            return ["array", key]
        if parts := _pandas_parts(value) or _plain_parts(value):
            return [parts[0], *map(self._value, parts[1:])]
        self.unsupported.add(type(value).__name__)
        return str(value)


def decode_axis(name: str | None, node: Node, arrays: Arrays) -> Axis:
    """Return the axis that `AxisEncoder` wrote.

    Without pandas, its labels are the nearest that NumPy has.
    """
    builders = dict(_PLAIN_BUILDERS)
    room = _SPARE_LABELS + 2 * sum(array.size for array in arrays.values())

    def value(node: Node) -> Any:
        nonlocal room
        if not isinstance(node, list):
            return node
        kind, *parts = node
        room -= _count(kind, parts, arrays)
        if room < 0:
            raise ValueError("it claims far more labels than it has rows")
        if kind == "array":
            return arrays[parts[0]]
        if kind not in builders:
            builders.update(_pandas_builders())
        return builders[kind](*map(value, parts))

    labels = value(node)
    if not any(len(labels) in array.shape for array in arrays.values()):
        raise ValueError(f"it has {len(labels)} labels, but no array of that length")
    if is_instance(labels, "pandas", "Index"):
        return Axis._from_index(labels, name)
    if not isinstance(labels, np.ndarray):
        raise TypeError(f"labels must be an array, not {type(labels).__name__}")
    return Axis(name, labels)


def _count(kind: str, parts: list[Any], arrays: Arrays) -> int:
    """Return how many labels a value stands for, beyond those that its JSON spells out."""
    if kind == "RangeIndex":
        return len(range(*parts[:3]))
    return arrays[parts[0]].size if kind == "array" else 0


def _plain_parts(value: object) -> tuple[Any, ...] | None:
    """Return the kind and parts of a Python or NumPy value, or None for any other."""
    match value:
        case np.ndarray():
            return "objects", *value
        case np.str_():
            return "str", str(value)
        case bytes():
            return "bytes", value.hex()
        case np.number() | np.bool_() | np.datetime64():
            return "scalar", value.dtype.str, value.tobytes()
        case np.busdaycalendar():
            return "calendar", value.weekmask, value.holidays
        case tuple():
            return "tuple", *value
        case list():
            return "list", *value
        case frozenset():
            return "frozenset", *value
        case complex():
            return "complex", value.real, value.imag
        case Decimal():
            return "Decimal", str(value)
        case Fraction():
            return "Fraction", str(value)
        case UUID():
            return "UUID", str(value)
        case dt.datetime():
            return "datetime", value.isoformat(), value.tzinfo, value.fold
        case dt.date():
            return "date", value.isoformat()
        case dt.time():
            return "time", value.replace(tzinfo=None).isoformat(), value.tzinfo, value.fold
        case dt.timedelta():
            return "timedelta", value.days, value.seconds, value.microseconds
        case dt.tzinfo():
            return _zone_parts(value)
    return None


def _zone_parts(zone: dt.tzinfo) -> tuple[Any, ...] | None:
    """Return the kind and parts of a time zone, or None if it has no name or fixed offset."""
    if is_instance(zone, "dateutil.tz", "tzfile"):
        kind, key = "dateutil", getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]
    elif is_instance(zone, "pytz", "BaseTzInfo"):  # what pandas 2 makes of a zone's name
        kind, key = "pytz", getattr(zone, "zone", None) or ""
    else:
        kind, key = "ZoneInfo", getattr(zone, "key", None) or ""
    with contextlib.suppress(KeyError, ValueError, OSError):
        return kind, ZoneInfo(key).key  # only a name that can be looked up again
    if (offset := zone.utcoffset(None)) is not None:
        return "timezone", offset, zone.tzname(None)
    return None


def _pandas_parts(value: Any) -> tuple[Any, ...] | None:
    """Return the kind and parts of a pandas value, or None for any other."""
    if not (is_instance(value, "pandas", "Index") or type(value).__module__.startswith("pandas")):
        return None
    import pandas as pd

    match value:
        case pd.MultiIndex():
            return "MultiIndex", list(value.levels), list(value.codes), list(value.names)
        case pd.RangeIndex():
            return "RangeIndex", int(value.start), int(value.stop), int(value.step), value.name
        case pd.CategoricalIndex():
            return "CategoricalIndex", value.categories, value.codes, value.ordered, value.name
        case pd.IntervalIndex():
            return "IntervalIndex", value.left, value.right, value.closed, value.name
        case pd.PeriodIndex():
            texts = np.array(value.astype(str), str)
            return "PeriodIndex", texts, value.asi8, str(value.dtype), value.name
        case pd.DatetimeIndex():
            utc = value.asi8.view(f"M8[{value.unit}]")
            return "TimeIndex", utc, value.tz, value.freq, value.name
        case pd.TimedeltaIndex():
            return "TimeIndex", value.to_numpy(), None, value.freq, value.name
        case pd.Index():
            gaps = not isinstance(value.dtype, np.dtype) and value.hasnans
            values = np.array(value.astype(object) if gaps else value)
            storage = f"[{value.dtype.storage}]" if value.dtype.name == "string" else ""
            return "Index", values, f"{value.dtype}{storage}", value.name
        case pd.Timestamp():
            return "Timestamp", value.asm8, value.tz
        case pd.Timedelta():
            return "Timedelta", value.asm8
        case pd.Period():
            return "Period", str(value), value.ordinal, value.freqstr
        case pd.Interval():
            return "Interval", value.left, value.right, value.closed
        case pd.offsets.BaseOffset():
            return "offset", type(value).__name__, value.n, value.normalize, *value.kwds.items()
    return ("NA",) if value is pd.NA else ("NaT",) if value is pd.NaT else None


def _objects(values: Iterable[object]) -> NDArray[np.object_]:
    return np.fromiter(values, object)  # np.array would unpack tuples


def _datetime(text: str, zone: dt.tzinfo | str | None, fold: int) -> dt.datetime:
    time = dt.datetime.fromisoformat(text)
    if not isinstance(zone, dt.tzinfo):
        return time.replace(fold=fold)
    local = time.replace(tzinfo=zone, fold=fold)
    return local if local.utcoffset() == time.utcoffset() else time.astimezone(zone)


def _time(text: str, zone: dt.tzinfo | str | None, fold: int) -> dt.time:
    known = zone if isinstance(zone, dt.tzinfo) else None
    return dt.time.fromisoformat(text).replace(tzinfo=known, fold=fold)


def _timezone(offset: dt.timedelta, name: str | None) -> dt.timezone:
    plain = dt.timezone(offset)
    return plain if name is None or name == plain.tzname(None) else dt.timezone(offset, name)


def _zone_of(module: str, function: str, key: str) -> dt.tzinfo | None:
    """Return a library's time zone of this name, or `ZoneInfo`'s if the library is absent."""
    from_name = ZoneInfo(key)  # refuses what is not a zone's name, which dateutil takes as a path
    with contextlib.suppress(ImportError):
        return getattr(require(module, "pandas", "this time zone"), function)(key)
    return from_name


_PLAIN_BUILDERS: dict[str, Callable[..., Any]] = {
    "objects": lambda *values: _objects(values),
    "str": np.str_,
    "bytes": bytes.fromhex,
    "scalar": lambda dtype, data: np.frombuffer(data, dtype)[0],
    "calendar": lambda days, holidays: np.busdaycalendar(days.tolist(), holidays),
    "tuple": lambda *values: values,
    "list": lambda *values: list(values),
    "frozenset": lambda *values: frozenset(values),
    "complex": complex,
    "Decimal": Decimal,
    "Fraction": lambda text: Fraction(*map(int, text.split("/"))),  # "1e999999999" would never end
    "UUID": UUID,
    "datetime": _datetime,
    "date": dt.date.fromisoformat,
    "time": _time,
    "timedelta": dt.timedelta,
    "timezone": _timezone,
    "ZoneInfo": ZoneInfo,
    "dateutil": partial(_zone_of, "dateutil.tz", "gettz"),
    "pytz": partial(_zone_of, "pytz", "timezone"),
}


def _look_up(labels: NDArray[Any], codes: NDArray[np.integer]) -> NDArray[Any]:
    """Return the labels that the codes stand for, with None for −1."""
    return labels[codes] if (codes >= 0).all() else _objects([*labels, None])[codes]


_BUILDERS_WITHOUT_PANDAS: dict[str, Callable[..., Any]] = {
    "MultiIndex": lambda levels, codes, _: _objects(
        zip(*map(_look_up, levels, codes), strict=True)
    ),
    "RangeIndex": lambda start, stop, step, _: np.arange(start, stop, step),
    "CategoricalIndex": lambda categories, codes, *_: _look_up(categories, codes),
    "IntervalIndex": lambda left, right, *_: _objects(zip(left, right, strict=True)),
    "Interval": lambda left, right, _: (left, right),
    "NA": lambda: None,
    "NaT": partial(np.datetime64, "NaT", "s"),
    **dict.fromkeys(
        ["PeriodIndex", "TimeIndex", "Index", "Timestamp", "Timedelta", "Period", "offset"],
        lambda first, *_: first,
    ),
}


def _pandas_builders() -> dict[str, Callable[..., Any]]:
    """Return the function that rebuilds each kind of pandas value from its parts."""
    try:
        import pandas as pd
    except ImportError:
        return _BUILDERS_WITHOUT_PANDAS

    def distinct(labels: "Index", codes: NDArray[np.integer]) -> tuple[NDArray[Any], "Index"]:
        if labels.is_unique:
            return codes, labels
        merged, labels = labels.factorize()  # unsupported labels may have the same text
        return np.append(merged, -1)[codes], labels

    def multi(levels: list["Index"], codes: list[NDArray[Any]], names: list[Hashable]) -> "Index":
        places, labels = zip(*map(distinct, levels, codes), strict=True)
        return pd.MultiIndex(labels, places, names=names)

    def categorical(labels: "Index", codes: NDArray[Any], ordered: bool, name: Hashable) -> "Index":
        return pd.Index(pd.Categorical.from_codes(*distinct(labels, codes), ordered), name=name)

    def zoned(utc: Any, zone: dt.tzinfo | str | None) -> Any:
        if zone is None:
            return utc
        return utc.tz_localize("UTC").tz_convert(zone if isinstance(zone, dt.tzinfo) else "UTC")

    def times(utc: NDArray[Any], zone: dt.tzinfo | None, freq: object, name: Hashable) -> "Index":
        index = zoned(pd.Index(utc, name=name), zone)
        with contextlib.suppress(ValueError, TypeError):  # unsupported, or from another pandas
            index.freq = freq
        return index

    def flat(values: NDArray[Any], dtype: str, name: Hashable) -> "Index":
        if re.match(r"[<>|=]?([SUVa]\d{4}|[\d(])", dtype):
            raise ValueError(f"no index has entries as large as those of {dtype}")
        try:
            return pd.Index(values, dtype=dtype, name=name, tupleize_cols=False)
        except (ImportError, TypeError, NotImplementedError):  # a dtype of a library that is absent
            return pd.Index(values, name=name, tupleize_cols=False)

    def offset(kind: str, n: int, normalize: bool, *options: tuple[str, object]) -> object:
        if kind in pd.offsets.__all__:
            with contextlib.suppress(ValueError, TypeError):
                return getattr(pd.offsets, kind)(n, normalize, **dict(options))
        return None

    return {
        "MultiIndex": multi,
        "RangeIndex": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
        "CategoricalIndex": categorical,
        "IntervalIndex": pd.IntervalIndex.from_arrays,
        "PeriodIndex": lambda _, ordinals, dtype, name: pd.Index(
            pd.arrays.PeriodArray(ordinals, pd.PeriodDtype(dtype)), name=name
        ),
        "TimeIndex": times,
        "Index": flat,
        "Timestamp": lambda utc, zone: zoned(pd.Timestamp(utc), zone),
        "Timedelta": pd.Timedelta,
        "Period": lambda _, ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
        "Interval": pd.Interval,
        "offset": offset,
        "NA": lambda: pd.NA,
        "NaT": lambda: pd.NaT,
    }
