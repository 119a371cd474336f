import numpy as np
import pytest
import sklearn.datasets
import tensorly
import torch
from helpers import (
    assert_stationary,
    degenerate,
    for_model,
    full,
    objective,
    planted,
    random_factors,
    unconverged,
)

import chitorch
from chitorch.data import dense


@pytest.fixture(scope="module")
def digits():
    return sklearn.datasets.load_digits().data


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "starts", "known"), [(10, 16, 728218.93), (16, 64, 454358.13)])
def test_digits_reach_the_best_known_value(digits, rank, starts, known):
    result = chitorch.nmf(digits, rank, n_init=starts, random_state=0)
    assert result.objective == pytest.approx(known, rel=1e-7)
    assert result.converged
    assert_stationary(digits, result.factors)
    for run in result.runs:  # most of them never left float32
        assert run.objective == pytest.approx(objective(digits, run.factors), rel=1e-10)
        assert run.history.min() >= result.objective


@pytest.mark.slow
def test_tensors_reach_the_best_known_values(digits):
    cube = tensorly.datasets.load_indian_pines().tensor
    for X, rank, known in (
        (digits.reshape(-1, 8, 8), 12, 735786.47),
        (cube[::3, ::3, ::2] / cube.max(), 8, 193.8077),
    ):
        assert chitorch.ncp(X, rank, n_init=64, random_state=0).objective < known * (1 + 1e-3)


@pytest.mark.parametrize("solver", ["auto", "anls", "gcd", "lm"])
@pytest.mark.parametrize("shape", [(20, 15), (9, 8, 7), (3, 20, 4), (5, 4, 6, 3), (3, 4, 3, 2, 4)])
def test_result_is_a_true_stationary_point(shape, solver):
    X = planted(shape, 3, noise=0.2)
    result = chitorch.ncp(X, 2, solver=solver, tol=1e-12, n_init=3, random_state=0)
    assert [factor.shape for factor in result.factors] == [(n, 2) for n in shape]
    assert result.objective == pytest.approx(objective(X, result.factors), rel=1e-11)
    assert result.relative_error == pytest.approx(result.objective**0.5 / np.linalg.norm(X))
    np.testing.assert_allclose(result.reconstruct(), full(result.factors))
    assert (np.diff(result.cp_tensor.weights) <= 0).all()
    assert_stationary(X, result.factors)


def test_as_good_as_tensorly():
    X = planted((15, 12, 10), 5, noise=0.1)
    fits = (
        tensorly.decomposition.non_negative_parafac_hals(X, 3, init="random", random_state=seed)
        for seed in range(3)
    )
    theirs = min(np.square(X - tensorly.cp_to_tensor(fit)).sum() for fit in fits)
    assert chitorch.ncp(X, 3, random_state=0).objective <= theirs


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("shape", "rank"), [((20, 10), 5), ((40, 30), 10), ((10, 5, 15), 5), ((10, 20, 30), 5)]
)
def test_planted_problems_are_solved_exactly(shape, rank, seed):
    X = planted(shape, rank, seed)
    assert chitorch.ncp(X, rank, random_state=seed).relative_error < 1e-8
    result = chitorch.ncp(X, rank, target=2.2e-16, random_state=seed)
    assert objective(X, result.factors) <= 2.2e-16
    assert result.runs[result.best_index].status == "target"


@pytest.mark.parametrize("target", [1e-6, 1e-12, 1e-18])
def test_a_tiny_objective_is_still_true(target):
    X = full([factor**4 for factor in random_factors((30, 20, 10), 3)])
    result = chitorch.ncp(X, 3, target=target, solver="anls", segment=1, random_state=0)
    assert 1e-4 * target < result.objective <= target
    assert result.objective == pytest.approx(objective(X, result.factors), rel=1e-4, abs=0)
    assert all(run.history.min() >= result.objective for run in result.runs)


def test_float32_hands_over_where_it_cannot_resolve():
    X = full([factor**6 for factor in random_factors((400, 300), 4)])
    assert chitorch.nmf(X, 4, n_init=2, random_state=0).relative_error < 1e-8


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scaled_data_gives_the_scaled_answer(digits, scale):
    plain, scaled = (chitorch.nmf(c * digits, 6, n_init=4, random_state=0) for c in (1, scale))
    assert scaled.objective == pytest.approx(scale**2 * plain.objective, rel=1e-9, abs=0)
    np.testing.assert_allclose(scaled.factors[0] / scale**0.5, plain.factors[0], atol=1e-6)


