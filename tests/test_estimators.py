import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import sklearn.datasets
import sklearn.decomposition
import sklearn.exceptions
from helpers import planted, random_factors
from scipy.special import kl_div
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from chitorch.estimators import NMF

X = np.abs(planted((40, 12), 5, noise=0.1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [NMF(n_init=2), NMF(2, n_init=2)], ids=str)
def test_scikit_learns_checks(estimator):
    check_estimator(estimator)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "penalty",
    [{}, {"alpha_W": 0.01}, {"alpha_W": 0.002, "alpha_H": 0.001, "l1_ratio": 0.4}],
    ids=str,
)
def test_same_meaning_as_scikit_learn(penalty, convert):
    settings = {"n_components": 3, "random_state": 0, "max_iter": 20000} | penalty
    theirs, ours = sklearn.decomposition.NMF(init="custom", tol=1e-6, **settings), NMF(**settings)
    W = ours.fit_transform(convert(X))
    # From its own start it can end in a higher minimum. From ours it must find nothing to gain.
    start = {"W": W.copy(), "H": ours.components_.copy()}
    expected = theirs.inverse_transform(theirs.fit_transform(X, **start))
    np.testing.assert_allclose(ours.inverse_transform(W), expected, atol=1e-3)
    np.testing.assert_allclose(ours.transform(X), W, atol=1e-6)
    assert ours.reconstruction_err_ == pytest.approx(theirs.reconstruction_err_, rel=1e-4)
    assert ours.components_.shape == (3, 12)


@pytest.mark.parametrize("init", ["nndsvd", "nndsvda", "custom"])
def test_init_gives_the_first_start(init):
    W, H = random_factors(X.shape, 3)
    start = {"W": W, "H": H.T.copy()} if init == "custom" else {}
    ours = NMF(3, init=init, n_init=1, max_iter=1, random_state=0)
    first = ours._first_start(X, 3, start.get("W"), start.get("H"), 0)
    theirs = (
        (W, H.T)
        if start
        else sklearn.decomposition._nmf._initialize_nmf(X, 3, init, random_state=0)
    )
    np.testing.assert_allclose(first[0] @ first[1].T, theirs[0] @ theirs[1], atol=1e-6)
    with pytest.warns(sklearn.exceptions.ConvergenceWarning):
        a, b = (ours.set_params(random_state=seed).fit(X, **start).components_ for seed in (1, 2))
    np.testing.assert_allclose(a, b, atol=1e-6)


def peaks(rank, width):
    return np.exp(-(((np.linspace(0, 1, 60) - np.linspace(0, 1, rank)[:, None]) / width) ** 2))


def with_components(H, **settings):
    model = NMF(1, n_init=1, **settings).fit(np.ones((2, H.shape[1])))
    model.components_ = H
    return model


@pytest.mark.parametrize(
    "H",
    [
        peaks(12, 0.05),
        peaks(12, 0.2),
        peaks(12, 0.4),
        100 + peaks(8, 0.1),
        peaks(4, 0.2)[[0, 1, 1]],
    ],
    ids=["apart", "overlapping", "nearly dependent", "on a baseline", "twins"],
)
def test_transform_is_exact_and_row_by_row(H):
    random, model = np.random.default_rng(0), with_components(H)
    data = abs(random.normal(random.normal(size=(70, len(H))).clip(min=0) @ H, 0.01))
    W, expected = model.transform(data), [scipy.optimize.nnls(H.T, x)[0] for x in data]
    np.testing.assert_allclose(W @ H, expected @ H, atol=1e-8 * data.max())
    np.testing.assert_allclose(model.transform(data[3:4]), W[3:4], atol=1e-6 * W.max())


@pytest.mark.filterwarnings("ignore:the counts are overdispersed")
@pytest.mark.parametrize("beta", [2, 1])
def test_unsorted_integers_with_duplicates_are_read_and_left_alone(beta):
    random = np.random.default_rng(0)
    parts = random.integers(100, 256, 800, np.uint8), random.integers(12, size=800), np.r_[:801:8]
    counts = scipy.sparse.csr_array(tuple(part.copy() for part in parts))
    full = scipy.sparse.csr_array((parts[0].astype(float), *parts[1:])).toarray()
    model = NMF(2, beta_loss=beta, n_init=1, random_state=0)
    W = model.fit_transform(counts)
    M = W @ model.components_
    twice = ((full - M) ** 2).sum() if beta == 2 else 2 * kl_div(full, M).sum()
    assert model.reconstruction_err_**2 == pytest.approx(twice)
    for same in counts, full:
        np.testing.assert_allclose(model.transform(same), W, atol=1e-7)
    model.partial_fit(counts)
    assert all(map(np.array_equal, (counts.data, counts.indices, counts.indptr), parts))


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("beta", [2, 1])
def test_transform_makes_no_copy_of_a_tall_matrix(beta, convert, small_blocks):
    small_blocks(2**14)
    H = np.random.default_rng(0).integers(1, 9, (2, 200))
    W = np.random.default_rng(1).integers(0, 9, (5000, 2))
    model, data = with_components(H / 1, beta_loss=beta), convert((W @ H).astype(np.int32))
    model.transform(data[:9])
    tracemalloc.start()
    found, peak = model.transform(data), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found, W, atol=1e-7)
    assert peak < 4 * data.size / 2


def test_a_penalty_on_one_side_only():
    model = NMF(3, alpha_W=0.05, alpha_H=0, l1_ratio=1, random_state=0).fit(X)
    np.testing.assert_allclose(np.linalg.norm(model.components_, axis=1), 1)


def test_feature_names_and_set_output():
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"), index=range(100, 140))
    model = NMF(2, random_state=0).set_output(transform="pandas")
    W = model.fit_transform(frame)
    assert (list(W.columns), W.index[0], model.feature_names_in_[0]) == (["nmf0", "nmf1"], 100, "a")


def test_pipelines_and_grid_search():
    digits, labels = (part[:300] for part in sklearn.datasets.load_digits(return_X_y=True))
    pipeline = make_pipeline(NMF(n_init=2, random_state=0), RidgeClassifier())
    search = GridSearchCV(pipeline, {"nmf__n_components": [1, 8]}, cv=2).fit(digits, labels)
    assert search.best_params_ == {"nmf__n_components": 8}
