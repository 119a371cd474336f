"""Constraints, known zeros and smoothness, against SciPy's solvers and planted factors."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
import torch
import xarray as xr

import chitorch
from chitorch.constraints import CONSTRAINTS
from chitorch.constraints.quadratic import Quadratic

SHAPES = ["unimodal", "increasing", "decreasing"]


def holds(name, factor):
    steps = np.diff(factor, axis=0)
    if name == "sum-to-one":
        return np.allclose(factor.sum(1), 1, rtol=0, atol=1e-14)
    if name == "unimodal":
        return not ((steps > 0) & (np.cumsum(steps < 0, axis=0) > 0)).any()
    return (steps >= 0).all() if name == "increasing" else (steps <= 0).all()


def planted(name, n=30, others=(12,), seed=0):
    random, t = np.random.default_rng(seed), np.linspace(0, 1, n)[:, None]
    peaks = np.exp(-0.5 * ((t - [0.3, 0.5, 0.65]) / 0.1) ** 2)
    first = {
        "unimodal": peaks,
        "increasing": peaks.cumsum(0) / 7,
        "decreasing": peaks.cumsum(0)[::-1] / 7,
        "sum-to-one": random.dirichlet([0.5] * 3, n),
    }[name]
    return [first, *(random.random((size, 3)) ** 2 + 0.02 for size in others)]


def model_of(factors):
    return factors[0] @ factors[1].T if len(factors) == 2 else np.einsum("ir,jr,kr->ijk", *factors)


def noisy(factors, level=0.05):
    X = model_of(factors)
    return X + level * X.std() * np.random.default_rng(1).normal(size=X.shape)


def roughness(factor):
    return np.square(np.diff(factor, 2, axis=0)).sum()


def loss_of(loss, X, M):
    if loss == "kl":
        return np.nansum(scipy.special.kl_div(X, M))
    if loss == "huber":
        return 2 * np.nansum(scipy.special.huber(2.0, X - M))
    return np.nansum((X - M) ** 2)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_one_column_is_scipys_weighted_isotonic_regression(name, nonnegative):
    random = np.random.default_rng(0)
    y, w = random.normal(size=25) + 2 * np.sin(np.arange(25) / 6), random.random(25) + 0.1
    errors = []
    for at in {"unimodal": range(26), "increasing": [25], "decreasing": [0]}[name]:
        parts = [(slice(at), True), (slice(at, None), False)]
        fit = [
            scipy.optimize.isotonic_regression(y[part], weights=w[part], increasing=up).x
            for part, up in parts
            if len(y[part])
        ]
        errors.append(w @ (np.concatenate(fit).clip(0 if nonnegative else -np.inf) - y) ** 2)
    options = {"fixed": {1: [[1.0]]}, "mask": w[:, None], "nonnegative": nonnegative}
    found = chitorch.cp(y[:, None], 1, constraints={0: name}, random_state=0, **options)
    assert holds(name, found.factors[0])
    assert found.objective == pytest.approx(min(errors), rel=1e-9)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("rows", [1, 20])
def test_the_compiled_passes_equal_the_torch_ones(name, rows):
    random, constraint = np.random.default_rng(0), CONSTRAINTS[name](True)
    other, slope = (torch.from_numpy(random.normal(size=s)) for s in [(2, 3, 5, rows), (2, 3, 20)])
    zeros = torch.from_numpy(random.random((3, 20)) < 0.05)
    origin = constraint.nearest(zeros, slope.square(), None)
    quadratic = Quadratic(origin, torch.einsum("bsji,btji->bsti", other, other), slope, None, zeros)
    found = constraint.descend(quadratic)
    torch.testing.assert_close(found, quadratic.descend_by_columns(constraint.nearest))
    assert (quadratic.change(found) < 0).all()


@pytest.mark.parametrize("nonnegative", [False, True])
def test_fractions_are_scipys_quadratic_programme(nonnegative):
    W, H = planted("sum-to-one", 8)
    X, allowed = noisy([W, H], 0.5), np.arange(24).reshape(8, 3) % 5 > 0
    X[2, 3] = np.nan
    options = {"constraints": {0: "sum-to-one"}, "allowed": {0: allowed}, "fixed": {1: H}}
    found = chitorch.cp(X, 3, nonnegative=nonnegative, random_state=0, **options)
    for x, free, row in zip(X, allowed, found.factors[0], strict=True):
        best = scipy.optimize.minimize(
            lambda w, x=x: np.nansum((x - H @ w) ** 2),
            free / free.sum(),
            bounds=[(0 if nonnegative else None, None) if f else (0, 0) for f in free],
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
            tol=1e-14,
        )
        np.testing.assert_allclose(row, best.x, atol=1e-5)
    assert holds("sum-to-one", found.factors[0]) and not found.factors[0][~allowed].any()


@pytest.mark.parametrize("smooth", [0.1, 100, 1e5])
@pytest.mark.parametrize("increasing", [False, True])
def test_a_smooth_factor_is_scipys_nnls(smooth, increasing):
    W, H = planted("unimodal", 40)
    X, D = noisy([W, H], 0.5), np.diff(np.eye(40), 2, axis=0)
    A = np.vstack([np.kron(np.eye(40), H), smooth**0.5 * np.kron(D, np.eye(3))])
    A = A @ np.kron(np.tri(40), np.eye(3)) if increasing else A
    best = scipy.optimize.nnls(A, np.r_[X.ravel(), np.zeros(38 * 3)], maxiter=10**4)[1] ** 2
    options = {"constraints": {0: ["increasing"] * increasing}, "fixed": {1: H}, "n_init": 1}
    found = chitorch.nmf(X, 3, smooth=[smooth, 0], random_state=0, **options)
    assert found.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("name", [*SHAPES, "sum-to-one"])
@pytest.mark.parametrize(
    ("loss", "others", "gaps"),
    [("squared", (12,), 0), ("squared", (8, 6), 0.2), ("kl", (12,), 0.1), ("huber", (12,), 0)],
)
def test_the_fit_is_feasible_and_no_worse_than_the_planted_factors(name, loss, others, gaps):
    true, random = planted(name, others=others), np.random.default_rng(2)
    true[1] *= 200
    X = random.poisson(M := model_of(true)).astype(float)
    X[random.random(X.shape) < gaps] = np.nan
    options = {"loss": loss, "delta": 2.0 if loss == "huber" else None, "tol": 1e-5, "n_init": 4}
    found = chitorch.ncp(X, 3, constraints={0: name}, random_state=0, **options)
    assert all(holds(name, run.factors[0]) for run in found.runs)
    assert found.objective == pytest.approx(loss_of(loss, X, found.reconstruct()), rel=1e-9)
    assert found.objective <= loss_of(loss, X, M)
    history = found.runs[found.best_index].history
    assert history[-2] == pytest.approx(found.objective, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "l1", "l2", "smooth"),
    [
        ("unimodal", (0, 0), (0, 0), (3, 0)),
        ("unimodal", (0.01, 0), (0, 0.02), (3, 0)),
        ("increasing", (0, 0), (0.01, 0.01), (0.1, 0.1)),
        ("sum-to-one", (0, 0), (0.01, 0), (0.002, 0)),
        ("sum-to-one", (0, 0.01), (0.01, 0.01), (0, 0)),
    ],
)
def test_penalties_are_minimised_and_counted(name, l1, l2, smooth):
    W, H = planted(name)
    X = noisy([W, H])

    def f(*factors):
        terms = zip(factors, l1, l2, smooth, strict=True)
        penalty = sum(a * F.sum() + b * (F**2).sum() + c * roughness(F) for F, a, b, c in terms)
        return loss_of("squared", X, model_of(factors)) + penalty

    options = {"l1": l1, "l2": l2, "smooth": smooth, "n_init": 3, "tol": 1e-6}
    found = chitorch.nmf(X, 3, constraints={0: name}, random_state=0, **options)
    assert holds(name, found.factors[0])
    assert found.objective == pytest.approx(f(*found.factors), rel=1e-9)
    assert found.runs[found.best_index].history[-2] == pytest.approx(found.objective, rel=1e-4)
    if name == "unimodal" and not l2[1]:
        norms = np.linalg.norm(H, axis=0)
        W, H = W * norms, H / norms
        np.testing.assert_allclose(np.linalg.norm(found.factors[1], axis=0), 1)
    assert found.objective <= f(W, H)


def test_allowed_is_aligned_and_keeps_the_order_of_the_components():
    W, H = planted("unimodal")
    W = np.where(W > 0.02, W, 0) * [0.2, 1, 5]
    X = pd.DataFrame(noisy([W, H], 0.01), index=[f"t{i}" for i in range(30)]).rename_axis("time")
    windows = pd.DataFrame(W > 0, X.index, ["early", "middle", "late"]).sample(frac=1)
    options = {"constraints": {"time": "unimodal"}, "allowed": {"time": windows}}
    found = chitorch.nmf(X, 3, n_moves=20, tol=1e-6, random_state=0, **options)
    assert list(found.components.labels) == ["early", "middle", "late"]
    for run in found.runs:
        if run.factors:
            assert not run.factors[0][W == 0].any() and holds("unimodal", run.factors[0])
    assert np.corrcoef(found.factors[0].T, W.T).diagonal(3).min() > 0.98
    assert found.objective <= loss_of("squared", X.values, W @ H.T)


def test_sparse_batches_keep_their_own_programs():
    random, batch = np.random.default_rng(0), np.arange(60) % 2
    allowed = np.c_[batch == 0, batch == 1]  # the third program is shared
    W, H = random.gamma(2, size=(60, 3)), random.gamma(0.2, size=(40, 3))
    W[:, :2] *= allowed
    X = random.poisson(W @ H.T)
    options = {"allowed": {0: allowed}, "loss": "kl", "tol": 1e-5, "n_init": 4, "random_state": 0}
    found = chitorch.nmf(scipy.sparse.csr_array(X), 3, **options)
    assert not found.factors[0][:, :2][~allowed].any()
    assert found.objective <= loss_of("kl", X, W @ H.T)


def test_a_users_projection_gives_bounded_least_squares():
    W, H = planted("unimodal", 9)
    X = noisy([W, H])
    found = chitorch.nmf(X, 3, fixed={1: H}, constraints={0: lambda A: A.clamp(max=0.5)})
    best = [scipy.optimize.lsq_linear(H, x, (0, 0.5), "bvls").x for x in X]
    np.testing.assert_allclose(found.factors[0], best, atol=1e-5)


def test_a_row_without_data_lies_between_its_neighbours():
    X = noisy(planted("unimodal"))
    X[[9, 15, 16]] = np.nan
    W = chitorch.nmf(X, 3, constraints={0: "unimodal"}, tol=1e-6, random_state=0).factors[0]
    np.testing.assert_allclose(W[9], (W[8] + W[10]) / 2)
    np.testing.assert_allclose(W[15], (2 * W[14] + W[17]) / 3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unimodal", "sum-to-one"])
@pytest.mark.parametrize("loss", ["squared", "kl"])
def test_replicates_are_feasible_and_near_the_fit(name, loss):
    W, H = planted(name, others=(20,))
    X = np.random.default_rng(0).poisson(W @ H.T * 2000)
    X = scipy.sparse.csr_array(X) if loss == "kl" else X
    options = {"constraints": {0: name}, "loss": loss, "tol": 1e-4, "random_state": 0}
    found = chitorch.bootstrap(X, 3, n_replicates=4, resample="rows", **options)
    assert all(holds(name, each) for each in [*found.replicates[0], found.consensus.factors[0]])
    assert found.stability.min() > 0.9
    for each in zip(*found.replicates, strict=True):
        fit = found.result.reconstruct()
        assert np.linalg.norm(model_of(each) - fit) < 0.15 * np.linalg.norm(fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"constraints": {0: "unimodal"}}, {"allowed": {0: np.arange(120).reshape(30, 4) != 2}}],
)
def test_the_sweep_finds_the_planted_rank(options):
    X = noisy(planted("unimodal", others=(20,)), 0.03)
    assert chitorch.sweep_ranks(X, range(2, 5), random_state=0, **options).suggested_rank == 3


@pytest.mark.parametrize(
    "other",
    [
        {"constraints": {0: "increasing"}},
        {"constraints": {0: lambda A: A.clamp(max=2)}},
        {"allowed": {1: np.tri(12, 3, 1)}},
        {"smooth": [1, 0]},
    ],
)
def test_a_checkpoint_knows_its_constraints(other, tmp_path):
    X, first = noisy(planted("unimodal")), {"constraints": {0: lambda A: A.clamp(max=1)}}
    options = {"n_init": 2, "tol": 1e-2, "random_state": 0, "checkpoint": tmp_path / "search"}
    found = chitorch.nmf(X, 3, **first, **options)
    assert chitorch.nmf(X, 3, **first, **options).objective == pytest.approx(found.objective)
    with pytest.raises(chitorch.FormatError, match="another search"):
        chitorch.nmf(X, 3, **first | other, **options)


def test_both_modes_may_sum_to_one_in_float32():
    W, H = planted("sum-to-one")[0], planted("sum-to-one", 12, seed=1)[0]
    X = xr.DataArray((W @ H.T).astype("float32"), dims=["sample", "channel"])
    found = chitorch.nmf(X, 3, constraints=dict.fromkeys(X.dims, "sum-to-one"), random_state=0)
    assert found.relative_error < 1e-5
    np.testing.assert_allclose(found.factors[1].sum(1), 1, atol=1e-6)


ALL = np.ones((6, 2), bool)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": {0: "unimodel"}}, r"constraints\[0\].*unimodal"),
        ({"constraints": {2: "unimodal"}}, "only 2 modes"),
        ({"constraints": {0: "unimodal", -2: "unimodal"}}, "twice"),
        ({"constraints": {0: ["unimodal", "sum-to-one"]}}, "no exact projection"),
        ({"constraints": {0: "unimodal"}, "solver": "lm"}, "takes no constraints"),
        ({"constraints": {0: "sum-to-one"}, "fixed": {0: ALL}}, "misses constraints"),
        ({"constraints": {0: "sum-to-one"}, "fixed": {0: ALL[:, :1]}}, "only some"),
        ({"constraints": {0: "sum-to-one"}, "allowed": {0: np.tri(6, 2, -1)}}, "row 0"),
        ({"constraints": {0: "decreasing"}, "allowed": {0: np.tri(6, 2)}}, "component 1"),
        ({"constraints": {0: lambda A: A[0]}}, "must return factors of the shape"),
        ({"constraints": {0: lambda A: A * torch.nan}}, "returned NaN"),
        ({"constraints": {0: lambda A: -A.abs() - 1}}, "negative entries"),
        ({"allowed": {0: ALL * 0.5}}, "only True and False"),
        ({"allowed": {0: ALL.T}}, r"allowed\[0\]"),
        ({"allowed": {0: ALL * [1, 0]}}, "no entry of component 1"),
        ({"allowed": {0: np.tri(6, 2, -1)}, "loss": "kl"}, "f is infinite"),
        ({"allowed": {0: np.tri(6, 2)}, "fixed": {0: ALL}}, "is not zero"),
        ({"nonnegative": False, "smooth": 1, "l1": 1}, "l1 on mode 0"),
        ({"nonnegative": False, "constraints": {0: "unimodal"}, "allowed": {0: ALL}}, "beside"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(options, message):
    with pytest.raises(ValueError, match=message):
        chitorch.cp(np.ones((6, 5)), 2, **{"nonnegative": True} | options)
