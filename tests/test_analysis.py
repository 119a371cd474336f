from dataclasses import replace

import numpy as np
import pytest
import tlviz
import xarray as xr
from helpers import for_model, planted, random_factors, unconverged
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import squareform
from tensorly.cp_tensor import CPTensor

import chitorch


def test_match_score_agrees_with_tlviz():
    for seed in range(5):
        a, b = (
            CPTensor((np.arange(1.0, 5), random_factors((7, 6, 5), 4, s))) for s in (seed, seed + 9)
        )
        for weights in (True, False):
            expected = tlviz.factor_tools.factor_match_score(a, b, consider_weights=weights)
            assert chitorch.match_score(a, b, weights=weights) == pytest.approx(expected)


def test_match_score_sees_through_what_does_not_change_the_model():
    A, B, C = random_factors((7, 6, 5), 3, signed=True)
    model, order = (None, [A, B, C]), [2, 0, 1]
    same = (np.array([1, 0.5, 1]), [-4 * A[:, order], B[:, order] / -4, C[:, order] * [1, 2, 1]])
    padded = (None, [np.pad(factor, [(0, 0), (0, 2)]) for factor in (A, B, C)])
    assert (
        chitorch.match_score(model, same) == chitorch.match_score(padded, same) == pytest.approx(1)
    )
    assert chitorch.match_score(model, (None, [A[:, :2], B[:, :2], C[:, :2]])) == pytest.approx(
        2 / 3
    )
    assert chitorch.match_score(model, (None, [-A, B, C])) < 0.5
    assert chitorch.match_score(model, (None, [0 * A, B, C])) == 0
    with pytest.raises(ValueError, match="same shape"):
        chitorch.match_score(model, (None, [A, B]))
    with pytest.raises(TypeError, match="b must be a Result"):
        chitorch.match_score(model, A)


@pytest.mark.parametrize("rank", [2, 4])
def test_core_consistency_agrees_with_tlviz(rank):
    X = for_model("ncp", noise=1.0)
    result = chitorch.ncp(X, rank, random_state=0)
    score = chitorch.core_consistency(result, X)
    assert score == pytest.approx(tlviz.model_evaluation.core_consistency(result.cp_tensor, X))
    assert (score > 90) == (rank == 2)


def test_core_consistency_with_gaps():
    X = for_model("ncp", noise=0)
    X[0, :2] = np.nan
    assert chitorch.core_consistency(chitorch.ncp(X, 2, random_state=0), X) == pytest.approx(100)


def test_consensus():
    blocks = np.kron(np.eye(3), np.ones((4, 5))) + 0.05 * np.random.default_rng(0).random((12, 15))
    result = chitorch.nmf(blocks, 3, random_state=0)
    for mode, size in enumerate((4, 5)):
        matrix, cophenetic = chitorch.consensus(result, mode)
        np.testing.assert_array_equal(matrix, np.kron(np.eye(3), np.ones((size, size))))
        assert cophenetic == pytest.approx(1)
    noise = np.random.default_rng(0).random((40, 30))
    assert (
        chitorch.consensus(chitorch.nmf(noise, 7, discard="none", random_state=0)).cophenetic
        < 0.999
    )


def test_only_finished_runs_and_their_duplicates_have_reached_anything():
    result = chitorch.nmf(for_model("nmf"), 1, n_init=4, discard="none")
    assert result.n_reached == 4
    a, b, c = (run for run in result.runs if run.index != result.best_index)
    runs = [
        result.runs[result.best_index],
        replace(a, status=chitorch.Status.DISCARDED),
        replace(b, status=chitorch.Status.DUPLICATE, duplicate_of=a.index),
        replace(c, status=chitorch.Status.DUPLICATE, duplicate_of=result.best_index),
    ]
    assert replace(result, runs=tuple(sorted(runs, key=lambda run: run.index))).n_reached == 2


def test_a_result_shows_itself():
    X = xr.DataArray(for_model("nmf"), dims=["<b>", "$x$"], coords={"<b>": list("abcdefghijkl")})
    lonely, many = chitorch.nmf(X, 2, n_init=1), chitorch.nmf(X, 2)
    assert "12×9, rank 2" in repr(many) and "10 of 10" in repr(many) and len(repr(many)) < 130
    assert "n_init" in lonely._repr_html_() and "n_init" not in many._repr_html_()
    assert "&lt;b&gt; × $x$" in many._repr_html_()
    W, H = many.labelled_factors
    assert (list(W.index), W.index.name, H.index.name) == (list("abcdefghijkl"), "<b>", "$x$")
    np.testing.assert_array_equal(W, many.factors[0])


@unconverged
def test_core_consistency_of_a_results_factors_is_that_of_the_result():
    X = planted((12, 9, 6), 2, noise=0.05)
    result = chitorch.ncp(X, 3, n_init=1, max_iter=30, random_state=0)
    expected = tlviz.model_evaluation.core_consistency(result.cp_tensor, X)
    assert chitorch.core_consistency(result.factors, X) == pytest.approx(expected)


def test_empty_rows_are_in_no_cluster():
    X = np.r_[np.random.default_rng(0).random((20, 12)), np.zeros((5, 12))]
    found = chitorch.consensus(chitorch.nmf(X, 5, discard="none", random_state=0))
    np.testing.assert_array_equal(found.matrix[20:], np.eye(25)[20:])
    distances = squareform(1 - found.matrix[:20, :20])
    assert found.cophenetic == pytest.approx(cophenet(linkage(distances, "average"), distances)[0])
