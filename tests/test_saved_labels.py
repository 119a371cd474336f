"""Labels reach `labelled_factors`, the plots and a saved file as what they were."""

import contextlib
import dataclasses
import datetime as dt
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import chitorch
from chitorch import Axis

X = np.random.default_rng(0).random((4, 3))
PARIS = ZoneInfo("Europe/Paris")
DAYS = pd.date_range("2020-10-23", periods=4, name="day")


def objects(*values):
    return pd.Index(np.fromiter(values, object), dtype=object, tupleize_cols=False)


def dates(**options):
    return pd.date_range("2020-10-23", periods=4, **options)


NUMBERS = ["int8", "int64", "uint16", "uint64", "float32", "float64", "bool", "complex128"]
FLAT = {
    "range": pd.RangeIndex(9, 1, -2, name=7),
    **{t: pd.Index(np.array([0, 1, 5, 3], t), name=("a", 1)) for t in [*NUMBERS, "object"]},
    **{t: pd.Index([0, 1, None, 1], dtype=t) for t in ["Int8", "Float32", "Float64", "boolean"]},
    "whole Int64": pd.Index(range(4), dtype="Int64", name=DAYS[0]),
    "large UInt64": pd.Index(pd.array([2**64 - 1, 2**64 - 2, None, 0], dtype="UInt64")),
    "infinite": pd.Index([-np.inf, 0, 1, np.inf]),
    **{t: pd.Index(["$^$", "b ", None, ""], dtype=t) for t in ["str", "string"]},
    "object text": objects("a", "1", "nan", "é"),
    "missing": objects(None, np.nan, pd.NA, pd.NaT),
    "mixed": objects(b"\xff\0", (1, ("a", None)), Decimal("1.10"), 10**30),
    "rare": objects(Fraction(1, 3), UUID(int=5), frozenset([1]), 2j),
    "tuples": objects((1, 2), (3, 4), (5, 6), (7, 8)),
    "numpy": objects(
        np.float32(0.1), np.str_(""), np.datetime64("2020-01"), np.timedelta64(3, "h")
    ),
    "datetime": objects(
        dt.date(1, 2, 3),
        dt.time(4, 5, tzinfo=dt.UTC),
        dt.datetime(2020, 10, 25, 2, 30, fold=1, tzinfo=PARIS),
        dt.timedelta(-1, 2, 3),
    ),
    "pandas": objects(
        pd.Timestamp(1, tz=PARIS), pd.Timedelta(1), pd.Period("2020Q1"), pd.Interval(0, 1.5)
    ),
    "days": DAYS,
    "far days": pd.Index(np.array(["0001", "2000", "9000", "9999"], "M8[s]")),
    "NaT": pd.DatetimeIndex(["2020", None, "2019", "2021"], tz="UTC").as_unit("ms"),
    "zoned": dates(tz="Europe/Paris", unit="s"),
    "offset zone": dates(tz=dt.timezone(dt.timedelta(hours=5.5)), freq="90min"),
    "dateutil UTC": dates(tz=dateutil.tz.tzutc()),
    "quarters": dates(freq="2QE-NOV"),
    "weeks": dates(freq="W-TUE")[::-1],
    "months": dates(freq=pd.DateOffset(months=1, days=2)),
    "holidays": dates(freq=pd.offsets.CDay(holidays=["2020-10-26"], weekmask="Mon Tue Fri")),
    "office hours": dates(freq=pd.offsets.BusinessHour(start="08:00")),
    "durations": pd.timedelta_range("1h", periods=4, freq="15min", unit="ms"),
    "periods": pd.PeriodIndex(["2020Q1", None, "2021Q3", "2020Q2"], freq="Q-MAR", name="q"),
    "intervals": pd.interval_range(0, 4, closed="both", name="bin"),
    "zoned intervals": pd.IntervalIndex.from_arrays(dates(tz=PARIS), dates(tz=PARIS).shift(1)),
    "ordered": pd.CategoricalIndex(["b", None, "a", "b"], ["z", "b", "a"], ordered=True),
    "bins": pd.CategoricalIndex(pd.cut([1, 5, 2, 9], 3), name=0),
}
with contextlib.suppress(AttributeError):  # pandas 2 cannot use the zones of dateutil 4
    FLAT["dateutil zone"] = dates(tz=dateutil.tz.gettz("Europe/Paris"))
INDEXES = FLAT | {
    "levels": pd.MultiIndex.from_arrays(
        [FLAT[kind] for kind in ["zoned", "ordered", "Int8", "periods", "intervals", "mixed"]],
        names=["t", None, 3, ("a", "b"), "i", "m"],
    ),
    "unused levels": pd.MultiIndex.from_product([["b", "a", "c"], [2, 1]])[:4],
}


def fit(data):
    return chitorch.nmf(data, 2, n_init=1, random_state=0)


def reloaded(result, folder):
    result.save(folder / "r.npz")
    return chitorch.load(folder / "r.npz")


def assert_same(found, index):
    pd.testing.assert_index_equal(found, index, exact=True)
    assert list(map(repr, found)) == list(map(repr, index))
    assert getattr(found, "freq", None) == getattr(index, "freq", None)


