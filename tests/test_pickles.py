"""Objects that were pickled with only the attributes of format version 1's release still work."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_blobs
from sklearn.metrics.pairwise import rbf_kernel

import chitorch
from chitorch.estimators import NMF, SymNMFClustering

X = np.abs(make_blobs(30, 4, random_state=0)[0])


def with_only(thing, names):
    for name in set(vars(thing)) - set(names):
        del vars(thing)[name]
    return pickle.loads(pickle.dumps(thing))


def test_nmf_transforms():
    model = NMF(2, n_init=2, random_state=0).fit(X)
    expected = model.transform(X)
    old = with_only(model, set(vars(model)) - {"_features"})
    np.testing.assert_array_equal(old.transform(X), expected)


@pytest.mark.parametrize("affinity", ["rbf", "precomputed"])
def test_a_clustering_predicts_and_fits_again(affinity):
    fitted, new = X[:20], X[20:]
    if affinity == "precomputed":
        fitted, new = (rbf_kernel(some, X[:20], gamma=0.1) for some in (fitted, new))
    model = SymNMFClustering(3, affinity=affinity, random_state=0).fit(fitted)
    expected, model._samples = model.predict(new), fitted if affinity == "rbf" else None
    arguments = "n_clusters affinity sigma n_init max_iter tol random_state device"
    learnt = "labels_ affinity_matrix_ n_iter_ result_ n_features_in_ _samples"
    old = with_only(model, f"{arguments} {learnt}".split())
    np.testing.assert_array_equal(old.predict(new), expected)
    np.testing.assert_array_equal(old.fit_predict(fitted), model.labels_)


def test_a_sweep_shows_itself():
    sweep = chitorch.RankSweep({}, {"rank": np.array([1, 2])}, 1)
    old = with_only(sweep, ["results", "table", "suggested_rank"])
    assert repr(old).endswith("suggested rank: 1")


def test_an_axis_is_its_name_and_labels():
    axis = chitorch.nmf(pd.DataFrame(X), 1).axes[0]
    assert list(dataclasses.asdict(axis)) == ["name", "labels"]
