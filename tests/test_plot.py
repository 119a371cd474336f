from dataclasses import replace
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import planted
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import chitorch
from chitorch import plot

LABELS = ["$x$", r"$\nonsense{$", "<b>", *"abcdef"]
FRAME = pd.DataFrame(planted((30, 9), 6, noise=0.1), columns=pd.Index(LABELS, name="$_$"))


@pytest.fixture(scope="module")
def result():
    return chitorch.nmf(FRAME, 3, random_state=0)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


@pytest.mark.parametrize("function", [plot.race, plot.schedule, plot.minima])
def test_every_start_is_marked(function, result, ax):
    others = chitorch.least_squares(lambda x: torch.sqrt(x - 0.5) - 0.5, 1, random_state=0)
    assert function(result, ax) is ax
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert sum(int(text.split("(")[1][:-1]) for text in legend if "(" in text) == 10
    for axes in (ax, function(others), function(chitorch.nmf(np.ones((2, 2)), 1))):
        axes.figure.canvas.draw()


def test_the_race_draws_out_the_winner(result, ax):
    (winner,) = (line for line in plot.race(result, ax).lines if line.get_label() == "winner")
    np.testing.assert_allclose(
        (winner.get_ydata() + 1) * result.objective, result.runs[result.best_index].history
    )


@pytest.mark.parametrize("kind", ["auto", "line", "bar", "image"])
def test_labels_stay_text(result, kind, ax):
    panels = plot.factors(result, kind=kind)
    for labelled in (panels[1], plot.consensus(result, ax, mode=1)):
        labelled.figure.canvas.draw()  # would fail on the label that is bad mathematics
        assert sorted(label.get_text() for label in labelled.get_xticklabels()) == sorted(LABELS)
    assert panels[1].get_title() == "$_$"


def test_components_as_pictures(result, ax):
    (panel,) = plot.factors(result, ax, modes=[1], image_shape={1: (3, 3)})
    first = result.factors[1][:, 0].reshape(3, 3)
    np.testing.assert_allclose(panel.images[0].get_array()[:3, :3], first / first.max())
    with pytest.raises(ValueError, match="image_shape"):
        plot.factors(result, image_shape={1: (4, 4)})
    with pytest.raises(ValueError, match="one axes for each"):
        plot.factors(result, ax)


def test_sweep(ax):
    sweep = chitorch.sweep_ranks(FRAME, [1, 2], random_state=0)
    np.testing.assert_array_equal(
        sweep.plot(ax).lines[1].get_ydata(), sweep.table["held_out_error"]
    )


def given(result, index, factor=None):
    """The result with these labels and this factor, or three smooth peaks, in mode 0."""
    if factor is None:
        factor = np.exp(-np.square(np.linspace(0, 4, len(index))[:, None] - [1, 2, 3]))
    other = np.ones((9, factor.shape[1]))
    axes = chitorch.Axis.of(pd.Index(index)), result.axes[1]
    return replace(result, factors=[factor, other], axes=axes)


def drawn(result, **options):
    (ax,) = plot.factors(result, Figure().subplots(), modes=[0], **options)
    ax.figure.draw_without_rendering()
    return ax


WAVES = np.geomspace(4000, 400, 40)
DAYS = pd.date_range("2020", periods=40)
SHUFFLE = np.random.default_rng(0).permutation(40)


@pytest.mark.parametrize(
    ("labels", "places"),
    [
        (WAVES, WAVES),
        (WAVES.round().astype(int), WAVES.round()),
        (WAVES.astype(str), WAVES),
        (WAVES[SHUFFLE], WAVES[::-1]),
        (DAYS[::-1], DAYS[::-1]),
        (DAYS.tz_localize("Asia/Tokyo"), DAYS),
        (DAYS.to_period("D"), DAYS),
        (DAYS - DAYS[0], np.arange(40)),
        (SHUFFLE**2, np.arange(40)),
        (pd.Index(np.arange(40) ** 2, name="patient_id"), np.arange(40)),
        (np.r_[100:120, 90_000:90_020], np.arange(40)),
    ],
)
def test_measured_labels_are_coordinates_and_ids_are_not(result, labels, places):
    ax = drawn(given(result, labels))
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), np.asarray(places))
    assert ax.xaxis_inverted() == (places[0] > places[-1])