@pytest.mark.parametrize("function", [chitorch.ncp, chitorch.cp])
def test_large_data_is_cast_block_by_block(monkeypatch, function):
    X = for_model("ncp").repeat(12, 0).repeat(10, 1).repeat(6, 2)
    whole = function(X, 2, n_init=2, random_state=0)
    monkeypatch.setattr(dense, "COPY_LIMIT", 0)
    monkeypatch.setattr(
        dense.Dense,
        "_tiling",
        lambda *_: [(slice(a, a + 4000), slice(b, b + 4000)) for a in (0, 4000) for b in (0, 4000)],
    )
    assert function(X, 2, n_init=2, random_state=0).objective == pytest.approx(whole.objective)


@pytest.mark.parametrize("backend", ["numpy", "pytorch"])
@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy])
def test_tensorly_accepts_the_cp_tensor(backend, convert):
    X = for_model("ncp")
    result = chitorch.ncp(convert(X), 2, random_state=0)
    assert type(result.factors[0]) is type(result.reconstruct()) is type(convert(X))
    with tensorly.backend_context(backend):
        model = result.cp_tensor
        rebuilt = tensorly.to_numpy(tensorly.cp_to_tensor(model))
        weights = tensorly.cp_normalize(model).weights
        norm = float(tensorly.cp_norm(model))
        tensorly.decomposition.parafac(tensorly.tensor(X), 2, init=model, n_iter_max=1)
    np.testing.assert_allclose(rebuilt, full(result.factors))
    np.testing.assert_allclose(weights, model.weights)
    assert norm == pytest.approx(np.linalg.norm(rebuilt))


@pytest.mark.parametrize(
    ("given", "asked", "returned"),
    [("f4", None, "f4"), ("f8", "float32", "f4"), ("f4", torch.float64, "f8"), ("i2", None, "f8")],
)
def test_dtypes(given, asked, returned):
    X = (1000 * for_model("ncp")).astype(given)
    result = chitorch.ncp(X, 2, dtype=asked, random_state=0)
    assert result.factors[0].dtype == returned
    assert result.objective == pytest.approx(objective(X, result.factors), rel=1e-9)
    assert result.objective == pytest.approx(chitorch.ncp(X.astype(float), 2).objective, rel=1e-6)


@pytest.mark.slow
@unconverged
@degenerate
@pytest.mark.parametrize("solver", ["anls", "gcd", "lm"])
@pytest.mark.parametrize("model", ["nmf", "ncp", "cp", "symnmf"])
@pytest.mark.parametrize("extra", [{}, {"l2": 0.01}, {"mask": True}], ids=str)
def test_histories_depend_on_neither_segments_nor_company(model, solver, extra):
    X = for_model(model, noise=1.0)
    if "mask" in extra:
        extra = {"mask": np.indices(X.shape).sum(0) % 5 > 0}
    options = {"discard": "none", "max_iter": 30, "tol": 0, "random_state": 3, "solver": solver}

    def history(**changes):
        return getattr(chitorch, model)(X, 3, **options, **extra, **changes).runs[1].history

    together = history(n_init=4, segment=30)
    for other in (history(n_init=4), history(n_init=2, batch_size=1, segment=7)):
        assert len(other) >= 20
        np.testing.assert_allclose(other[:20], together[:20], rtol=1e-7)
        # By now LM's damping is near eps, and rounding can decide whether a step is accepted.
        np.testing.assert_allclose(other, together[: len(other)], 1e-5 if solver == "lm" else 1e-7)


@unconverged
def test_an_own_start_is_used_as_it_is():
    X, factors = for_model("ncp"), random_factors((8, 7, 6), 2, seed=5)
    model = tensorly.cp_tensor.CPTensor((np.array([7.0, 0.01]), factors))
    before = objective(X, [factors[0] * model.weights, *factors[1:]])
    at_once = chitorch.ncp(X, 2, init=model, n_init=1, target=2 * before)
    assert (at_once.n_iter, at_once.objective) == (0, pytest.approx(before))

    options = {"n_init": 4, "max_iter": 5, "random_state": 0}
    mixed, random = (
        chitorch.ncp(X, 2, init=[model, factors], **options),
        chitorch.ncp(X, 2, **options),
    )
    same = [np.allclose(a.history, b.history) for a, b in zip(mixed.runs, random.runs, strict=True)]
    assert same == [False, False, True, True]
    assert len(chitorch.ncp(X, 2, init=[factors] * 3, n_init=1).runs) == 3


