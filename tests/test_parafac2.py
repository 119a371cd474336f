import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import torch
from distributed import Client, LocalCluster
from matplotlib.figure import Figure
from tensorly.decomposition import parafac2 as tensorly_parafac2
from tensorly.parafac2_tensor import Parafac2Tensor, parafac2_to_slices

import chitorch


def planted(noise=0.01, heights=(14, 9, 20, 11, 16, 12), width=10, rank=2):
    """Return slices of shifted nonnegative profiles, and their model."""
    random = np.random.default_rng(0)
    A, C = random.uniform(0.2, 2, (len(heights), rank)), random.random((width, rank)) ** 2
    P, B = np.linalg.qr(random.random((6, rank)) ** 3)
    projections = [np.roll(np.pad(P, [(0, n - 6), (0, 0)]), random.integers(n), 0) for n in heights]
    model = Parafac2Tensor((None, [A, B, C], projections))
    return [X + random.normal(0, noise, X.shape) for X in parafac2_to_slices(model)], model


def fit(slices, rank=2, **options):
    return chitorch.parafac2(slices, rank, **{"n_init": 3, "random_state": 0} | options)


def misfit(slices, models):
    return sum(np.nansum((X - np.asarray(M)) ** 2) for X, M in zip(slices, models, strict=True))


def assert_sound(result, slices, tolerance=1e-9):
    A, B, C = (np.asarray(factor, float) for factor in result.factors)
    models = [np.asarray(own, float) * a @ C.T for own, a in zip(result.profiles, A, strict=True)]
    assert result.objective == pytest.approx(misfit(slices, models), rel=1e-9)
    for own in result.profiles:
        np.testing.assert_allclose(own.T @ own, B.T @ B, atol=tolerance)


SLICES, TRUTH = planted()


@pytest.fixture(scope="module")
def result():
    return fit(SLICES)


def test_it_beats_the_planted_model_and_tensorly_cannot_improve_it(result):
    assert_sound(result, SLICES)
    assert result.converged
    assert result.objective < misfit(SLICES, parafac2_to_slices(TRUTH))
    theirs = parafac2_to_slices(result.parafac2_tensor)
    assert misfit(theirs, result.reconstruct()) < 1e-20
    further = tensorly_parafac2(SLICES, 2, init=result.parafac2_tensor, n_iter_max=20)
    assert misfit(SLICES, parafac2_to_slices(further)) == pytest.approx(result.objective, rel=1e-7)


def test_an_exact_model_is_recovered_at_any_scale():
    exact = [1e-40 * X for X in planted(noise=0)[0]]
    assert fit(exact).relative_error < 1e-6


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("nonnegative", [False, [0, 2], [1], True])
def test_signs_and_gaps(nonnegative, gaps):
    random = np.random.default_rng(1)
    slices = [np.where(random.random(X.shape) < 0.1 * gaps, np.nan, X) for X in SLICES]
    found = fit(slices, nonnegative=nonnegative)
    assert_sound(found, slices, 1e-6)
    assert found.objective < misfit(slices, parafac2_to_slices(TRUTH))
    exact = [M + 0 * X for M, X in zip(parafac2_to_slices(TRUTH), slices, strict=True)]
    recovered = fit(exact, nonnegative=nonnegative, tol=1e-5)
    assert chitorch.match_score(recovered, TRUTH) > 0.999
    modes = found.factors[0], np.vstack(found.profiles), found.factors[2]
    assert all(
        modes[m].min() >= 0 for m in (range(3) if nonnegative is True else nonnegative or ())
    )


def test_an_unfinished_run_reports_its_true_objective():
    with pytest.warns(chitorch.ConvergenceWarning):
        found = fit(SLICES, nonnegative=True, max_iter=2)
    assert_sound(found, SLICES, 0.1)


def test_frames_are_aligned_by_column(result):
    frames = [pd.DataFrame(X, columns=list("abcdefghij")) for X in SLICES]
    found = fit([frames[0], *(frame.iloc[:, ::-1] for frame in frames[1:])])
    assert found.objective == pytest.approx(result.objective)
    assert list(found.labelled_factors[2].index) == list("abcdefghij")
    turned = fit([frame.iloc[:, ::-1] for frame in frames], init=found, n_init=1)
    assert turned.n_iter <= 60 and chitorch.match_score(found, turned) > 0.9999
    with pytest.raises(ValueError, match=r"only slices\[1\]'s columns has 'z'"):
        fit([frames[0], frames[1].rename(columns={"a": "z"})])
    with pytest.raises(ValueError, match=r"slices\[0\], which has no labels"):
        fit([SLICES[0], frames[1].iloc[:, ::-1], frames[2]])


def test_a_three_way_tensor_in_float32():
    X = torch.tensor(np.stack([X[:9] for X in SLICES]), dtype=torch.float32)
    found = fit(X)
    assert found.profiles[0].dtype == found.factors[0].dtype == torch.float32
    assert_sound(found, X.double().numpy(), 1e-5)


