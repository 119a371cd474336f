from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import chitorch
from chitorch import plot

pytestmark = pytest.mark.slow

TYPES = ["CA", "CG", "CT", "TA", "TC", "TG"]
BASES = [(left, *kind, right) for kind in TYPES for left in "ACGT" for right in "ACGT"]
RANDOM = np.random.default_rng(0)
TRUTH, ORDER = RANDOM.dirichlet([0.5] * 96, 2).T, RANDOM.permutation(96)


def spelt(form):
    return pd.Index([form.format(*bases) for bases in BASES])


STANDARD = spelt("{}[{}>{}]{}")
SPELLINGS = [
    STANDARD,
    STANDARD.str.lower(),
    *map(spelt, ["{0}{1}{3}>{0}{2}{3}", "{0}{1}{3}{2}", "{}{}{}{}", "{1}>{2} {0}{1}{3}"]),
    *map(spelt, ["{0}{1}{3}_{1}>{2}", "{1}{2} {0}.{3}", "{1}_to_{2}:{0}p{1}p{3}"]),
    spelt("{3}[{1}>{2}]{0}").str.translate(str.maketrans("ACGT", "TGCA")),
    pd.MultiIndex.from_arrays([spelt("{1}>{2}"), spelt("{0}{1}{3}")]),
    pd.MultiIndex.from_arrays([spelt("{0}{1}{3}"), spelt("{1}>{2}")]),
]


@pytest.fixture(scope="module")
def found():
    counts = RANDOM.poisson(TRUTH @ (np.tile(np.eye(2), 5) * [[9000], [3000]]))
    X = pd.DataFrame(counts, STANDARD).iloc[ORDER]
    return chitorch.bootstrap(X, 2, loss="kl", mode=1, n_replicates=8, random_state=0)


def heights(ax):
    return [bar.get_height() for bar in sorted(ax.patches, key=lambda bar: bar.get_x())]


@pytest.mark.parametrize("labels", SPELLINGS, ids=lambda labels: str(labels[18]))
def test_every_spelling_is_drawn_in_the_standard_order(found, labels):
    axes = chitorch.Axis.of(labels[ORDER]), chitorch.Axis(None, np.arange(96))
    fit = replace(found.result, factors=[7 * TRUTH[ORDER, :1], np.ones((96, 1))], axes=axes)
    (ax,) = plot.signatures(fit, Figure().subplots())
    np.testing.assert_allclose(heights(ax), TRUTH[:, 0])
    assert len({bar.get_facecolor() for bar in ax.patches}) == 6


def test_error_bars_and_names_from_a_catalogue_that_is_spelt_otherwise(found):
    catalogue = pd.DataFrame(TRUTH, SPELLINGS[3], [r"$\one$", "_two"]).iloc[::-1]
    figure = Figure(figsize=(9, 4))
    panels = plot.signatures(found, figure.subplots(2), catalogue=catalogue, level=0.8)
    figure.draw_without_rendering()
    names = {ax.get_title("left").split(",")[0].split()[-1]: ax for ax in panels}
    for name, column in zip(catalogue, TRUTH.T, strict=True):
        np.testing.assert_allclose(heights(names[name]), column, atol=0.006)
    ends = np.array(panels[1].collections[0].get_segments())
    np.testing.assert_array_equal(ends[:, 0, 0], ORDER)
    bounds = np.quantile(found.replicates[0][:, :, 1], [0.1, 0.9], axis=0)
    np.testing.assert_allclose(ends[:, :, 1].T * found.result.factors[0][:, 1].sum(), bounds)
    assert panels[1].get_xticklabels()[18].get_text() == "ACG"


def test_dropped_channels_leave_gaps_and_other_channels_get_plain_bars(found):
    def drawn(labels):
        axes = found.result.axes[1], chitorch.Axis.of(labels)
        fit = replace(found.result, factors=[np.ones((10, 1)), np.ones((90, 1))], axes=axes)
        return plot.signatures(fit, Figure().subplots())[0]

    ax = drawn(STANDARD[6:])
    assert ax.patches[0].get_center()[0] == 6
    assert ax.lines[0].get_xdata().tolist() == list(range(6)) and "not in" in ax.get_xlabel()
    assert len({bar.get_facecolor() for bar in drawn(STANDARD[6:] + "A").patches}) == 1


@pytest.mark.parametrize("options", [{"mode": 2}, {"level": 90}, {"catalogue": TRUTH[:50]}])
def test_bad_arguments_are_named(found, options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} "):
        plot.signatures(found, **options)


def test_channels_without_labels_go_by_position_with_a_warning(found):
    fit, catalogue = replace(found.result, axes=None), pd.DataFrame(TRUTH, STANDARD)
    with pytest.warns(UserWarning, match="taken to be in the catalogue's order"):
        panels = plot.signatures(fit, Figure().subplots(2), catalogue=catalogue)
    assert panels[0].get_title("left").startswith("0: no close entry, cosine 0.")
    with pytest.raises(ValueError, match=r"rename them first.* only if both have the same order"):
        chitorch.identify(found, catalogue.set_axis(SPELLINGS[3]))


def test_a_spectrum_stands_at_its_coordinates_over_the_name_of_its_mode(found):
    waves = pd.Index(np.linspace(1800, 900, 96), name="wavenumber")
    fit = replace(found.result, axes=(chitorch.Axis.of(waves), found.result.axes[1]))
    _, ax = plot.signatures(fit, Figure().subplots(2))
    np.testing.assert_array_equal(np.array(ax.collections[0].get_segments())[:, 0, 0], waves)
    assert ax.get_xlabel() == "mode 0: wavenumber" and not (ax.get_xticks() % 50).any()
    assert plot.signatures(fit, Figure().subplots(2), mode=1)[1].get_xlabel() == "mode 1"