@pytest.mark.slow
@pytest.mark.parametrize("model", ["nmf", "ncp", "cp", "symnmf"])
@pytest.mark.parametrize("everywhere", [False, True])
@pytest.mark.parametrize("extra", [{}, {"solver": "gcd"}, {"solver": "lm"}, {"l2": 1e-3}], ids=str)
def test_a_dead_component_is_revived(model, everywhere, extra):
    X, function = for_model(model), getattr(chitorch, model)
    init = random_factors(X.shape, 2)
    if model == "symnmf":
        init = [init[0]] * 2
    for factor in init if everywhere else init[:1]:
        factor[:, 1] = 0
    revived = function(X, 2, init=init, n_init=1, **extra)
    assert revived.objective == pytest.approx(function(X, 2, **extra).objective, rel=1e-4)


def test_a_slow_stretch_is_not_convergence():
    """The start is all but a saddle point: both components are half of the best single one."""
    X = planted((9, 8, 7), 2, noise=0.01)
    single = chitorch.ncp(X, 1, tol=0).factors
    init = [
        np.hstack([f, f]) / 2 ** (1 / 3) * (1 + 1e-7 * r)
        for f, r in zip(single, random_factors(X.shape, 2), strict=True)
    ]
    best = chitorch.ncp(X, 2, random_state=0).objective
    for solver in ("auto", "anls", "lm"):
        result = chitorch.ncp(X, 2, init=init, n_init=1, solver=solver)
        assert result.objective == pytest.approx(best, rel=1e-4)


def test_rounded_products_do_not_fake_convergence(monkeypatch):
    """Stands in for TF32: float32 products see their inputs rounded to ten bits."""

    def rounded(tensor):
        return (tensor.contiguous().view(torch.int32) + 4096 & -8192).view(torch.float32)

    def product(data, others, side, out, exact=dense.Dense._product):
        if out.dtype == torch.float64:
            return exact(data, others, side, out)
        matrix = rounded(data.matrix if side else data.matrix.T)
        return lambda: out.copy_(data.scale * (rounded(others) @ matrix))

    X = planted((60, 50), 4, noise=0.003).astype(np.float32)
    expected = chitorch.nmf(X, 4, dtype="float64", random_state=0).objective
    monkeypatch.setattr(dense.Dense, "_product", product)
    for module in ("precision", "choice"):
        monkeypatch.setattr(f"chitorch.solvers.{module}.reduced_precision", lambda device: True)
    result = chitorch.nmf(X, 4, dtype="float32", random_state=0)
    assert result.converged and result.factors[0].dtype == np.float32
    assert objective(X, result.factors) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("dtype", "rel"), [(None, 1e-9), ("float32", 1e-4)])
def test_rounding_errors_that_add_up_are_not_taken_for_progress(dtype, rel):
    """A float32 sum of 5000 equal terms can be off by 1e-4, and f by its square times ‖X‖²."""
    X = np.ones((5000, 100)) + np.eye(5000, 100)
    result = chitorch.nmf(X, 1, n_init=2, dtype=dtype, random_state=0)
    assert result.converged
    lowest = np.square(np.linalg.svd(X, compute_uv=False)[1:]).sum()
    assert result.objective == pytest.approx(lowest, rel=rel)


@pytest.mark.slow
def test_a_large_matrix_ends_at_a_minimum_of_its_own_and_not_of_its_stand_in(tmp_path):
    generator = np.random.default_rng(0)
    X = generator.random((1100, 3)) ** 3 @ generator.random((3, 1000)) ** 3
    X += 0.1 * generator.random(X.shape)
    result = chitorch.nmf(X, 3, n_init=3, random_state=0, checkpoint=tmp_path / "search.npz")
    with np.load(tmp_path / "search.npz") as stored:
        assert '"compression"' in str(stored["header"])
    W, H = result.factors
    assert result.objective == pytest.approx(np.square(X - W @ H.T).sum(), rel=1e-12)
    plain = chitorch.nmf(X, 3, n_init=3, random_state=0, dtype="float64")
    assert result.converged and result.objective <= plain.objective * (1 + 1e-6)
