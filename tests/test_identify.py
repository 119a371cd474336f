import numpy as np
import pandas as pd
import pytest
from helpers import python
from scipy.spatial.distance import cdist

import chitorch

RANDOM = np.random.default_rng(0)
KNOWN = RANDOM.dirichlet([0.2] * 60, 12).T
NAMES = [f"S{n}" for n in range(12)]
CATALOGUE = pd.DataFrame(KNOWN, [f"c{n}" for n in range(60)], NAMES)
MIXED = KNOWN[:, [2, 5, 9]] @ [0.45, 0.3, 0.25]
FOUND = np.column_stack([KNOWN[:, 7], MIXED]) * RANDOM.uniform(0.97, 1.03, (60, 2))
AMOUNTS = RANDOM.gamma(0.3, 1, (30, 2)) * [9, 1]
X = pd.DataFrame(AMOUNTS @ FOUND.T, columns=CATALOGUE.index)
FEW = {"n_init": 2, "random_state": 0}


@pytest.mark.parametrize("scales", [1, np.logspace(-200, 200, 12)])
def test_names_cosines_and_shares_at_any_scale(scales):
    table = chitorch.identify([AMOUNTS, FOUND], CATALOGUE * scales)
    cosines = 1 - cdist(FOUND.T, KNOWN.T, "cosine")
    assert list(table["name"]) == [NAMES[n] for n in cosines.argmax(1)]
    np.testing.assert_allclose(table["cosine"], cosines.max(1))
    assert table["mixture"][0] == {"S7": 1}
    assert table["mixture"][1] == pytest.approx({"S2": 0.45, "S5": 0.3, "S9": 0.25}, abs=0.01)
    mixture = CATALOGUE[list(table["mixture"][1])] @ list(table["mixture"][1].values())
    expected = [cosines[0].max(), 1 - cdist([mixture], FOUND.T[1:], "cosine").item()]
    np.testing.assert_allclose(table["mixture_cosine"], expected)


def test_one_component_or_one_factor():
    series = CATALOGUE["S4"][::-1]
    for one in (
        series,
        [series],
        [series.to_frame()],
        KNOWN[:, 4],
        list(KNOWN[:, 4]),
        [KNOWN[:, 4:5]],
    ):
        table = chitorch.identify(one, CATALOGUE)
        assert list(table["name"]) == ["S4"] and table["cosine"][0] == pytest.approx(1)


def test_fits_are_aligned_by_label():
    found = chitorch.bootstrap(X, 2, n_replicates=2, **FEW)
    for fit in (found, found.result, found.result.labelled_factors, chitorch.nmf(X.T, 2, **FEW)):
        frame = pd.DataFrame(chitorch.identify(fit, CATALOGUE[::-1]))
        assert len(frame) == 2 and frame["name"][0] == "S7" and frame["cosine"][0] > 0.99
    assert chitorch.identify(found.result.cp_tensor, KNOWN)["name"][0] == 7


def test_an_entry_that_only_resembles_the_mixture_is_no_part_of_it():
    decoy = MIXED + 0.25 * KNOWN[:, 0] + 0.1 * RANDOM.dirichlet([0.2] * 60)
    table = chitorch.identify(MIXED[:, None], CATALOGUE.assign(decoy=decoy), close=0.99)
    assert table["name"][0] == "decoy"
    assert table["mixture"][0] == pytest.approx({"S2": 0.45, "S5": 0.3, "S9": 0.25})


def test_zero_components_and_equal_or_zero_entries():
    catalogue = np.column_stack([np.zeros(60), KNOWN, 3 * KNOWN])
    table = chitorch.identify(np.column_stack([FOUND, np.zeros(60)]), catalogue)
    assert list(table["name"][[0, 2]]) == [8, None] and table["cosine"][2] == 0
    assert [list(mixture) for mixture in table["mixture"]] == [[8], [3, 6, 10], []]


def test_a_sign_counts_unless_another_mode_can_take_it():
    signed = np.random.default_rng(1).normal(size=(60, 5))
    catalogue = np.column_stack([signed, -signed[:, 0]])
    assert list(chitorch.identify([AMOUNTS, signed[:, :2] * [-1, 1]], catalogue)["name"]) == [5, 1]
    flipped = chitorch.identify([-AMOUNTS, -signed[:, 1:3]], catalogue)
    assert list(flipped["name"]) == [1, 2] and np.allclose(flipped["cosine"], 1)
    opposed = chitorch.identify(-FOUND, KNOWN)
    assert (opposed["cosine"] < 0).all() and list(opposed["mixture"]) == [{}, {}]


def test_mode_settles_equal_lengths():
    square = [KNOWN[:, :2], FOUND]
    with pytest.raises(ValueError, match="pass mode="):
        chitorch.identify(square, KNOWN)
    assert [chitorch.identify(square, KNOWN, mode=m)["name"][0] for m in (0, -1)] == [0, 7]
    assert chitorch.identify([FOUND, FOUND], KNOWN)["name"][0] == 7


@pytest.mark.parametrize(
    ("catalogue", "options", "message"),
    [
        (CATALOGUE[1:], {}, "only the result has 'c0'"),
        (CATALOGUE.rename(index=str.upper), {}, "do not match"),
        (CATALOGUE.T, {}, "transpose"),
        (KNOWN, {"mode": 0}, "60 rows, but mode 0 has 30"),
        (KNOWN[:, 0], {}, "must be a matrix"),
        (KNOWN * np.nan, {}, "catalogue has NaN"),
        (CATALOGUE.assign(Z=np.nan), {}, "in column 'Z'"),
        (KNOWN * 0, {}, "no entry"),
        (KNOWN, {"close": 95}, "at most 1"),
    ],
)
def test_refusals(catalogue, options, message):
    with pytest.raises(ValueError, match=message):
        chitorch.identify([AMOUNTS, pd.DataFrame(FOUND, X.columns)], catalogue, **options)


def test_the_table_prints_names_as_text():
    table = chitorch.identify(FOUND, CATALOGUE.rename(columns={"S2": "<b>"}))
    assert len(repr(table).splitlines()) == 3 and "45% <b> + 30% S5 + 25% S9" in str(table)
    assert "45% &lt;b&gt;" in table._repr_html_()


def test_without_pandas():
    python(
        "-c",
        "import sys; sys.modules['pandas'] = None; import chitorch, numpy; eye = numpy.eye(3);"
        "table = chitorch.identify([eye[:2, :2], eye[:, 1:]], eye); repr(table);"
        "assert list(table['name']) == [1, 2]",
    )
