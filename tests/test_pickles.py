"""Pickles that the releases wrote still open and work. files/make_pickles.py writes them."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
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
