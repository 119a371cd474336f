"""The shortcuts for a winner that converges slowly: they must end where plain ANLS would."""

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import unconverged

import chitorch
from chitorch.data import Dense
from chitorch.data.anchored import Anchored
from chitorch.problems import cp
from chitorch.solvers import anchored


def mixtures(noise, seed=0):
    """Broad, overlapping spectra in positive amounts, so that few constraints are active."""
    random, t = np.random.default_rng(seed), np.linspace(0, 1, 120)
    spectra = np.exp(-0.5 * ((t - np.linspace(0, 1, 9)[:, None]) / 0.12) ** 2)
    amounts = random.gamma(4, size=(900, 9)) * 0.6 ** random.permutation(9)
    return amounts @ spectra + random.normal(0, noise, (900, 120))


@pytest.fixture
def periods(monkeypatch):
    """Treat these small matrices as large, and record the rough data of each `Anchored`."""
    kinds, init = [], Anchored.__init__
    monkeypatch.setattr(cp, "_LARGE", 0)
    monkeypatch.setattr(
        Anchored, "__init__", lambda *a: kinds.append(type(a[2]).__name__) or init(*a)
    )
    return kinds


def gain_of_exact_steps(X, W, H):
    """Return the fraction of f that SciPy's NNLS gains, in either factor."""
    f = np.square(X - W @ H.T).sum()
    best = [sum(scipy.optimize.nnls(A, x)[1] ** 2 for x in rows) for A, rows in ((H, X), (W, X.T))]
    return 1 - min(best) / f


@pytest.mark.parametrize(("noise", "stand_in"), [(0.01, "Compressed"), (1.5, "Dense")])
def test_anchored_products_end_at_a_true_minimum(noise, stand_in, periods):
    X = mixtures(noise)
    result = chitorch.nmf(X, 4, n_init=1, random_state=0, device="cpu", max_iter=5000)
    assert periods[-1] == stand_in
    assert gain_of_exact_steps(X, *result.factors) < 1e-10
    assert (np.diff(result.runs[0].history) <= 1e-12 * result.objective).all()


@unconverged
def test_the_first_iterations_on_a_large_matrix_are_not_lost_to_the_sketch(periods):
    options = {"n_init": 2, "random_state": 0, "device": "cpu", "max_iter": 20}
    found, plain = (chitorch.nmf(mixtures(0.01), 4, solver=s, **options) for s in ("auto", "anls"))
    assert found.objective == pytest.approx(plain.objective, rel=1e-3)


def test_a_sketch_that_misleads_is_given_up(periods, monkeypatch):
    monkeypatch.setattr(anchored, "_STEEP", np.inf)
    X = np.random.default_rng(0).random((900, 120))
    result = chitorch.nmf(X, 4, n_init=1, random_state=0, device="cpu", max_iter=5000)
    assert periods[-1] == "Dense" and "Compressed" in periods
    assert gain_of_exact_steps(X, *result.factors) < 1e-10


@unconverged
def test_a_nearly_exact_fit_is_not_stopped_by_the_stand_in():
    random = np.random.default_rng(0)
    X = random.gamma(0.7, 1, (1100, 3)) @ random.gamma(0.7, 1, (3, 1000))
    result = chitorch.nmf(X, 5, n_init=1, random_state=0, device="cpu", max_iter=300)
    assert result.relative_error < 1e-7 or not result.converged


@unconverged
@pytest.mark.parametrize("kind", ["large", "gaps", "signed"])
def test_the_history_is_true_at_the_end_of_every_period(kind, periods):
    X = mixtures(0.01)
    if kind == "gaps":
        X[np.random.default_rng(1).random(X.shape) < 0.2] = np.nan
    X = X.reshape(30, 30, 120) if kind == "signed" else X

    def fit(max_iter):
        options = {"n_init": 1, "random_state": 0, "device": "cpu", "max_iter": max_iter}
        return chitorch.cp(X, 4, nonnegative=kind != "signed", tol=0, **options)

    history = fit(120).runs[0].history
    for age in (40, 90):
        f = np.nansum(np.square(X - fit(age).reconstruct()))
        np.testing.assert_allclose(history[age - 1], f, rtol=2e-4)
    assert (np.diff(history) <= 1e-12 * history[-1]).all()


def test_the_excess_is_what_the_stand_in_leaves_out():
    X, S, W, H = map(torch.from_numpy, np.random.default_rng(0).random((4, 5, 5)))
    factors = [W[None].clone(), H[None].clone()]
    products = Anchored(Dense(X), Dense(S))
    steps = products.plan(factors, [0, 1])
    torch.testing.assert_close([step()[0] for step in steps], [H @ X.T, W @ X])
    factors[0] += S
    factors[1] -= X
    torch.testing.assert_close([step()[0] for step in steps], [H @ X.T - X @ S.T, W @ X + S @ S])
    torch.testing.assert_close(products.excess(Dense(X))[0], 2 * ((X - S) * (S.T @ X)).sum())
