import numpy as np
import pytest
import scipy.sparse
import tensorly
import torch
from helpers import (
    assert_same,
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

MODELS = ["nmf", "ncp", "cp", "symnmf"]


def some_weights(X, seed=0):
    weights = np.random.default_rng(seed).random(X.shape) * (np.indices(X.shape).sum(0) % 4 > 0)
    return 50 * (weights + weights.T if X.shape == (12, 12) else weights)


@pytest.mark.parametrize("function", [chitorch.ncp, chitorch.cp])
@pytest.mark.parametrize("seed", range(2))
def test_a_tensor_is_recovered_from_a_tenth_of_its_entries(function, seed):
    X = planted((30, 30, 30), 3, seed)
    seen = np.random.default_rng(seed).random(X.shape) < 0.1
    result = function(X, 3, mask=seen, random_state=seed)
    assert np.linalg.norm(result.reconstruct() - X) < 1e-6 * np.linalg.norm(X)


@pytest.mark.parametrize("solver", ["auto", "gcd", "lm"])
@pytest.mark.parametrize("model", MODELS)
def test_the_true_weighted_problem_is_solved(model, solver):
    X = for_model(model, noise=1.0)
    weights = some_weights(X)
    options = {"solver": solver, "tol": 1e-12, "n_init": 3, "random_state": 0}
    result = getattr(chitorch, model)(X, 2, mask=weights, **options)
    assert result.objective == pytest.approx(objective(X, result.factors, weights), rel=1e-10)
    assert result.relative_error**2 == pytest.approx(result.objective / (weights * X**2).sum())
    assert_stationary(X, result.factors, model != "cp", weights, tolerance=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_all_ways_to_say_missing_agree_whatever_lies_beneath(model):
    X, function = for_model(model), getattr(chitorch, model)
    seen = some_weights(X) > 0
    expected = function(X, 2, mask=seen, random_state=0)
    for junk in (1e30, np.inf, np.nan):
        hidden = np.where(seen, X, junk)
        assert_same(function(hidden, 2, mask=seen.astype(int), random_state=0), expected)
        assert_same(function(np.ma.array(hidden, mask=~seen), 2, random_state=0), expected)
    assert_same(function(hidden, 2, random_state=0), expected)
    assert_same(function(torch.tensor(X), 2, mask=torch.tensor(seen), random_state=0), expected)


@unconverged
@degenerate
@pytest.mark.parametrize("function", [chitorch.ncp, chitorch.cp])
def test_il2_runs_as_it_is_loaded(function):
    X = tensorly.datasets.load_IL2data().tensor
    result = function(X, 3, random_state=0, max_iter=200)
    assert result.objective == pytest.approx(objective(X, result.factors, ~np.isnan(X)))
    assert result.relative_error < 0.26


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("kind", ["array", "matrix"])
def test_every_scipy_format(form, kind):
    X = for_model("nmf")
    X[X < 0.05] = 0
    result = chitorch.nmf(getattr(scipy.sparse, f"{form}_{kind}")(X), 2, random_state=0)
    assert result.objective == pytest.approx(chitorch.nmf(X, 2, random_state=0).objective)
    assert result.objective == pytest.approx(objective(X, result.factors), rel=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize("solver", ["auto", "lm"])
@pytest.mark.parametrize("model", MODELS)
def test_torch_sparse_tensors(model, solver):
    X, function = torch.tensor(for_model(model)), getattr(chitorch, model)
    X[X < 0.02] = 0
    expected = function(X, 2, random_state=0).objective
    for sparse in (
        X.to_sparse(),
        X.to_sparse(1),
        *[X.to_sparse_csr() for _ in range(X.dim() == 2)],
    ):
        result = function(sparse, 2, n_init=5, solver=solver, random_state=0)
        assert isinstance(result.factors[0], torch.Tensor)
        assert result.objective == pytest.approx(expected)


def test_duplicates_add_up_and_explicit_zeros_are_zeros():
    rows, columns, values = [0, 0, 1, 2, 2, 1], [0, 0, 1, 2, 2, 0], [1, 2, 4, 5, -5, 0]
    X = scipy.sparse.coo_array((values, (rows, columns)))
    for sparse in (X, torch.sparse_coo_tensor([rows, columns], values, check_invariants=True)):
        np.testing.assert_allclose(chitorch.nmf(sparse, 2).reconstruct(), X.toarray(), atol=1e-7)
    assert X.data.tolist() == values


def test_a_tiny_sparse_objective_is_true():
    X = full([f * (f > 0.7) for f in random_factors((40, 30), 3)])
    X[X > 0] += 1e-9 * np.random.default_rng(0).random((X > 0).sum())
    result = chitorch.nmf(scipy.sparse.csr_array(X), 3, target=0, random_state=0)
    assert result.objective == pytest.approx(objective(X, result.factors), rel=1e-4, abs=0)
    assert result.relative_error < 1e-8


@pytest.mark.slow
@unconverged
def test_a_huge_sparse_tensor_is_never_made_dense():
    shape, generator = (10**5, 10**5, 10**3), torch.Generator().manual_seed(0)
    indices = torch.stack([torch.randint(n, (10**6,), generator=generator) for n in shape])
    X = torch.sparse_coo_tensor(indices, torch.ones(10**6), shape, check_invariants=True)
    assert 0.99 < chitorch.ncp(X, 3, n_init=2, max_iter=10, random_state=0).relative_error < 1


@pytest.mark.parametrize("sparse_data", [False, True])
@pytest.mark.parametrize("model", ["nmf", "symnmf"])
def test_a_sparse_mask_lists_the_observed_entries(model, sparse_data):
    X, function = for_model(model, noise=1.0), getattr(chitorch, model)
    X[0, 1] = X[1, 0] = 0  # observed, but not stored
    weights = some_weights(X)
    data = scipy.sparse.csr_array(X) if sparse_data else X
    result = function(data, 2, mask=scipy.sparse.csr_array(weights), random_state=0)
    assert result.objective == pytest.approx(function(X, 2, mask=weights, random_state=0).objective)


def test_a_cp_tensor_is_compressed_without_being_built():
    model = tensorly.cp_tensor.CPTensor((np.arange(1.0, 6), random_factors((9, 8, 7), 5)))
    for function in (chitorch.ncp, chitorch.cp):
        expected = function(model.to_tensor(), 1, random_state=0).objective
        assert function(model, 1, random_state=0).objective == pytest.approx(expected)
    twice = [np.tile(factor**3, 2) for factor in random_factors([3000] * 4, 2)]
    result = chitorch.ncp(tensorly.cp_tensor.CPTensor((None, twice)), 2, n_init=2, random_state=0)
    assert result.relative_error < 1e-8


def test_combinations_that_cannot_work_are_refused_by_name():
    model = tensorly.cp_tensor.CPTensor((None, random_factors((4, 3), 2)))
    with pytest.raises(ValueError, match="mask cannot be combined with a CPTensor"):
        chitorch.nmf(model, 2, mask=np.ones((4, 3)))
    with pytest.raises(ValueError, match="sparse and has NaN"):
        chitorch.nmf(scipy.sparse.csr_array([[1, np.nan], [0, 1]]), 1)


def test_a_dask_array_with_an_empty_chunk_takes_a_mask():
    dask = pytest.importorskip("dask.array")
    X, mask = planted((12, 9), 2, noise=0.1), np.random.default_rng(0).random((12, 9))
    options = {"mask": mask, "n_init": 1, "random_state": 0, "tol": 1e-3}
    found = chitorch.nmf(dask.from_array(X, chunks=((5, 0, 7), 9)), 1, **options)
    assert found.objective == pytest.approx(chitorch.nmf(X, 1, **options).objective)


@pytest.mark.parametrize("turned", [False, True])
def test_words_of_one_document_are_merged_without_changing_the_fit(turned, tmp_path, monkeypatch):
    generator = np.random.default_rng(0)
    common = generator.poisson(planted((40, 30), 2) ** 2)
    rare = np.eye(40)[:, generator.integers(40, size=5000)] * generator.uniform(-0.02, 0.3, 5000)
    X = np.hstack([rare[:, :99], common, np.zeros((40, 1)), rare[:, 99:]])
    X, shapes, search = X.T if turned else X, [], chitorch.api.task.minimise
    monkeypatch.setattr(
        "chitorch.api.task.minimise", lambda *a: shapes.append(a[0].shape) or search(*a)
    )
    options = {"n_init": 3, "random_state": 0}
    found, dense = (
        chitorch.nmf(form(X), 2, **options) for form in (scipy.sparse.csr_array, np.array)
    )
    assert shapes[0][1] < 500 < shapes[1][1]
    assert_same(found, dense, 1e-9)
    for run in found.runs:
        assert run.objective == pytest.approx(objective(X, run.factors), rel=1e-12)

    # A search that was stored without the merging, as by an earlier release, goes on without it.
    X, options["checkpoint"] = scipy.sparse.csr_array(X), tmp_path / "search"
    with monkeypatch.context() as patch, pytest.warns(chitorch.ConvergenceWarning):
        patch.setattr("chitorch.problems.merged._FEWEST_SAVED", np.inf)
        chitorch.nmf(X, 2, max_iter=2, **options)
    assert_same(chitorch.nmf(X, 2, **options), dense, 1e-9)
    assert shapes[3] == shapes[1]
