"""Useless fits and diagnostics that cannot know say so, and sound ones are silent."""

import re
from functools import reduce

import dask.array
import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import for_model, planted

import chitorch
from chitorch import DegeneracyWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::chitorch.ConvergenceWarning")
QUICK = {"random_state": 0, "n_init": 2, "max_iter": 200}


def named_penalties(caught):
    text = " ".join(str(warning.message) for warning in caught)
    return {name: float(value) for name, value in re.findall(r"(l[12])=([\d.e+-]*\d)", text)}


def counts_with_gaps():
    random = np.random.default_rng(0)
    X = random.poisson(2 * random.dirichlet([0.2] * 3, 80) @ random.gamma(0.5, 1, (3, 40)))
    return X.astype(float), random.random(X.shape) < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("model", ["nmf", "cp"])
@pytest.mark.parametrize("form", ["nan", "weights", "sparse", "tiny"])
def test_a_gap_filled_far_beyond_the_data_warns_and_the_named_l2_cures_it(model, form):
    counts, seen = counts_with_gaps()
    unit = 1e-6 if form == "tiny" else 1
    X, mask = {
        "nan": (np.where(seen, counts, np.nan), None),
        "weights": (counts, 1000 * seen + 1e-9),
        "sparse": (scipy.sparse.csr_array(counts), scipy.sparse.csr_array(seen)),
        "tiny": (np.float32(unit * counts), seen),
    }[form]
    fit = getattr(chitorch, model)
    with pytest.warns(DegeneracyWarning, match="fills the gap") as caught:
        wild = fit(X, 6, mask=mask, **QUICK)
    cured = fit(X, 6, mask=mask, **QUICK, **named_penalties(caught))
    assert abs(wild.reconstruct()).max() > 5 * unit * counts[seen].max()
    assert abs(cured.reconstruct()).max() < 2 * unit * counts.max()
    assert cured.relative_error < 1.05 * wild.relative_error


@pytest.mark.parametrize("form", ["symnmf", "dask"])
def test_a_component_that_lives_in_a_gap(form):
    X = 1 + 0.1 * np.random.default_rng(0).normal(size=(12, 12))
    X[0] = X[:, 0] = 3
    X[1:, 1:] -= 1
    X, W = (X + X.T) / 2, np.r_[100, np.full(11, 0.03)][:, None]
    X[0, 0] = np.nan
    fit, X = (chitorch.symnmf, X) if form == "symnmf" else (chitorch.nmf, dask.array.from_array(X))
    with pytest.warns(DegeneracyWarning, match=r"gap at \(0, 0\)"):
        fit(X, 1, init=[W, W], n_init=1, max_iter=3)


def test_the_model_of_huge_sparse_data_is_not_built():
    n = 100_000
    rows, columns = np.r_[np.zeros(n - 1, int), 1:n], np.r_[1:n, np.zeros(n - 1, int)]
    X = scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)))
    W = np.r_[100, np.full(n - 1, 0.01)][:, None]
    with pytest.warns(DegeneracyWarning, match=r"gap at \(0, 0\)"):
        chitorch.nmf(X, 1, mask=X, init=[W, W], n_init=1, max_iter=2)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_large_value_that_the_data_imply_is_no_fault(noise):
    X = planted((40, 30), 2, noise=noise)
    X[0] *= 50
    X[:, 0] *= 50
    result = chitorch.nmf(X, 2, mask=X.max() > X, **QUICK)
    assert result.reconstruct()[0, 0] == pytest.approx(X[0, 0], rel=0.1)
    assert X[0, 0] > 10 * np.sort(X, None)[-2]


@pytest.mark.parametrize("model", ["nmf", "ncp", "cp", "symnmf"])
@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_a_penalty_that_leaves_nothing_warns_and_the_named_one_does_not(model, penalty):
    fit, X = getattr(chitorch, model), 1e-6 * for_model(model)
    with pytest.warns(DegeneracyWarning, match="every component to zero") as caught:
        assert not fit(X, 2, **QUICK, **{penalty: 1}).degenerate
    assert fit(X, 2, **QUICK, **named_penalties(caught)).relative_error < 0.2


