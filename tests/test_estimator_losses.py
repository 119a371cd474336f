import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import sklearn.decomposition
from scipy.special import kl_div

import chitorch
from chitorch.estimators import NMF

RANDOM = np.random.default_rng(0)
MEAN = 10 * RANDOM.gamma(1, size=(30, 2)) @ RANDOM.gamma(1, size=(2, 12))
COUNTS = RANDOM.poisson(MEAN).astype(float)
DATA = {1: COUNTS, 0: MEAN * RANDOM.gamma(30, 1 / 30, MEAN.shape)}
PENALTIES = {"alpha_W": 0.003, "alpha_H": 0.001, "l1_ratio": 0.4}
THOROUGH = {"solver": "mu", "tol": 0, "max_iter": 2000, "random_state": 0}


def divergence(beta, X, M):
    return (kl_div(X, M) if beta else X / M - np.log(X / M) - 1).sum()


@pytest.mark.parametrize("penalties", [{}, PENALTIES], ids=["plain", "penalised"])
@pytest.mark.parametrize("beta", [1, 0])
def test_scikit_learn_cannot_improve_on_the_fit(beta, penalties):
    """Its updates stand still only at a minimum of its own objective."""
    X, ours = DATA[beta], NMF(2, beta_loss=beta, tol=1e-6, random_state=0, **penalties)
    W, H = ours.fit_transform(X), ours.components_
    theirs = sklearn.decomposition.NMF(2, init="custom", beta_loss=beta, **THOROUGH, **penalties)
    assert np.allclose(theirs.fit_transform(X, W=W.copy(), H=H.copy()), W, atol=1e-4 * W.max())
    assert np.allclose(theirs.components_, H, atol=1e-4 * H.max())
    assert ours.reconstruction_err_ == pytest.approx(theirs.reconstruction_err_, rel=1e-5)
    # With l1 under KL, its transform adds the penalty anew in each update, so it is no reference.
    expected = W[:5] if penalties else theirs.transform(X[:5])
    assert np.allclose(ours.transform(X[:5]), expected, atol=1e-3 * W.max())


@pytest.mark.parametrize(
    "names, loss",
    [
        (("frobenius", 2), "squared"),
        (("kullback-leibler", 1.0), "kl"),
        (("itakura-saito", 0), "itakura-saito"),
    ],
)
def test_a_loss_has_a_name_and_a_number(names, loss):
    for name in names:
        assert NMF(1, beta_loss=name, n_init=1).fit(DATA[0]).result_.loss == loss


@pytest.mark.parametrize("beta", [0.5, 3, "huber", None, [1]])
def test_other_betas_are_refused(beta):
    with pytest.raises(ValueError, match=r"beta_loss=.* is not supported.*'kullback-leibler'"):
        NMF(2, beta_loss=beta).fit(COUNTS)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_itakura_saito_refuses_zeros(kind):
    with pytest.raises(ValueError, match="X has zeros"):
        NMF(2, beta_loss=0).fit(kind(COUNTS))


@pytest.mark.parametrize("beta", [1, 0])
def test_a_row_is_transformed_as_if_alone(beta):
    model = NMF(2, beta_loss=beta, random_state=0).fit(DATA[beta])
    X = DATA[beta][:6] * np.array([1, 1e9, 1e-3, 1, 1e5, 1])[:, None]
    for row, together in zip(X, model.transform(X), strict=True):
        assert np.allclose(model.transform([row])[0], together, atol=1e-5 * together.max())


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csc_matrix, np.float32])
def test_counts_in_a_feature_that_was_empty(kind):
    X = COUNTS.copy()
    X[:, 3] = X[7] = 0
    model = NMF(2, beta_loss="kullback-leibler", random_state=0)
    W, H = model.fit_transform(kind(X)), model.components_.astype(float)
    assert model.reconstruction_err_**2 / 2 == pytest.approx(divergence(1, X, W @ H), rel=1e-5)
    new = X[5:8] + 50 * np.eye(12)[3]
    found = model.transform(kind(new))
    assert found.dtype == kind(new).dtype and not found[2].any()
    assert not model.transform(kind(new[2:])).any()
    best = scipy.optimize.minimize(
        lambda w: divergence(1, X[5], w @ H), [1, 1], method="Powell", bounds=[(1e-9, 1e3)] * 2
    )
    assert divergence(1, X[5], found[0] @ H) <= best.fun + 1e-6


def test_diagnostics_know_the_loss():
    X = COUNTS.reshape(30, 4, 3)
    result = chitorch.ncp(X, 2, loss="kl", n_init=1, random_state=0)
    assert "kl loss" in repr(result) and "kl loss" in result._repr_html_()
    with pytest.warns(UserWarning, match="least squares, but the model has loss='kl'"):
        chitorch.core_consistency(result, X)
    assert "huber loss (delta 2.5)" in repr(chitorch.ncp(X, 1, loss="huber", delta=2.5))