def test_shuffled_coordinates_keep_their_values(result):
    line = drawn(given(result, WAVES[SHUFFLE], WAVES[SHUFFLE, None])).lines[0]
    np.testing.assert_allclose(line.get_ydata() * np.linalg.norm(WAVES), line.get_xdata())


def test_a_line_does_not_bridge_a_gap(result):
    ax = drawn(given(result, DAYS.delete(slice(10, 25)).rename("day")))
    assert np.flatnonzero(np.isnan(ax.lines[0].get_ydata())).tolist() == [10]
    assert (ax.get_title(), ax.get_xlabel()) == ("day", "")


def test_a_high_rank_gets_rows_that_do_not_touch_in_one_axes_for_each_mode(result):
    factor = np.random.default_rng(0).normal(size=(40, 12)) * (np.arange(12) != 5)
    lines, bars = plot.factors(given(result, WAVES, factor))
    lines.figure.draw_without_rendering()
    spans = [line.get_transform().transform(line.get_xydata())[:, 1] for line in lines.lines]
    assert all(upper.min() > lower.max() for upper, lower in pairwise(spans))
    assert lines.bbox.y0 < spans[-1].min() and spans[0].max() < lines.bbox.y1
    assert lines.get_xlim() == pytest.approx((4000, 400), abs=50)
    np.testing.assert_allclose(
        lines.lines[3].get_ydata() * np.linalg.norm(factor[:, 3]), factor[:, 3]
    )
    assert [text.get_text() for text in bars.get_yticklabels()] == list(map(str, range(12)))
    plt.close("all")


def test_maps_have_names_and_a_colour_bar(result):
    named = replace(given(result, range(40)), components=chitorch.Axis(None, np.array(LABELS[:3])))
    ax = drawn(named, image_shape={0: (5, 8)})
    assert [text.get_text() for text in ax.texts] == LABELS[:3]
    assert (ax.images[0].colorbar.vmin, ax.images[0].colorbar.vmax) == (0, 1)


@pytest.mark.parametrize(
    "options",
    [{"modes": 1}, {"modes": []}, {"modes": ["no"]}, {"kind": 3}, {"ax": [1, 2]}]
    + [{"image_shape": shape} for shape in [(3, 3), {1: 9}, {1: (-3, -3)}, {1: (4.5, 2)}]],
)
def test_bad_arguments_are_named(result, options):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(options))} "):
        plot.factors(result, **options)


def test_bands_are_smooth_on_a_continuous_axis_only(result):
    fit = given(result, WAVES)
    replicates = [np.linspace(0, 2, 21)[:, None, None] * factor for factor in fit.factors]
    found = chitorch.Bootstrap(
        result=fit,
        consensus=fit,
        stability=np.ones(3),
        replicates=replicates,
        resample="rows",
        mode=1,
    )
    ax = found.plot(ax=Figure().subplots(3))[1]
    corners = np.unique(ax.collections[0].get_paths()[0].vertices, axis=0)
    np.testing.assert_allclose(corners[:, 0], np.repeat(WAVES[::-1], 2))
    np.testing.assert_allclose(corners[:, 1], np.outer(fit.factors[0][::-1, 1], [0.1, 1.9]).ravel())
    steps = found.plot(1, Figure().subplots(3))[0]
    np.testing.assert_allclose(steps.patches[0].get_data().values, 1.9)


def test_the_summary_of_a_curve_fit_has_x_and_its_errors():
    t = torch.arange(8.0, dtype=torch.float64)
    y = 2 * t + 1 + 0.1 * torch.sin(5 * t)
    fit = chitorch.least_squares(lambda x: x[0] * t + x[1] - y, 2, random_state=0)
    x, covariance = np.polyfit(t, y, 1, cov=True)
    rows = [line.split() for line in repr(fit).splitlines()[2:]]
    shown = np.array(rows)[:, 1:].astype(float)
    np.testing.assert_allclose(shown, np.c_[x, covariance.diagonal() ** 0.5], rtol=5e-3)
    assert all(f"<td>{cell}</td>" in fit._repr_html_() for row in rows for cell in row)
    assert "relative error" not in repr(fit) + fit._repr_html_()
    assert repr(replace(fit, x=torch.ones(500), covariance=None)).split()[-3:-1] == ["480", "more"]


