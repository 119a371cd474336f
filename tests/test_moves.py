"""Further runs that start from the minima found so far."""

import dask.array
import numpy as np
import pytest
import scipy.sparse
import scipy.special
import tensorly
import torch
from helpers import full, objective, planted, random_factors, unconverged

import chitorch

X = planted((30, 25), 12, noise=0.1)
COUNTS = np.random.default_rng(0).poisson(3 * full([f**4 for f in random_factors((24, 20), 9)]))
DISTANCES = np.subtract.outer(np.arange(12), np.arange(12)) ** 2.0
ANY_NUMBER = 10**12
GROWN = {"n_init": 3, "n_moves": 250, "random_state": 0, "tol": 1e-6}  # enough for several chains


def lineage(result):
    return [(run.move, run.parent, run.n_iter, run.status) for run in result.runs]


def test_moves_solve_an_exact_problem_that_restarts_do_not():
    """The 12×12 matrix (i − j)² has the nonnegative rank 7 (Vandaele et al. 2016)."""
    options = {"max_total_iter": 60_000, "random_state": 0}
    found = chitorch.nmf(DISTANCES, 7, n_moves=ANY_NUMBER, **options)
    assert np.linalg.norm(DISTANCES - full(found.factors)) < 1e-6 * np.linalg.norm(DISTANCES)
    assert min(factor.min() for factor in found.factors) >= 0
    assert found.n_reached == 0 and "0 of 10 starts, but by one of" in repr(found)
    assert chitorch.nmf(DISTANCES, 7, n_init=100, random_state=0).relative_error > 1e-4


def test_moves_follow_the_same_starts_and_say_where_they_came_from():
    plain = chitorch.nmf(X, 6, **GROWN | {"n_moves": 0})
    found = chitorch.nmf(X, 6, **GROWN)
    assert len(found.runs) == 253 and found.objective <= plain.objective
    assert lineage(found)[:3] == lineage(plain) and lineage(found) == lineage(
        chitorch.nmf(X, 6, **GROWN)
    )
    assert {run.move for run in found.runs[3:]} == {"swap", "cross", "grow", "restart"}
    for run in found.runs[3:]:
        assert (run.parent is None) == (run.move == "restart") or run.move == "grow"
        assert run.parent is None or run.parent < run.index
    assert found.n_reached <= 3
    kept = [run for run in found.runs if run.factors is not None]
    assert kept[:3] == list(found.runs[:3]) and len(kept) < 40
    for run in kept:
        assert run.objective == pytest.approx(objective(X, run.factors))
    assert found.objective == min(run.objective for run in found.runs)


GAPS = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
KNOWN = random_factors(X.shape, 12)[1][:, :2]


@unconverged
@pytest.mark.filterwarnings("ignore::chitorch.DegeneracyWarning")
@pytest.mark.parametrize(
    ("function", "data", "options"),
    [
        (chitorch.nmf, GAPS, {}),
        (chitorch.nmf, X, {"l1": 0.1}),
        (chitorch.nmf, X, {"fixed": {1: KNOWN}}),
        (chitorch.nmf, X, {"fixed": {1: random_factors(X.shape, 4)[1]}, "n_moves": 9}),
        (chitorch.nmf, X, {"discard": "paper", "solver": "gcd"}),
        (chitorch.nmf, X, {"n_init": 1, "batch_size": 3}),
        (chitorch.nmf, X.astype(np.float32), {}),
        (chitorch.nmf, scipy.sparse.csr_array(COUNTS), {}),
        (chitorch.nmf, dask.array.from_array(X, 20), {"n_moves": 6, "max_iter": 5}),
        (chitorch.ncp, tensorly.cp_tensor.CPTensor((None, random_factors((6, 7, 8), 9))), {}),
        (
            chitorch.cp,
            planted((6, 7, 8), 5, noise=0.2, signed=True),
            {"nonnegative": [1], "l2": 0.01},
        ),
        (chitorch.symnmf, X @ X.T - 0.5 * (X @ X.T).mean(), {}),
    ],
)
def test_every_model_and_kind_of_data_takes_moves(function, data, options):
    options = GROWN | {"n_moves": 120} | options
    found, plain = function(data, 4, **options), function(data, 4, **options | {"n_moves": 0})
    assert len(found.runs) == options["n_init"] + options["n_moves"]
    assert found.objective <= plain.objective
    assert not any(run.status == "diverged" for run in found.runs)
    dense = data.toarray() if scipy.sparse.issparse(data) else data
    dense = dense.to_tensor() if hasattr(dense, "to_tensor") else np.asarray(dense)
    penalties = {name: options.get(name, 0) for name in ("l1", "l2")}
    expected = objective(dense, found.factors, ~np.isnan(dense), **penalties)
    assert found.objective == pytest.approx(expected, rel=1e-5)
    for mode, known in options.get("fixed", {}).items():
        for run in (run for run in found.runs if run.factors):
            np.testing.assert_array_equal(run.factors[mode][:, : known.shape[1]], known)


