"""`attribute` against planted amounts, SciPy's fits and the laws of the noise."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import torch
import xarray

import chitorch
from chitorch import attribute

EXACT = pytest.mark.filterwarnings("ignore:.*X has fractions")  # X is the means themselves
LOSSES = {
    "negative-binomial": {},
    "kl": {},
    "squared": {},
    "itakura-saito": {},
    "huber": {"delta": 20.0},
}


def planted(samples=60, channels=78, components=12, size=3000, seed=0):
    """Return a catalogue, and amounts in which each sample holds three components."""
    rng = np.random.default_rng(seed)
    catalogue = rng.dirichlet(np.full(channels, 0.6), components).T
    held = rng.random((samples, components)).argsort(1) < 3
    return catalogue, held * rng.uniform(0.2, 1, held.shape) * size / 2


def counts(means, dispersion=None, seed=1):
    rng = np.random.default_rng(seed)
    noise = rng.gamma(dispersion, 1 / dispersion, means.shape) if dispersion else 1
    return rng.poisson(means * noise)


def wrong(found, truth):
    """Return the mean number of components that a sample wrongly holds or lacks."""
    return ((np.asarray(found.amounts) > 0) != (truth > 0)).sum(1).mean()


@pytest.fixture(scope="module")
def frames():
    catalogue, truth = planted(samples=10, channels=30, components=6)
    channels, names = [f"c{n}" for n in range(30)], ["a", "b", "c", "d", "$e$", "<f>"]
    X = pd.DataFrame(counts(truth @ catalogue.T), [f"s{n}" for n in range(10)], channels)
    catalogue = pd.DataFrame(catalogue, channels, names)
    return X, catalogue, attribute(X, catalogue)


@EXACT
@pytest.mark.parametrize("loss", LOSSES)
def test_exact_data_gives_the_exact_amounts_on_any_scale_of_the_columns(loss):
    catalogue, truth = planted(samples=20, size=1e5)
    scales = np.logspace(-6, 6, 12)
    found = attribute(truth @ catalogue.T, catalogue * scales, loss=loss, **LOSSES[loss])
    np.testing.assert_allclose(found.amounts * scales, truth, rtol=1e-4)
    assert not found.unexplained.any()


@pytest.mark.parametrize("dispersion", [None, 15])
def test_counts_give_the_subsets_the_dispersion_and_covering_intervals(dispersion):
    catalogue, truth = planted()
    X = counts(truth @ catalogue.T, dispersion)
    found = attribute(X, catalogue)
    lower, upper = found.interval(0.9)
    assert wrong(found, truth) < 0.15
    assert 0.82 < ((lower <= truth) & (truth <= upper))[truth > 0].mean() < 0.97
    assert found.evidence[truth > 0].mean() > 0.95 > 0.05 > found.evidence[truth == 0].mean()
    assert 12 < found.dispersion[0] < 18 if dispersion else found.dispersion[0] > 1000
    assert not found.unexplained.any()
    np.testing.assert_allclose(found.amounts.sum(1), X.sum(1))


def test_intervals_cover_components_that_are_too_weak_to_be_chosen():
    catalogue, truth = planted(samples=100, size=40)
    found = attribute(counts(truth @ catalogue.T), catalogue)
    lower, upper = found.interval(0.9)
    covered, missed = (lower <= truth) & (truth <= upper), (truth > 0) & (found.amounts == 0)
    assert missed.sum() > 30
    assert covered[missed].mean() > 0.3
    assert covered[truth > 0].mean() > 0.8


@pytest.mark.parametrize("size", [2, 5, 20])
@pytest.mark.parametrize("groups", [None, np.arange(100) % 2])
def test_few_counts_give_covering_intervals_and_evidence_near_the_prior(size, groups):
    catalogue, truth = planted(samples=100, size=size)
    found = attribute(counts(truth @ catalogue.T, 20), catalogue, groups=groups)
    lower, upper = found.interval(0.9)
    assert ((lower <= truth) & (truth <= upper))[truth > 0].mean() > 0.8
    assert (found.evidence[truth > 0] < 0.01).mean() < 0.01
    assert 0.15 < found.evidence.mean() < 0.35  # a quarter of the components are present


@pytest.mark.parametrize("loss", ["squared", "huber", "itakura-saito"])
def test_the_choice_does_not_depend_on_the_units(loss):
    catalogue, truth = planted(samples=30)
    rng, X = np.random.default_rng(2), truth @ catalogue.T
    X = X * rng.gamma(100, 0.01, X.shape) if loss == "itakura-saito" else rng.normal(X, 5)
    if loss == "huber":
        X[:, ::20] += 300
    one, other = (
        attribute(X * unit, catalogue, loss=loss, delta=7 * unit if loss == "huber" else None)
        for unit in (1, 1e-9)
    )
    assert wrong(one, truth) < 0.2
    np.testing.assert_allclose(other.amounts * 1e9, one.amounts, rtol=1e-5)
    if loss == "squared":
        for x, amounts in zip(X, one.amounts, strict=True):
            best = scipy.optimize.nnls(catalogue[:, amounts > 0], x)[0]
            np.testing.assert_allclose(amounts[amounts > 0], best, rtol=1e-6)


def test_groups_inform_their_members_and_have_their_own_dispersion():
    catalogue, _ = planted()
    groups = np.arange(80) % 2
    truth = (np.arange(12) // 3 == groups[:, None]) * 15.0
    X = counts(truth @ catalogue.T)
    assert wrong(attribute(X, catalogue, groups=groups), truth) < 0.5 * wrong(
        attribute(X, catalogue), truth
    )
    X = np.where(groups[:, None], *(counts(100 * truth @ catalogue.T, a) for a in (40, 8)))
    found = attribute(X, catalogue, groups=groups)
    np.testing.assert_allclose(found.dispersion[:2], [8, 40], rtol=0.2)


@pytest.mark.parametrize("loss", ["negative-binomial", "squared"])
@pytest.mark.parametrize("foreign", [1, 10])
def test_samples_with_a_component_that_the_catalogue_lacks_are_flagged(loss, foreign):
    catalogue, truth = planted(samples=40)
    means = truth @ catalogue.T
    means[:foreign] += 1500 * np.random.default_rng(3).dirichlet(np.full(78, 0.1))
    X = counts(means, 20) if loss != "squared" else np.random.default_rng(4).normal(means, 5)
    for rows in (40, foreign):  # among others, and alone
        flagged = attribute(X[:rows], catalogue, loss=loss).unexplained
        if loss != "squared" or rows != 10:
            assert np.flatnonzero(flagged).tolist() == list(range(foreign))


def test_samples_with_no_counts_five_counts_or_impossible_ones():
    catalogue = np.kron(np.eye(4), np.ones((5, 1))) / 5
    X = np.zeros((5, 20))
    X[1, :5], X[2, 5:10], X[2, 15], X[3], X[4, :5], X[4, 5:10] = 1, 20, 50, np.nan, 8, np.nan
    found = attribute(X, catalogue, allowed=[0, 1, 2])
    expected = np.zeros((5, 4))
    expected[1, 0], expected[2, 1], expected[4, 0] = 5, 100, 40
    np.testing.assert_allclose(found.amounts, expected)
    assert found.unexplained.tolist() == [False, False, True, False, False]
    assert found.empty.tolist() == [True, False, False, True, False]
    assert "2 empty; of the others, 1.0 held on average" in repr(found)
    lower, upper = found.interval(0.9)
    np.testing.assert_allclose(upper[0], [-np.log(0.05)] * 3 + [0])  # Poisson's bound for no count
    assert np.argwhere(np.isinf(upper)).tolist() == [[3, 0], [3, 1], [3, 2], [4, 1]]
    assert np.isfinite([found.evidence, lower]).all() and not lower[[0, 3]].any()
    assert (found.evidence[[0, 3], :3] > 0.2).all() and not found.evidence[:, 3].any()
    assert "all empty" in repr(attribute(np.zeros((2, 20)), catalogue))


@pytest.mark.parametrize("loss", ["negative-binomial", "squared"])
def test_empty_samples_change_nothing_for_the_others(loss):
    catalogue, truth = planted(samples=10)
    X = counts(truth @ catalogue.T, 20)
    padded = np.vstack([X, np.zeros((10, 78)), np.full((3, 78), np.nan)])
    alone, found = (attribute(x, catalogue[:, 2:], loss=loss) for x in (X, padded))
    for name in ("amounts", "evidence", "misfit", "unexplained"):
        np.testing.assert_allclose(getattr(found, name)[:10], getattr(alone, name), 1e-6, 1e-9)
    assert f"median cosine {np.median(alone.cosine):.3f}" in repr(found)
    assert np.isinf(found.interval()[1][-3:]).all()


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_misfit_is_about_one_for_blank_and_huge_samples_under_least_squares(power):
    catalogue, truth = planted(samples=30)
    truth[:5] *= 0.1 * (power > 0)
    truth[5] *= 1000
    noise = (truth.sum(1, keepdims=True) / 3000) ** power
    found = attribute(
        np.random.default_rng(6).normal(truth @ catalogue.T, noise), catalogue, loss="squared"
    )
    assert found.misfit.min() > 0.5 and found.misfit.max() < 2
    assert not found.unexplained.any()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_channels_that_no_component_has_are_left_out_with_a_warning(form):
    catalogue, truth = planted(samples=10)
    X = counts(truth @ catalogue.T)
    catalogue[7] = 0
    with pytest.warns(UserWarning, match="first in channel 7"):
        found = attribute(form(X), catalogue)
    without = attribute(np.delete(X, 7, 1), np.delete(catalogue, 7, 0))
    np.testing.assert_allclose([found.misfit, found.cosine], [without.misfit, without.cosine])
    np.testing.assert_allclose(found.amounts, without.amounts)


def test_every_kind_of_input_is_aligned_by_its_labels(frames):
    X, catalogue, found = frames
    assert found.amounts.index.equals(X.index)
    assert found.amounts.columns.equals(catalogue.columns)
    cube = xarray.DataArray(X.T, dims=["channel", "tumour"])
    cells = anndata.AnnData(X.astype(float))
    cells.X = scipy.sparse.csr_matrix(cells.X)
    for same in (X.T, X.iloc[:, ::-1], cube, cells, torch.tensor(X.to_numpy().T)):
        np.testing.assert_allclose(attribute(same, catalogue).amounts, found.amounts, rtol=1e-4)
    one = attribute(X.iloc[3, ::-1], catalogue, loss="kl").amounts
    np.testing.assert_allclose(one, attribute(X, catalogue, loss="kl").amounts[3:4], rtol=1e-3)


@EXACT
def test_mode_settles_a_square_x_and_gaps_are_left_out():
    catalogue, truth = planted(samples=30, channels=30, components=5, size=1e5)
    X, seen = truth @ catalogue.T, np.random.default_rng(5).random((30, 30)) < 0.7
    for data, mask in ((np.where(seen, X, np.nan).T, None), (np.where(seen, X, 9e9).T, seen.T)):
        found = attribute(data, catalogue, mode=1, mask=mask)
        np.testing.assert_allclose(found.amounts, truth, rtol=1e-4)


def test_the_forms_of_allowed_agree(frames):
    X, catalogue, _ = frames
    groups = pd.Series(["one"] * 4 + ["two"] * 6, X.index)
    names = {"one": ["a", "b"], "two": ["b", "c", "d"]}
    table = pd.DataFrame([catalogue.columns.isin(names[g]) for g in groups], X.index)
    table.columns = catalogue.columns
    amounts = attribute(X, catalogue, allowed=names, groups=groups[::-1]).amounts
    assert not amounts.to_numpy()[~table].any()
    for same in (table.T.iloc[::-1, ::-1], table.to_numpy()):
        assert attribute(X, catalogue, allowed=same, groups=groups).amounts.equals(amounts)
    np.testing.assert_allclose(attribute(X, catalogue, allowed=["c"]).amounts["c"], X.sum(axis=1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, c: {"catalogue": c.assign(g=2 * c["a"])}, "'a' and 'g' are equal"),
        (lambda X, c: {"X": X.drop(columns="c3")}, "only catalogue's rows has 'c3'"),
        (lambda X, c: {"X": X.to_numpy()[:, 1:]}, "has 30 rows, .* 29 channels"),
        (lambda X, c: {"X": -X}, "negative entry"),
        (lambda X, c: {"catalogue": -c}, "catalogue has negative"),
        (lambda X, c: {"catalogue": c * np.nan}, "catalogue has NaN"),
        (lambda X, c: {"catalogue": c.assign(z=np.nan)}, "NaN .* in column 'z'"),
        (lambda X, c: {"catalogue": c * 0}, "no entry that is not zero"),
        (lambda X, c: {"catalogue": c.T}, "pass its transpose"),
        (lambda X, c: {"catalogue": c.to_numpy().T}, "pass its transpose"),
        (lambda X, c: {"catalogue": c.rename(columns={"a": "b"})}, "2 columns named 'b'"),
        (lambda X, c: {"allowed": ["z"]}, "allowed names 'z'"),
        (lambda X, c: {"allowed": {"one": ["a"]}}, "needs groups"),
        (lambda X, c: {"allowed": {0: ["a"]}, "groups": range(10)}, "no entry for the group 1"),
        (lambda X, c: {"groups": [1, 2]}, "each of the 10 samples"),
        (lambda X, c: {"groups": [1] * 9 + [np.nan]}, "no label for sample 9"),
        (lambda X, c: {"mode": 2}, "mode must be 0 or 1"),
        (lambda X, c: {"loss": "kl", "dispersion": 3}, "dispersion belongs"),
    ],
)
def test_bad_input_is_named(frames, change, message):
    X, catalogue, _ = frames
    with pytest.raises(ValueError, match=message):
        attribute(**{"X": X, "catalogue": catalogue} | change(X, catalogue))


@pytest.mark.parametrize(
    "change", [np.log1p, lambda X: X.div(X.sum(axis=1), axis=0), lambda X: X / 7]
)
def test_other_values_than_counts_get_a_warning_and_a_layer_has_the_counts(frames, change, recwarn):
    X, catalogue, found = frames
    cells = anndata.AnnData(change(X), layers={"counts": X.to_numpy()})
    np.testing.assert_allclose(attribute(cells, catalogue, layer="counts").amounts, found.amounts)
    attribute(X.where(X > 20, 0.5), catalogue, mask=X > 20)
    assert not [w for w in recwarn if "counts" in str(w.message)]
    with pytest.warns(UserWarning, match="takes X as counts, but X has fractions"):
        attribute(cells, catalogue)


def test_it_is_saved_summarised_and_drawn(frames, tmp_path):
    from matplotlib.figure import Figure

    found = frames[2]
    found.save(tmp_path / "found.npz")
    loaded = chitorch.load(tmp_path / "found.npz")
    for name in ("amounts", "evidence", "cosine", "misfit", "unexplained", "empty", "dispersion"):
        assert getattr(loaded, name).equals(getattr(found, name))
    assert loaded.interval(0.8)[1].equals(found.interval(0.8)[1])
    assert found.table["samples"].tolist() == (found.amounts > 0).sum().tolist()
    assert "10 samples" in repr(loaded)
    assert "&lt;f&gt;" in loaded._repr_html_()
    ax = loaded.plot(Figure().subplots())
    assert {text.get_text() for text in ax.get_legend().get_texts()} == set(found.amounts)
    np.testing.assert_allclose(ax.patches[-1].get_data().values, 1)