@pytest.fixture(scope="module")
def plain():
    return fit(X)


def labelled(result, index):
    return dataclasses.replace(result, axes=(Axis.of(index), Axis("n", np.arange(3))))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", INDEXES)
def test_an_index_comes_back_as_it_was(kind, tmp_path):
    index = INDEXES[kind]
    result = fit(pd.DataFrame(X, index))
    loaded = reloaded(result, tmp_path)
    for each in (result, loaded, reloaded(loaded, tmp_path)):
        pd.testing.assert_index_equal(each.labelled_factors[0].index, index, exact=True)
        if kind != "dateutil UTC":  # which becomes Python's
            assert_same(each.axes[0].index, index)
        assert each.axes[0].name == (None if index.name is None else str(index.name))
        assert each.axes[0].labels.dtype == np.array(index).dtype


def test_xarray_dimensions_keep_their_names_and_levels(tmp_path):
    cube = xr.DataArray(
        X.reshape(2, 2, 3), {"a": ["x", "y"], "b": DAYS[:2].rename("b")}, ["a", "b", "c"]
    )
    loaded = reloaded(fit(stacked := cube.stack(row=["a", "b"]).T), tmp_path)
    assert [axis.name for axis in loaded.axes] == ["row", "c"]
    assert_same(loaded.axes[0].index, stacked.get_index("row"))
    assert_same(loaded.axes[1].index, pd.RangeIndex(3, name="c"))


def test_renaming_an_index_leaves_the_axis_alone():
    axis = Axis.of(index := DAYS.copy())
    index.name = axis.index.name = "other"
    assert axis.index.name == "day"


class Thing:
    def __str__(self):
        return "thing"


class Zone(dt.tzinfo):
    def utcoffset(self, time):
        return time and dt.timedelta(hours=1)


@pytest.mark.parametrize("kind", [pd.Index, pd.CategoricalIndex])
def test_foreign_labels_become_text_with_a_warning(kind, plain, tmp_path):
    with pytest.warns(UserWarning, match="Thing.* text") as caught:
        loaded = reloaded(labelled(plain, kind([Thing(), Thing(), 1, "a"])), tmp_path)
    assert caught[0].filename == __file__
    assert list(loaded.axes[0].index) == ["thing", "thing", 1, "a"]


def test_a_foreign_zone_keeps_the_instant(plain, tmp_path):
    times = objects(*[dt.datetime(2020, 1, day, tzinfo=Zone()) for day in range(1, 5)])
    with pytest.warns(UserWarning, match="Zone"):
        assert list(reloaded(labelled(plain, times), tmp_path).axes[0].labels) == list(times)


@pytest.mark.parametrize(("name", "title"), [(None, "component"), ("$^$", "$^$")])
def test_components_name_the_columns_and_the_legend(name, title, plain, tmp_path):
    names = pd.Index(["_hidden", r"$\oops$"], name=name)
    loaded = reloaded(dataclasses.replace(plain, components=Axis.of(names)), tmp_path)
    for frame in loaded.labelled_factors:
        assert_same(frame.columns, names.rename(title))
    figure = Figure()
    image, bars = chitorch.plot.factors(loaded, figure.subplots(2), kind=["image", "bar"])
    figure.draw_without_rendering()
    assert [text.get_text() for text in bars.get_legend().get_texts()] == list(names)
    assert [text.get_text() for text in image.get_yticklabels()] == list(names)
    assert bars.get_legend().get_title().get_text() == title


@pytest.mark.slow
@pytest.mark.parametrize("kind", INDEXES)
def test_every_index_can_be_drawn(kind, plain):
    figure = Figure()
    result = labelled(plain, INDEXES[kind])
    (ax,) = chitorch.plot.factors(result, figure.subplots(), modes=[0], kind="line")
    figure.draw_without_rendering()
    assert [np.isfinite(line.get_xydata()).sum() for line in ax.lines] == [8, 8]


WITHOUT_PANDAS = """
import sys, pathlib, chitorch
assert "pandas" not in sys.modules
sys.modules["pandas"] = sys.modules["dateutil"] = None
labels = {}
for path in pathlib.Path(sys.argv[1]).iterdir():
    chitorch.load(path).save(path)
    labels[path.name] = chitorch.load(path).axes[0].labels
assert all(each.shape == (4,) for each in labels.values())
assert labels["range"].tolist() == [9, 7, 5, 3]
assert labels["Int8"].tolist() == [0, 1, None, 1]
assert labels["ordered"].tolist() == ["b", None, "a", "b"]
assert labels["unused levels"][1] == ("b", 1)
assert labels["zoned"].dtype == "M8[s]" and str(labels["zoned"][0]) == "2020-10-22T22:00:00"
assert labels["periods"][0] == "2020Q1"
"""


@pytest.mark.slow
def test_load_needs_no_pandas(plain, tmp_path):
    for kind, index in INDEXES.items():
        labelled(plain, index).save(tmp_path / kind)
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_PANDAS, tmp_path], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
