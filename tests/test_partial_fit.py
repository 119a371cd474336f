import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import kl_div
from sklearn.datasets import load_digits
from sklearn.decomposition import MiniBatchNMF
from sklearn.exceptions import NotFittedError

from chitorch.estimators import NMF

pytestmark = pytest.mark.filterwarnings("error")

RANDOM = np.random.default_rng(0)
MEAN = 10 * RANDOM.gamma(0.5, size=(600, 3)) @ RANDOM.gamma(0.5, size=(3, 20)) + 0.1
COUNTS = RANDOM.poisson(MEAN).astype(float)
DATA = {2: COUNTS, 1: COUNTS, 0: MEAN * RANDOM.gamma(30, 1 / 30, MEAN.shape)}


def streamed(model, X, cuts):
    for first, stop in zip([0, *cuts], [*cuts, X.shape[0]], strict=True):
        model.partial_fit(X[first:stop])
    return model


def divergence(beta, X, M):
    terms = (X - M) ** 2 / 2 if beta == 2 else kl_div(X, M) if beta else X / M - np.log(X / M) - 1
    return terms.sum()


def objective(model, X):
    """Return scikit-learn's objective for the model's components."""
    W, H = model.transform(X), model.components_
    alpha_H = model.alpha_W if model.alpha_H == "same" else model.alpha_H
    weights = model.alpha_W * X.shape[1], alpha_H * len(X)
    sizes = [model.l1_ratio * A.sum() + (1 - model.l1_ratio) * (A**2).sum() / 2 for A in (W, H)]
    return divergence(model.beta_loss, X, W @ H) + np.dot(weights, sizes)


@pytest.mark.parametrize(
    "alphas",
    [
        {},
        {"alpha_W": 0.01, "alpha_H": 0.003, "l1_ratio": 0.4},
        {"alpha_W": 0.001, "alpha_H": 0, "l1_ratio": 1},
        {"alpha_H": 0.0001, "l1_ratio": 1},
    ],
    ids=str,
)
@pytest.mark.parametrize("beta", [2, 1, 0])
def test_one_pass_ends_near_the_fit_of_all_rows(beta, alphas):
    X, settings = DATA[beta], {"beta_loss": beta, "random_state": 0} | alphas
    model = streamed(NMF(3, **settings), X, [80, 81, 200, 207, 300, 400, 500, 599])
    best = objective(NMF(3, n_init=2, tol=1e-3, **settings).fit(X), X)
    assert objective(model, X) < (1.05 if beta else 1.1) * best
    assert model.n_steps_ == 9
    if alphas.get("alpha_H") == 0:
        np.testing.assert_allclose(np.linalg.norm(model.components_, axis=1), 1)
    elif alphas and "alpha_W" not in alphas:
        np.testing.assert_allclose(np.linalg.norm(model.transform(X), axis=0), 1, rtol=0.3)


@pytest.mark.parametrize("beta", [2, 1])
def test_one_pass_ends_below_scikit_learns(beta):
    X, settings = load_digits().data, {"beta_loss": beta, "random_state": 0}
    X = X[:, (X > 0).mean(0) > 0.1]
    ours, theirs = (
        streamed(kind(8, **settings), X, range(200, len(X), 200)) for kind in (NMF, MiniBatchNMF)
    )
    found = objective(ours, X)
    ours.components_ = theirs.components_
    assert found < objective(ours, X)


@pytest.mark.parametrize("beta", [2, 1, 0])
def test_one_row_at_a_time(beta):
    X, settings = DATA[beta][:150], {"beta_loss": beta, "random_state": 0}
    model = streamed(NMF(3, **settings), X, range(1, len(X)))
    three, two = (objective(NMF(r, n_init=2, tol=1e-3, **settings).fit(X), X) for r in (3, 2))
    assert objective(model, X) < (two + three) / 2