@pytest.mark.parametrize("spacing", [1, 8])  # compressed, and kept sparse
def test_sparse_slices_give_the_fit_of_dense_ones(result, spacing):
    spread = np.eye(spacing)[:1]
    wide = [np.kron(X, spread) for X in SLICES]
    found = fit([scipy.sparse.csr_array(X) for X in wide])
    assert_sound(found, wide)
    assert found.objective == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("slices", "message"),
    [
        ([], "is empty"),
        (SLICES[:1], "single slice"),
        (SLICES[0], "list of matrices"),
        ([SLICES[0], SLICES[1][:, 1:]], "same columns"),
        ([SLICES[0], SLICES[1][:1]], "at least rank=2"),
        ([SLICES[0], SLICES[1][:0]], r"slices\[1\] is empty"),
        ([SLICES[0], np.nan * SLICES[1]], "all NaN"),
        ([SLICES[0], np.inf * SLICES[1]], "infinite"),
        ([0 * X for X in SLICES], "all zero"),
        ([X * [np.nan, *[1] * 9] for X in SLICES], "column 0 is NaN"),
    ],
)
def test_bad_slices_are_refused(slices, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(slices)


@pytest.mark.parametrize(
    "option", [{"l2": 1}, {"loss": "kl"}, {"mask": 1}, {"fixed": {}}, {"solver": "lm"}, {"init": 1}]
)
def test_unsupported_options_are_refused_by_name(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        fit(SLICES, **option)


def test_it_prints_plots_and_is_saved(result, tmp_path):
    assert "parafac2, 6×(9 to 20)×10, rank 2" in repr(result)
    panels = chitorch.plot.factors(result, Figure().subplots(3))
    np.testing.assert_array_equal(panels[1].lines[5].get_ydata(), result.profiles[2][:, 1])
    result.save(tmp_path / "fit")
    for copy in chitorch.load(tmp_path / "fit"), pickle.loads(pickle.dumps(result)):
        assert misfit(copy.reconstruct(), result.reconstruct()) == 0


@pytest.mark.parametrize("nonnegative", [[0], True])
def test_a_checkpoint_resumes(nonnegative, tmp_path):
    options = {"nonnegative": nonnegative, "checkpoint": tmp_path / "search"}
    with pytest.warns(chitorch.ConvergenceWarning):
        fit(SLICES, callback=lambda state: state.round == 2, **options)
    rounds = []
    resumed, whole = (
        fit(SLICES, callback=rounds.append, **options),
        fit(SLICES, nonnegative=nonnegative),
    )
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-7) and rounds[0].n_iter > 60
    with pytest.raises(chitorch.FormatError, match="other data"):
        fit(SLICES[::-1], **options)


def test_moves_leave_a_poor_start():
    poor = Parafac2Tensor((None, [f * [1, 0] for f in TRUTH.factors], TRUTH.projections))
    found = fit(SLICES, init=poor, n_init=1, n_moves=12, nonnegative=[0, 2])
    assert_sound(found, SLICES)
    assert found.objective < misfit(SLICES, parafac2_to_slices(TRUTH)) < found.runs[0].objective
    assert {"swap", "cross"} <= {run.move for run in found.runs}


def test_on_dask(result):
    settings = {
        "processes": False,
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=1, **settings) as cluster, Client(cluster) as client:
        assert fit(SLICES, client=client).objective == pytest.approx(result.objective, rel=1e-7)


def test_core_consistency_is_that_of_the_projected_slices(result):
    _, (A, B, C), projections = result.parafac2_tensor
    Y = np.stack([P.T @ X for P, X in zip(projections, SLICES, strict=True)])
    core = np.einsum("ijk,ai,bj,ck->abc", Y, *map(np.linalg.pinv, (A, B, C)))
    core[[0, 1], [0, 1], [0, 1]] -= 1
    assert 100 - chitorch.core_consistency(result, SLICES) == pytest.approx(50 * (core**2).sum())


def test_bootstrap_over_slices(tmp_path):
    found = chitorch.bootstrap(SLICES, 2, "parafac2", 4, random_state=0)
    assert found.stability.min() > 0.99 and found.replicates[2].std(0).max() > 1e-4
    for A, B, C in zip(*found.replicates, strict=True):  # A is the best for its B and C
        P = [scipy.linalg.polar(X @ C * a @ B.T)[0] for X, a in zip(SLICES, A, strict=True)]
        slopes = [np.diag((own @ B).T @ X @ C) for own, X in zip(P, SLICES, strict=True)]
        np.testing.assert_allclose(A @ ((B.T @ B) * (C.T @ C)), slopes, rtol=2e-3)
        assert (C.T @ found.result.factors[2]).argmax(1).tolist() == [0, 1]
    assert 1 <= found.consensus.objective / found.result.objective < 1.1
    found.save(tmp_path / "bootstrap")
    assert len(chitorch.load(tmp_path / "bootstrap").replicates) == 3


def test_the_sweep_finds_the_rank():
    sweep = chitorch.sweep_ranks(SLICES, [1, 2, 3], "parafac2", n_init=2, tol=1e-3, random_state=0)
    assert sweep.suggested_rank == 2
