import numpy as np
import pytest
import scipy.sparse
import sklearn.datasets
import sklearn.metrics
import torch
from helpers import assert_stationary, for_model, objective, random_factors

import chitorch


@pytest.mark.parametrize(
    ("solver", "schedule"),
    [("auto", "adaptive"), ("auto", "geometric"), ("gcd", "adaptive"), ("lm", "adaptive")],
)
def test_result_is_a_stationary_point_of_the_symmetric_objective(solver, schedule):
    M = for_model("symnmf", noise=1.0)
    result = chitorch.symnmf(M, 3, solver=solver, schedule=schedule, tol=1e-12, random_state=0)
    np.testing.assert_array_equal(*result.factors)
    assert_stationary(M, result.factors, tolerance=1e-4)
    for run in result.runs:
        assert run.objective == pytest.approx(objective(M, run.factors), rel=1e-10)
        assert run.history.min() >= result.objective


def test_a_bipartite_graph_needs_the_penalty_to_grow():
    """Without symmetry, two components fit it exactly."""
    M = np.kron([[0, 1], [1, 0]], np.ones((20, 20)))
    result = chitorch.symnmf(M, 2, random_state=0)
    assert result.objective == pytest.approx(400)


@pytest.mark.parametrize("n", [10, 50])
def test_planted_matrix_is_fitted_exactly(n):
    (W,) = random_factors([n], 5)
    assert chitorch.symnmf(W @ W.T, 5, random_state=0).relative_error < 1e-8


@pytest.mark.parametrize("n", [25, 100, 600])
def test_five_blobs_are_recovered(n):
    centres = [[0, 0], [10, 0], [0, 10], [10, 10], [5, 5]]
    points, labels = sklearn.datasets.make_blobs(
        n, centers=centres, cluster_std=0.6, random_state=0
    )
    W, _ = chitorch.symnmf(chitorch.similarity(points), 5, random_state=0).factors
    assert sklearn.metrics.adjusted_rand_score(labels, W.argmax(1)) == 1


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_asymmetry_is_refused_with_its_size(convert):
    M = for_model("symnmf")
    with pytest.raises(ValueError, match="square"):
        chitorch.symnmf(convert(M[1:]), 2)
    M[0, 1] += 1e-16
    chitorch.symnmf(convert(M), 2)
    M[0, 1] += 0.25
    with pytest.raises(ValueError, match=r"not symmetric.* 0\.25"):
        chitorch.symnmf(convert(M), 2)


def test_options_without_a_meaning_are_refused():
    M = for_model("symnmf")
    for name, value in (
        ("fixed", {0: M[:, :2]}),
        ("l1", [1, 2]),
        ("mask", np.tri(12)),
        ("schedule", ""),
    ):
        with pytest.raises((TypeError, ValueError), match=name):
            chitorch.symnmf(M, 2, **{name: value})


def test_similarity_is_the_papers_formula():
    (points,) = random_factors([9], 2)
    e = np.exp(-np.square(points[:, None] - points).sum(2) / 0.3**2) - np.eye(9)
    expected = e / np.sqrt(np.outer(e.sum(1), e.sum(1)))
    np.testing.assert_allclose(chitorch.similarity(points, 0.3), expected, atol=1e-15)
    torch.testing.assert_close(
        chitorch.similarity(torch.tensor(points), 0.3), torch.tensor(expected)
    )
    np.testing.assert_allclose(chitorch.similarity(1e6 * points), chitorch.similarity(points))


@pytest.mark.parametrize("points", [[[0], [1], [2], [1e9]], [[1, 1]] * 3, [[0]] * 9 + [[1]]])
@pytest.mark.parametrize("sigma", [None, 1e-200, 1.0])
def test_similarity_has_no_nan(points, sigma):
    M = chitorch.similarity(points, sigma)
    assert np.isfinite(M).all() and M.max() <= 1 + 1e-12
    np.testing.assert_array_equal(M, M.T)


def test_a_demanding_tol_crosses_a_very_flat_valley():
    """Five pairs of points. Rotating the components into each other changes f only by 1e-12."""
    noise = np.random.default_rng([10, 1]).standard_normal((10, 2))
    points = np.tile([[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.5]], (2, 1)) + 0.06 * noise
    M = chitorch.similarity(points, 0.25)
    found = np.array([chitorch.symnmf(M, 5, tol=1e-12, random_state=s).objective for s in range(9)])
    assert np.median(found) - found.min() < 2e-14 and np.ptp(found) < 5e-13


@pytest.mark.parametrize("draw", [12, 14])
def test_seeds_agree_to_eleven_digits_in_a_curved_flat_valley(draw):
    """The limit that the manual states, on the worst two of ten draws of the points above."""
    noise = np.random.default_rng([draw, 1]).standard_normal((10, 2))
    points = np.tile([[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.5]], (2, 1)) + 0.06 * noise
    M = chitorch.similarity(points, 0.25)
    found = [chitorch.symnmf(M, 5, tol=1e-12, random_state=s).objective for s in range(3)]
    assert np.ptp(found) < 1e-11 * min(found)


def test_the_gap_stays_closed_on_a_graph_with_outliers():
    M = chitorch.similarity(np.random.default_rng(0).standard_cauchy((150, 3)))
    result = chitorch.symnmf(M, 15, n_init=8, discard="none", max_iter=500, random_state=0)
    assert {run.status for run in result.runs} == {"converged"}
