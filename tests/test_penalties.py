import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import for_model, gradients, objective, planted, random_factors, violation

import chitorch


def slopes(X, result, l2, mask=1.0):
    l2 = np.broadcast_to(l2, X.ndim)
    return [
        g + 2 * w * f
        for g, w, f in zip(gradients(X, result.factors, mask), l2, result.factors, strict=True)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["nmf", "ncp", "cp", "symnmf"])
@pytest.mark.parametrize(
    ("solver", "l1", "l2"),
    [(s, *pair) for s in ("auto", "gcd", "lm") for pair in ((0.3, 0), (0, 0.3), (0.2, 0.1))]
    + [("auto", 1e-4, 0)],
)
def test_the_stated_objective_is_minimised(model, solver, l1, l2):
    X, function = 10 * for_model(model), getattr(chitorch, model)
    options = {"l1": l1, "l2": l2, "solver": solver, "tol": 1e-13, "n_init": 3, "random_state": 0}
    if (model, solver) == ("cp", "lm") and l1:
        with pytest.raises(ValueError, match="solver='lm' cannot take l1"):
            function(X, 2, **options)
        return
    result = function(X, 2, **options)
    assert result.objective == pytest.approx(objective(X, result.factors, l1=l1, l2=l2), rel=1e-11)
    assert result.relative_error == pytest.approx(
        objective(X, result.factors) ** 0.5 / np.linalg.norm(X)
    )
    assert result.relative_error < 0.3
    for factor, slope in zip(result.factors, slopes(X, result, l2), strict=True):
        assert violation(factor, slope, model != "cp", l1) < 1e-3


def test_penalties_per_mode_with_gaps():
    X, l1, l2 = 10 * for_model("ncp"), [0.5, 0, 0.1], [0, 2.0, 0.3]
    mask = np.indices(X.shape).sum(0) % 3 > 0
    result = chitorch.ncp(X, 2, l1=l1, l2=l2, mask=mask, random_state=0)
    assert result.objective == pytest.approx(objective(X, result.factors, mask, l1, l2), rel=1e-11)
    for factor, slope, weight in zip(result.factors, slopes(X, result, l2, mask), l1, strict=True):
        assert violation(factor, slope, l1=weight) < 1e-3


def test_a_ridge_shrinks_the_singular_values():
    X = planted((12, 9), 6, signed=True)
    values = np.linalg.svd(X, compute_uv=False)
    ridge = values[2:4].mean()
    kept = np.where(np.arange(9) < 5, np.maximum(values - ridge, 0), 0)
    expected = np.square(values - kept).sum() + 2 * ridge * kept.sum()
    assert chitorch.cp(X, 5, l2=ridge, random_state=0).objective == pytest.approx(
        expected, rel=1e-7
    )


@pytest.mark.parametrize("penalty", [{"l1": [0.5, 0, 0]}, {"l2": [0.2, 0.1, 0]}])
def test_modes_without_a_penalty_are_held_to_unit_columns(penalty):
    X = 10 * for_model("ncp")
    result = chitorch.ncp(X, 2, random_state=0, **penalty)
    assert result.objective == pytest.approx(objective(X, result.factors, **penalty), rel=1e-11)
    l1, l2 = penalty.get("l1", [0] * 3), penalty.get("l2", [0] * 3)
    for mode, (factor, slope) in enumerate(zip(result.factors, slopes(X, result, l2), strict=True)):
        if not (l1[mode] or l2[mode]):
            np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1)
            slope = slope - (slope * factor).sum(0) * factor  # along the sphere
        assert violation(factor, slope, l1=l1[mode]) < 1e-3
    with pytest.raises(ValueError, match="solver='lm' needs"):
        chitorch.ncp(X, 2, solver="lm", **penalty)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_a_huge_penalty_gives_zeros(convert):
    X = for_model("nmf")
    with pytest.warns(chitorch.DegeneracyWarning, match="every component to zero"):
        result = chitorch.nmf(convert(X), 2, l1=1e4, random_state=0)
    assert not any(factor.any() for factor in result.factors)
    assert result.objective == pytest.approx(np.square(X).sum())


@pytest.mark.parametrize("solver", ["auto", "gcd", "lm"])
def test_one_fixed_factor_is_scipys_nnls(solver):
    X, H = planted((15, 9), 4, noise=0.2), random_factors([9], 3, seed=1)[0] * [1e-2, 1, 30]
    result = chitorch.nmf(X, 3, fixed={1: H}, solver=solver, tol=0, n_init=2, random_state=0)
    np.testing.assert_array_equal(result.factors[1], H)
    expected = np.array([scipy.optimize.nnls(H, row)[0] for row in X])
    np.testing.assert_allclose(result.factors[0] @ H.T, expected @ H.T, atol=1e-6)


def test_a_fixed_factor_keeps_its_order_and_counts_in_the_penalty():
    factors = random_factors((8, 7, 6), 3)
    X = np.einsum("ir,jr,kr,r->ijk", *factors, [1, 20, 5])
    result = chitorch.cp(X, 3, fixed={-1: factors[2]}, random_state=0)
    np.testing.assert_array_equal(result.factors[2], factors[2])
    assert result.relative_error < 1e-8
    for l2 in (0.1, [0, 0, 0.1]):
        result = chitorch.ncp(X, 3, fixed={2: factors[2]}, l2=l2, random_state=0)
        assert result.objective == pytest.approx(objective(X, result.factors, l2=l2))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_nearly_equal_models_with_different_penalties_are_not_duplicates(seed):
    X = np.abs(planted((40, 12), 5, noise=0.1))
    options = {"l1": [0.02, 0.03], "l2": [0.015, 0.025], "random_state": seed}
    found, full = chitorch.nmf(X, 3, **options), chitorch.nmf(X, 3, discard="none", **options)
    assert found.objective == pytest.approx(full.objective, rel=1e-6)
    assert found.n_reached <= full.n_reached < 10
