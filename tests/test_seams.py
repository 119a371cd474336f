"""A new constraint or loss is one class, and the rest of the library takes it as it is."""

import numpy as np
import pytest
import scipy.optimize
from helpers import planted

import chitorch
from chitorch.constraints import Constraint
from chitorch.kernels.elementwise import if_above
from chitorch.kernels.interface.entries import Terms
from chitorch.losses import Entrywise


class AtMostOne(Constraint):
    name, scale_free = "at most one", False

    def project(self, columns, weights):
        return columns.clamp(0 if self.nonnegative else None, 1)


class AtMostOneTogether(AtMostOne):
    name, by_column = "at most one, all columns together", False


def value(x, m, w, _):
    return w * if_above(x, 0, (x - m) * (x - m) / x, 0)


def derivatives(x, m, w, _):
    return w * if_above(x, 0, 2 * (m - x) / x, 0), w * if_above(x, 0, 2 / x, 0)


def remainder(x, m, d, w, _):
    return w * if_above(x, 0, d * d / x, 0)


class Relative(Entrywise):
    name, degree, curvature = "relative", 1, 2.0
    terms = Terms(value, derivatives, remainder, 0.0)


def fit(X, rank, **options):
    return chitorch.nmf(X, rank, random_state=0, **options)


@pytest.mark.parametrize("name", [AtMostOne.name, AtMostOneTogether.name])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_projection_gives_bounded_least_squares(name, gaps):
    random = np.random.default_rng(0)
    H = 5 * random.random((12, 3))
    X = 1.5 * random.random((9, 3)) @ H.T
    X[[0, 4], [1, 7]] = np.nan if gaps else 0
    found = fit(X, 3, fixed={1: H}, constraints={0: name}, n_init=2, tol=1e-12)
    seen = ~np.isnan(X)
    rows = [
        scipy.optimize.lsq_linear(H[s], x[s], (0, 1), "bvls").x
        for x, s in zip(X, seen, strict=True)
    ]
    assert (np.array(rows) == 1).any()
    np.testing.assert_allclose(found.factors[0], rows, atol=1e-4)


def test_a_projected_mode_is_searched_beside_a_fused_one():
    X = 50 * planted((15, 12), 3, noise=0.05)
    found = fit(X, 3, constraints={0: AtMostOne.name})
    assert found.factors[0].min() >= 0 and found.factors[0].max() <= 1 + 1e-15
    assert found.objective == pytest.approx(np.square(X - found.reconstruct()).sum())
    # The other mode can take any scale, so the bound costs nothing.
    assert found.objective == pytest.approx(chitorch.nmf(X, 3, random_state=0).objective, rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_loss_is_found_by_its_name():
    X = np.abs(planted((15, 12), 3, noise=0.05)) + 0.1
    found = chitorch.nmf(X, 3, loss="relative", random_state=0)
    weighted = chitorch.nmf(X, 3, mask=1 / X, random_state=0)
    assert found.loss == "relative"
    assert found.objective == pytest.approx(weighted.objective, rel=1e-6)