@pytest.mark.parametrize("loss", ["kl", "negative-binomial", "itakura-saito"])
def test_no_move_leaves_the_domain_of_the_loss(loss):
    counts = COUNTS + 1 if loss == "itakura-saito" else scipy.sparse.csr_array(COUNTS)
    found = chitorch.nmf(counts, 4, loss=loss, **GROWN | {"n_moves": 120, "tol": 1e-4})
    assert max(run.objective for run in found.runs) < 20 * found.objective
    assert found.objective <= min(run.objective for run in found.runs[:3])
    if loss == "kl":
        assert found.objective == pytest.approx(
            scipy.special.kl_div(COUNTS, found.reconstruct()).sum()
        )


def test_a_vast_sparse_matrix_has_no_dense_residual():
    block = scipy.sparse.coo_array(COUNTS)
    vast = scipy.sparse.coo_array((block.data, (block.row * 4000, block.col * 4000)), (10**5,) * 2)
    found = chitorch.nmf(vast, 2, n_init=2, n_moves=8, random_state=0, tol=1e-4)
    assert found.objective == pytest.approx(chitorch.nmf(COUNTS, 2).objective, rel=1e-3)


@pytest.mark.parametrize("bound", [{"max_total_iter": 4000}, {"time_limit": 3.0}])
def test_a_bound_leaves_enough_to_finish_the_winner(bound):
    found = chitorch.nmf(X, 4, n_moves=ANY_NUMBER, random_state=0, **bound)
    assert found.converged and found.n_iter <= bound.get("max_total_iter", np.inf)


@unconverged
def test_a_search_with_moves_resumes_at_any_round_and_is_saved(tmp_path):
    expected, path = chitorch.nmf(X, 6, **GROWN), tmp_path / "search.npz"
    chitorch.nmf(X, 6, checkpoint=path, **GROWN | {"n_moves": 0})
    while True:
        rounds = []
        found = chitorch.nmf(
            X, 6, checkpoint=path, callback=lambda _, r=rounds: r.append(0) or len(r) == 17, **GROWN
        )
        if len(rounds) < 17:
            break
    assert lineage(found) == lineage(expected)
    assert found.objective == pytest.approx(expected.objective, rel=1e-10)
    found.save(tmp_path / "result.npz")
    loaded = chitorch.load(tmp_path / "result.npz")
    assert lineage(loaded) == lineage(found)
    for one, other in zip(loaded.runs, found.runs, strict=True):
        np.testing.assert_equal(one.factors, other.factors)
    tighter = chitorch.nmf(X, 6, checkpoint=path, **GROWN | {"tol": 1e-9})
    assert len(tighter.runs) == len(found.runs) and tighter.objective <= found.objective


@pytest.mark.filterwarnings("ignore:.*consensus may overstate")
def test_only_the_starts_are_evidence():
    options = {"n_init": 4, "random_state": 0, "discard": "none", "tol": 1e-5}
    found, plain = (chitorch.nmf(torch.tensor(X), 6, n_moves=n, **options) for n in (30, 0))
    np.testing.assert_array_equal(
        chitorch.consensus(found).matrix, chitorch.consensus(plain).matrix
    )
    assert "n_moves" in chitorch.nmf(X, 6, n_init=1)._repr_html_()
    assert "n_moves" not in chitorch.nmf(X, 6, n_init=1, n_moves=2)._repr_html_()


@pytest.mark.filterwarnings("ignore:the suggested rank")
def test_bootstrap_and_the_sweep_move_only_in_the_fit_to_x():
    options = {"n_init": 2, "random_state": 0}
    found, plain = (chitorch.bootstrap(X, 2, n_replicates=3, n_moves=n, **options) for n in (5, 0))
    assert len(found.result.runs) == 7 and len(found.consensus.runs) == 1
    np.testing.assert_allclose(found.stability, plain.stability, atol=1e-3)
    sweep = chitorch.sweep_ranks(X, [2, 3], n_moves=5, **options)
    assert [len(result.runs) for result in sweep.results.values()] == [7, 7]


@pytest.mark.slow
def test_the_race_shows_the_moves():
    from matplotlib.figure import Figure

    found = chitorch.nmf(X, 6, **GROWN)
    legend = chitorch.plot.race(found, Figure().subplots()).get_legend()
    swaps = sum(run.move == "swap" for run in found.runs)
    assert f"swap ({swaps})" in [text.get_text() for text in legend.get_texts()]
    chitorch.plot.minima(found, Figure().subplots())


def test_a_move_without_factors_says_why():
    X = np.random.default_rng(0).random((12, 10))
    result = chitorch.nmf(X, 4, n_moves=60, random_state=0)
    freed = next(run for run in result.runs if run.factors is None)
    with pytest.raises(ValueError, match="not among the best"):
        chitorch.match_score(result, freed)
    with pytest.raises(ValueError, match="not among the best"):
        chitorch.nmf(X, 4, init=freed)
