"""Pickles that the releases wrote still open and work. files/make_pickles.py writes them."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn.decomposition
from helpers import ROOT

import chitorch
from chitorch import estimators, matmul

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def read(release):
    with np.load(ROOT / "tests" / "files" / f"pickles-{release}.npz") as file:
        return dict(file)


STORED = {release: read(release) for release in (1, 2)}
X = STORED[1]["X"]


def unpickle(release, name):
    return pickle.loads(STORED[release][name].tobytes())


def stored(prefix=""):
    """Run a test on each release's pickles whose names begin with `prefix`."""
    cases = [
        (release, name)
        for release, arrays in STORED.items()
        for name, array in arrays.items()
        if array.dtype == np.uint8 and name.startswith(prefix)
    ]
    assert cases
    return pytest.mark.parametrize(("release", "name"), cases)


def assert_describes_its_factors(result):
    W, H = result.factors
    error = np.linalg.norm(X - W @ H.T) / np.linalg.norm(X)
    assert result.relative_error == pytest.approx(error)
    np.testing.assert_allclose(result.reconstruct(), W @ H.T)


@stored()
def test_it_opens_as_the_public_class_and_pickles_again(release, name):
    public = vars(chitorch) | vars(matmul) | vars(estimators)
    thing = unpickle(release, name)
    again = pickle.loads(pickle.dumps(thing))
    assert type(thing) is type(again) is public[name.split()[0]]
    assert repr(again) == repr(thing)


@stored("Result")
def test_a_result_shows_and_saves_itself(release, name, tmp_path):
    result = unpickle(release, name)
    result.save(tmp_path / "result")
    loaded = chitorch.load(tmp_path / "result")
    assert_describes_its_factors(result)
    assert_describes_its_factors(loaded)
    assert (loaded.loss, loaded.standard_errors) == ("squared", None)
    assert loaded._repr_html_() == result._repr_html_()
    assert chitorch.match_score(unpickle(release, "Run"), loaded.runs[0]) == pytest.approx(1)


@stored("Bootstrap")
def test_a_bootstrap_gives_intervals_and_saves_itself(release, name, tmp_path):
    found = unpickle(release, name)
    found.save(tmp_path / "found")
    loaded = chitorch.load(tmp_path / "found")
    assert_describes_its_factors(loaded.result)
    expected = np.quantile(found.replicates[1], [0.25, 0.75], axis=0)
    np.testing.assert_allclose(loaded.interval(1, 0.5), expected)


@stored("RankSweep")
def test_a_sweep_shows_itself(release, name):
    sweep = unpickle(release, name)
    assert "suggested rank: 2" in repr(sweep)
    assert 2 in sweep.plausible_ranks
    assert_describes_its_factors(sweep.results[2])


@stored("Algorithm")
def test_an_algorithm_multiplies(release, name):
    A, B = X[:1, :1], X[1:2, :2]
    np.testing.assert_allclose(unpickle(release, name)(A, B), A @ B)


@stored("NMF")
def test_nmf_transforms(release, name):
    expected = STORED[release][f"{name}/expected"]
    np.testing.assert_allclose(unpickle(release, name).transform(X), expected, atol=1e-6)


@stored("NMF")
def test_nmf_goes_on_with_partial_fit(release, name):
    model = unpickle(release, name)
    before = np.linalg.norm(X - model.inverse_transform(model.transform(X)))
    model.partial_fit(X[:2])
    assert np.linalg.norm(X - model.inverse_transform(model.transform(X))) < 1.2 * before
    assert (model.n_steps_, model.get_params()["pickle_result"]) == (1, True)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("beta", [2, 1, 0])
def test_nmf_without_its_result_is_small_and_works(beta):
    data = np.random.default_rng(0).uniform(1, 2, (400, 300))
    settings = {"n_components": 3, "beta_loss": beta, "solver": "mu", "max_iter": 5}
    few, model = (estimators.NMF(n_init=2, **settings).fit(data[:n]) for n in (10, 400))
    assert len(pickle.loads(pickle.dumps(model)).result_.runs[1].factors[0]) == 400
    least, small = (pickle.dumps(m.set_params(pickle_result=False)) for m in (few, model))
    assert len(small) < len(least) + 10
    assert len(small) < 3 * len(pickle.dumps(sklearn.decomposition.NMF(**settings).fit(data)))
    loaded = pickle.loads(small)
    assert hasattr(model, "result_") and not hasattr(loaded, "result_")
    found, expected = (m.partial_fit(data[:9]).transform(data[:9]) for m in (loaded, model))
    np.testing.assert_array_equal(found, expected)


def test_a_clustering_without_its_result_predicts():
    model = estimators.SymNMFClustering(2, random_state=0, pickle_result=False).fit(X)
    loaded = pickle.loads(pickle.dumps(model))
    assert hasattr(model, "result_") and not hasattr(loaded, "result_")
    np.testing.assert_array_equal(loaded.predict(X), model.labels_)


@pytest.mark.filterwarnings("ignore::chitorch.ConvergenceWarning")  # they have max_iter=20
@stored("SymNMFClustering")
def test_a_clustering_predicts_and_fits_again(release, name):
    model = unpickle(release, name)
    data = X @ X.T if model.affinity == "precomputed" else X
    np.testing.assert_array_equal(model.predict(data), STORED[release][f"{name}/expected"])
    fresh = estimators.SymNMFClustering(**model.get_params())
    np.testing.assert_array_equal(model.fit_predict(data), fresh.fit_predict(data))


def test_an_axis_is_its_name_and_labels():
    axis = chitorch.nmf(pd.DataFrame(X), 1).axes[0]
    assert list(dataclasses.asdict(axis)) == ["name", "labels"]