@pytest.mark.parametrize("beta", [2, 1])
def test_the_second_batch_fills_what_a_single_row_left_empty(beta):
    model = NMF(8, beta_loss=beta, random_state=0).partial_fit((X := load_digits().data)[:1])
    assert model.components_.any(1).sum() == 1
    assert model.partial_fit(X[1:200]).components_.any(1).all()


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("beta", [2, 1])
def test_a_late_program_in_features_that_were_empty(beta, convert):
    random, H = np.random.default_rng(1), np.kron(np.eye(3), np.arange(1, 7)) / np.sqrt(91)
    kinds = np.r_[random.integers(2, size=200), random.integers(3, size=200)]
    X = random.poisson(H[kinds] * random.uniform(50, 100, (400, 1)))
    model = streamed(NMF(3, beta_loss=beta, random_state=0), convert(X), range(50, 400, 50))
    found = model.components_ / np.linalg.norm(model.components_, axis=1, keepdims=True)
    assert (H @ found.T).max(1).min() > 0.99


@pytest.mark.parametrize("beta", [2, 1])
def test_late_features_and_empty_batches(beta):
    X = COUNTS.copy()
    X[:5] = X[200:210] = X[:100, :4] = 0
    model = streamed(NMF(3, beta_loss=beta, random_state=0), X, [5, 100, 200, 210, 300, 400, 500])
    M = model.inverse_transform(model.transform(X[100:]))
    np.testing.assert_allclose(M.sum(0), X[100:].sum(0), rtol=0.2)
    assert np.isfinite(divergence(1, X[100:], M)) or beta == 2


@pytest.mark.parametrize("convert", [scipy.sparse.csc_matrix, scipy.sparse.coo_array, np.float32])
@pytest.mark.parametrize("beta", [2, 1, 0])
def test_the_form_of_the_batches_does_not_matter(beta, convert):
    plain, other = (NMF(3, beta_loss=beta, random_state=0).fit(DATA[beta][:50]) for _ in range(2))
    batch = DATA[beta][50:150]
    H = plain.partial_fit(batch).components_
    np.testing.assert_allclose(other.partial_fit(convert(batch)).components_, H, atol=1e-5)
    error = np.sqrt(2 * divergence(beta, batch, plain.transform(batch) @ H))
    assert plain.reconstruction_err_ == pytest.approx(error, rel=0.02)


def test_it_goes_on_from_fit_and_fit_begins_anew():
    model = NMF(3, random_state=0).fit(COUNTS)
    H = model.components_
    model.partial_fit(COUNTS[:3])
    assert 0 < abs(model.components_ - H).max() < 0.01 * H.max()
    assert not hasattr(model, "result_")
    np.testing.assert_array_equal(model.fit(COUNTS).components_, H)


def test_labelled_features_are_aligned():
    frame = pd.DataFrame(COUNTS, columns=range(100, 120))
    model = NMF(3, random_state=0).partial_fit(frame[:50]).partial_fit(frame.iloc[50:, ::-1])
    expected = streamed(NMF(3, random_state=0), COUNTS, [50])
    np.testing.assert_allclose(model.components_, expected.components_, atol=1e-6)


@pytest.mark.parametrize(
    "batch, settings, message",
    [
        (-COUNTS, {}, "Negative values"),
        (COUNTS * np.nan, {}, "NaN"),
        (COUNTS[:0], {}, "0 sample"),
        (COUNTS, {"alpha_W": -1}, "alpha_W"),
        (COUNTS, {"beta_loss": 0}, "X has zeros"),
        (COUNTS, {"n_components": 0}, "n_components"),
    ],
)
@pytest.mark.parametrize("fitted", [False, True])
def test_bad_input_leaves_the_estimator_as_it_was(fitted, batch, settings, message):
    model = NMF(3).partial_fit(COUNTS[:50]) if fitted else NMF(3)
    before = pickle.dumps(model.set_params(**settings))
    with pytest.raises(ValueError, match=message):
        model.partial_fit(batch)
    assert pickle.dumps(model) == before


def test_what_a_stream_cannot_do():
    with pytest.raises(ValueError, match="give the start to fit first"):
        (model := NMF(3, init="custom")).partial_fit(COUNTS)
    with pytest.raises(NotFittedError):
        model.transform(COUNTS)
    model = NMF(3).partial_fit(COUNTS[:50])
    with pytest.raises(ValueError, match="X has 19 features"):
        model.partial_fit(COUNTS[:, 1:])
    with pytest.raises(ValueError, match="must stay 3 and 'frobenius'"):
        model.set_params(beta_loss=1).partial_fit(COUNTS)