def test_a_zero_model_is_right_for_zero_data_alone():
    assert chitorch.cp(np.zeros((4, 3)), 2, l2=1).objective == 0
    with pytest.warns(DegeneracyWarning, match="fixed factors"):
        chitorch.nmf(np.ones((4, 3)), 1, fixed={1: -np.ones((3, 1))})


def test_consensus_warns_when_discarding_has_changed_it():
    noise = np.random.default_rng(1).random((60, 40))
    with pytest.warns(UserWarning, match="discard='none'"):
        few = chitorch.consensus(chitorch.nmf(noise, 6, random_state=0, n_init=20))
    every = chitorch.consensus(chitorch.nmf(noise, 6, random_state=0, n_init=20, discard="none"))
    assert every.cophenetic < few.cophenetic - 0.02
    blocks = np.kron(np.eye(3), np.ones((20, 10))) + 0.3 * noise[:, :30]
    for seed in range(3):
        assert chitorch.consensus(chitorch.nmf(blocks, 3, random_state=seed)).cophenetic > 0.999


def test_consensus_warns_when_there_is_nothing_to_disagree_on():
    X = for_model("nmf")
    same = {"init": [chitorch.nmf(X, 2, random_state=0).factors] * 2, "n_init": 2}
    for rank, options, cause in (2, {"n_init": 1}, "n_init"), (1, {}, "one cl"), (2, same, "same"):
        with pytest.warns(UserWarning, match=cause):
            chitorch.consensus(chitorch.nmf(X, rank, random_state=0, **options))


@pytest.mark.parametrize("form", ["mask", "nan", "weights", "sparse", "dask"])
def test_core_consistency_is_that_of_the_weighted_least_squares_core(form):
    X, random = for_model("ncp", noise=1.0), np.random.default_rng(0)
    weights = (random.random(X.shape) < 0.6) * (random.random(X.shape) if form == "weights" else 1)
    X[weights == 0] = 50
    result = chitorch.ncp(X, 3, mask=weights, **QUICK)
    norms, (A, B, C) = result.cp_tensor
    root = np.sqrt(weights).ravel()
    core = np.linalg.lstsq(root[:, None] * reduce(np.kron, [A * norms, B, C]), root * X.ravel())[0]
    core[::13] -= 1
    X, mask = {
        "nan": (np.where(weights, X, np.nan), None),
        "sparse": (X, torch.from_numpy(weights).to_sparse()),
        "dask": (dask.array.from_array(X, 4), weights),
    }.get(form, (X, weights))
    found = chitorch.core_consistency(result, X, mask=mask)
    assert found == pytest.approx(100 * (1 - core @ core / 3))


def test_core_consistency_warns_of_other_data_and_of_its_limits():
    X = for_model("ncp")
    with pytest.warns(UserWarning, match="pass the X and the mask"):
        chitorch.core_consistency(chitorch.ncp(X, 2, mask=X < 0.3, **QUICK), X)
    for data, rank, cause in (X[0], 2, "matrix"), (X, 1, "rank 1"), (X[:2], 3, "not unique"):
        with pytest.warns(UserWarning, match=cause):
            chitorch.core_consistency(chitorch.ncp(data, rank, **QUICK), data)
    random = np.random.default_rng(0)
    for rank, seen, cause in (3, 0.005, "too few entries"), (13, 0.9, "only estimated"):
        factors = list(random.normal(size=(3, 14, rank)))
        X = np.einsum("ir,jr,kr->ijk", *factors)
        with pytest.warns(UserWarning, match=cause):
            score = chitorch.core_consistency(
                (None, factors), X, mask=random.random(X.shape) < seen
            )
        assert score == pytest.approx(100)


def test_a_degenerate_rank_is_suggested_only_with_a_warning():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 3, 10))
    terms = [np.where(np.arange(3)[:, None] == mode, b, a) for mode in range(3)]
    X = sum(np.einsum("i,j,k", *term) for term in terms) + random.normal(0, 0.05, (10, 10, 10))
    sweep = chitorch.sweep_ranks(X, [1, 2], "cp", **QUICK)
    assert list(sweep.table["degenerate"]) == [False, True] and sweep.suggested_rank == 1
    with pytest.warns(DegeneracyWarning, match="every rank"):
        chitorch.sweep_ranks(X, [2], "cp", **QUICK)