def test_a_curve_breaks_at_a_lone_row_of_zeros_only(result):
    factor = np.ones((40, 2))
    factor[[0, 7, 20, 21]] = factor[30, 0] = 0
    line = drawn(given(result, WAVES[SHUFFLE], factor[SHUFFLE])).lines[0]
    assert line.get_xdata()[np.isnan(line.get_ydata())].tolist() == [WAVES[7]]


@pytest.mark.parametrize(
    ("labels", "scale"),
    [
        ([0.01, 0.03, 0.1, 1, 10], "log"),
        (10 ** np.arange(9), "log"),
        ([0, 0.01, 0.1, 1, 10], "linear"),
        (np.linspace(0.01, 100, 30), "linear"),
    ],
)
def test_doses_get_a_logarithmic_axis(result, labels, scale):
    ax = drawn(given(result, labels))
    assert ax.get_xscale() == scale
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), labels)


def test_long_labels_keep_what_tells_them_apart(result):
    labels = [f"{who} long sample number 00{n} from the site A" for who in "ab" for n in (1, 2)]
    ticks = [text.get_text() for text in drawn(given(result, labels)).get_xticklabels()]
    assert ticks == [f"{who} long samp…00{n}…the site A" for who in "ab" for n in (1, 2)]


def test_no_thin_bar_vanishes(result):
    ax = drawn(given(result, range(600), 1.0 * (np.arange(600) % 20 == 10)[:, None]), kind="bar")
    (canvas := FigureCanvasAgg(ax.figure)).draw()
    row = np.asarray(canvas.buffer_rgba())[240, int(ax.bbox.x0) + 3 : int(ax.bbox.x1) - 3, 0]
    assert (np.diff(1 * (row < 220)) == 1).sum() == 30


def test_profiles_are_drawn_against_the_labels_of_their_slices(result):
    times = [pd.Index(np.linspace(5, 9, n) + n / 10, name="RT") for n in (6, 8)]
    factors = [np.ones((n, 1)) for n in (2, 1, 3)]
    fit = replace(result, factors=factors, axes=None, profiles=[np.ones((6, 1)), np.ones((8, 1))])
    frames = [pd.DataFrame(1.0, index, range(3)) for index in times]
    for slices in frames, times:
        (ax,) = plot.factors(fit, Figure().subplots(), modes=[1], slices=slices)
        assert [list(line.get_xdata()) for line in ax.lines] == list(map(list, times))
        assert ax.get_xlabel() == "RT"
    for bad in frames[::-1], frames[:1], frames[0], 3, [list("abcdef"), times[1]]:
        with pytest.raises((TypeError, ValueError), match=r"^slices"):
            plot.factors(fit, slices=bad)


@pytest.mark.parametrize("name", plot.__all__)
def test_what_is_no_result_is_named(result, name):
    function, others = getattr(plot, name), [FRAME] * (name == "residuals")
    with pytest.raises(TypeError, match=r"^result must be"):
        function(FRAME, *others)
    if name != "signatures":
        parts = dict.fromkeys(["consensus", "stability", "replicates", "resample", "mode"])
        with pytest.raises(TypeError, match=r"not Bootstrap: pass its \.result"):
            function(chitorch.Bootstrap(result=result, **parts), *others)
        with pytest.raises(TypeError, match=r"^result must be a Result.* not list"):
            function(result.factors, *others)


def test_eighteen_components_have_their_own_fills_and_empty_samples_come_last():
    X = pd.DataFrame(np.insert(900 * np.eye(20), 1, 0, axis=0)).rename(index={1: "empty"})
    ax = chitorch.attribute(X, np.eye(20), loss="kl").plot(Figure().subplots())
    assert len({(patch.get_facecolor(), patch.get_hatch()) for patch in ax.patches}) == 19
    assert ax.get_legend().get_texts()[0].get_text() == "2 more"
    assert ax.get_xticklabels()[-1].get_text() == "empty"
    np.testing.assert_allclose(ax.patches[-1].get_data().values, [1] * 20 + [0])
