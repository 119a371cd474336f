"""Replicates against separate fits to the same resampled data, and against planted truths."""

import tracemalloc

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import tensorly
import torch
from helpers import for_model, full, objective, unconverged

import chitorch
from chitorch.problems.replicates import Counts, Folds, Rows


def separable(shape, rank, seed=0):
    """Factors with so many zeros that they are the only solution."""
    generator = np.random.default_rng(seed)
    return [generator.random((n, rank)) * (generator.random((n, rank)) < 0.5) for n in shape]


def counts(shape=(40, 18), rank=2, seed=0):
    return (
        np.random.default_rng(seed).poisson(30 * full(separable(shape, rank, seed))).astype(float)
    )


FEW = {"n_replicates": 4, "random_state": 0}
TIGHT = FEW | {"tol": 1e-10, "n_init": 3}


def replicate(found, number):
    return [factors[number] for factors in found.replicates]


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("loss", ["squared", "kl"])
def test_redrawn_counts_give_the_fit_to_those_counts(loss, form):
    X = counts()
    found = chitorch.bootstrap(form(X), 2, resample="counts", loss=loss, **TIGHT)
    drawn = Counts(4, 3, 0)._generator(3).poisson(X)  # a zero uses no random number
    expected = chitorch.nmf(drawn, 2, loss=loss, random_state=0)
    np.testing.assert_allclose(full(replicate(found, 3)), expected.reconstruct(), atol=2e-3)


@pytest.mark.parametrize(
    ("loss", "form"),
    [
        ("squared", np.asarray),
        ("squared", scipy.sparse.csr_array),
        ("squared", lambda X: np.where(np.indices(X.shape).sum(0) % 7, X, np.nan)),
        ("kl", np.asarray),
        ("kl", scipy.sparse.csr_array),
        ("itakura-saito", lambda X: X + 1),
    ],
)
@pytest.mark.parametrize("resample", ["rows", "halves"])
def test_drawn_rows_give_the_fit_to_those_rows(loss, form, resample):
    X = form(counts())
    found = chitorch.bootstrap(X, 2, resample=resample, block=2, loss=loss, **TIGHT)
    times = (Rows if resample == "rows" else Folds)(4, 3, 0, (0,), 2).weights(3, 40)
    expected = chitorch.nmf(
        X[np.repeat(np.arange(40), times.astype(int))], 2, loss=loss, random_state=0
    )
    ours, theirs = found.replicates[1][3], expected.factors[1]
    assert times.sum() == 40
    # The span is unique, also where the factors are not.
    np.testing.assert_allclose(
        theirs @ np.linalg.lstsq(theirs, ours)[0], ours, atol=1e-3 * ours.max()
    )


@pytest.mark.parametrize("discard", ["trend", "paper"])
@pytest.mark.parametrize("resample", ["counts", "rows", "halves", "starts"])
def test_a_replicate_depends_only_on_the_seed_and_its_number(resample, discard):
    options = {"resample": resample, "random_state": 0, "discard": discard, "segment": 3}
    few = chitorch.bootstrap(counts(), 3, n_replicates=3, batch_size=2, **options)
    many = chitorch.bootstrap(counts(), 3, n_replicates=40, **options)
    np.testing.assert_allclose(full(replicate(few, 2)), full(replicate(many, 2)), atol=0.05)


def test_few_replicates_are_under_way_at_a_time():
    widths = []
    chitorch.bootstrap(
        counts(), 1, n_replicates=100, callback=lambda s: widths.append(len(s.advanced))
    )
    assert max(widths) == 64


def noisy(M, noise, generator):
    """Return data with the mean M, and the options that suit its noise."""
    if noise in ("squared", "kl"):
        return generator.poisson(M) if noise == "kl" else generator.normal(M, 3), {"loss": noise}
    weights = np.exp(generator.normal(0, 3, M.shape))
    if noise == "uneven":
        return generator.normal(M, 3 / np.sqrt(weights)), {"mask": weights}
    options = {"loss": noise, "mask": 100 * weights**0.3}  # far from 1, which must not rescale α
    return generator.negative_binomial(1.5, 1.5 / (1.5 + M)), options


@pytest.mark.parametrize("noise", ["squared", "kl", "uneven", "negative-binomial"])
def test_intervals_cover_the_truth(noise):
    covered = []
    for seed in range(3):
        truth = separable((120, 40), 3, seed)
        truth[0] *= 200
        X, options = noisy(full(truth), noise, np.random.default_rng(seed))
        found = chitorch.bootstrap(X, 3, n_replicates=60, random_state=0, **options)
        W, H = truth
        order = scipy.optimize.linear_sum_assignment(
            found.result.factors[1].T @ H / np.linalg.norm(H, axis=0), True
        )[1]
        scale = np.linalg.norm(found.result.factors[1], axis=0) / np.linalg.norm(
            H[:, order], axis=0
        )
        for mode, true in enumerate([W[:, order] / scale, H[:, order] * scale]):
            lower, upper = found.interval(mode)
            covered.append(((lower <= true) & (true <= upper))[true > 0].mean())
    assert all(0.8 < share < 0.97 for share in np.reshape(covered, (3, 2)).mean(0))


def test_noise_is_the_default_only_where_the_weights_are_precisions():
    M = 200 * full(separable((60, 20), 2))
    X, options = noisy(M, "uneven", generator := np.random.default_rng(0))
    assert chitorch.bootstrap(X, 2, **options, **FEW).resample == "noise"
    assert chitorch.bootstrap(X, 2, block=2, **options, **FEW).resample == "rows"
    assert chitorch.bootstrap(generator.normal(M, 3), 2, **options, **FEW).resample == "rows"


def test_replicates_by_rows_resume_as_such_where_the_default_is_now_noise(tmp_path):
    M = 30 * full(separable((40, 18), 2))
    options = FEW | {"mask": 1 / (1 + M), "checkpoint": tmp_path / "search.npz"}
    X = np.random.default_rng(0).normal(M, np.sqrt(1 + M))
    assert chitorch.bootstrap(X, 2, **options | {"checkpoint": None}).resample == "noise"
    stored = chitorch.bootstrap(X, 2, resample="rows", **options)
    np.testing.assert_allclose(chitorch.bootstrap(X, 2, **options).stability, stored.stability)


def test_redrawn_overdispersed_counts_warn_under_kl():
    M = 30 * full(separable((40, 18), 1))
    X = np.random.default_rng(0).negative_binomial(5, 5 / (5 + M))
    with pytest.warns(UserWarning, match="too narrow.*loss='negative-binomial'"):
        chitorch.bootstrap(X, 1, loss="kl", **FEW)
    chitorch.bootstrap(X, 1, loss="kl", resample="rows", **FEW)


def test_absent_components_of_a_catalogue_warn_of_bias():
    random = np.random.default_rng(0)
    H = np.column_stack([np.full(40, 1 / 40), random.dirichlet([2] * 40, 15).T])
    W = random.gamma(20, 100, (30, 16))
    options = {"loss": "kl", "fixed": {1: H}, "n_replicates": 20, "n_init": 1, "random_state": 0}
    with pytest.warns(UserWarning, match="biased.*component 0.*chitorch.attribute"):
        chitorch.bootstrap(random.poisson(W[:, :2] @ H[:, :2].T), 16, **options)
    chitorch.bootstrap(random.poisson(W @ H.T), 16, **options)


@unconverged
def test_the_replicates_are_not_copied():
    """This sees NumPy's memory. The benchmark measures that of the whole process."""
    X, options = counts((6000, 4), 1), {"resample": "starts", "max_iter": 1, "n_init": 1}
    chitorch.bootstrap(X, 1, **options, **FEW)
    tracemalloc.start()
    try:
        found = chitorch.bootstrap(X, 1, n_replicates=300, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * found.replicates[0].nbytes


@unconverged
@pytest.mark.parametrize("first", [{"max_total_iter": 3000}, {"max_iter": 10}, {"tol": 1e-2}])
def test_a_checkpoint_drops_finished_states_and_goes_on_to_the_same_replicates(first, tmp_path):
    call = {"X": counts(), "rank": 2, "n_replicates": 100, "random_state": 0, "tol": 1e-10}
    chitorch.bootstrap(**call | first, checkpoint=tmp_path / "c")
    with np.load(tmp_path / "c") as file:
        names = [n for n in file if n.startswith("replicates/state") and n.endswith("runs")]
        assert sum(len(file[name]) for name in names) <= 128
        assert file["replicates/winners/known"].any()
    resumed, unbroken = (chitorch.bootstrap(**call, checkpoint=c) for c in (tmp_path / "c", None))
    for number in range(100):
        models = [full(replicate(found, number)) for found in (resumed, unbroken)]
        np.testing.assert_allclose(*models, atol=1e-3)


@pytest.mark.parametrize("loss", ["squared", "kl"])
def test_a_surplus_component_in_noisy_counts_is_unstable_or_splits_a_true_one(loss):
    """Two components and a background. After a split, the smallest is not the least stable."""
    truth = separable((12, 11, 10), 2)
    X = np.random.default_rng(0).poisson(5 + 60 * full(truth))
    found = chitorch.bootstrap(X, 4, "ncp", 20, loss=loss, random_state=0)
    assert found.result.objective <= found.consensus.objective < 1.1 * found.result.objective
    surplus = np.arange(4) == 3
    if loss == "squared":
        likeness = np.ones(4)
        for true, fitted in zip(truth, found.result.factors, strict=True):
            likeness *= true[:, 1] @ fitted / np.linalg.norm(fitted, axis=0)
            likeness /= np.linalg.norm(true[:, 1])
        surplus = likeness > 0.5
        assert surplus.sum() == 2
    assert found.stability[surplus].max() + 0.03 < found.stability[~surplus].min() <= 1


@pytest.mark.parametrize("loss", ["squared", "kl"])
def test_a_component_that_fits_noise_is_the_least_stable(loss):
    clean, noise = full(separable((16, 15, 14), 3)), np.random.default_rng(0)
    X = noise.poisson(300 * clean) if loss == "kl" else noise.normal(clean, 0.02)
    found = chitorch.bootstrap(X, 4, "ncp", 20, loss=loss, random_state=0)
    assert found.stability[3] + 0.3 < found.stability[:3].min() <= 1
    assert found.result.objective <= found.consensus.objective < 1.1 * found.result.objective


@pytest.mark.parametrize(
    ("model", "form"),
    [
        ("cp", np.asarray),
        ("cp", torch.tensor),
        ("symnmf", np.asarray),
        ("ncp", lambda X: tensorly.decomposition.parafac(X, 4, random_state=0)),
    ],
)
def test_every_model(model, form):
    found = chitorch.bootstrap(form(for_model(model)), 2, model, **FEW)
    assert found.stability.min() > 0.9
    for mode, factor in enumerate(found.result.factors):
        for other in (*found.interval(mode, 0.5), found.consensus.factors[mode]):
            np.testing.assert_allclose(other, factor, atol=0.25 * float(abs(factor).max()))


@unconverged
def test_a_dask_array():
    X, options = counts(), FEW | {"n_init": 1, "max_iter": 3}
    fits = [chitorch.bootstrap(data, 1, **options) for data in (X, dask.array.from_array(X, 20))]
    np.testing.assert_allclose(fits[0].replicates[0], fits[1].replicates[0], atol=1e-6)


def test_known_components_penalties_labels_files_and_pictures(tmp_path):
    known = pd.DataFrame(separable((40, 18), 2)[1][:, :1], columns=["<b>$x$"])
    X = pd.DataFrame(counts(), pd.date_range("2020", periods=40, name="day"))
    found = chitorch.bootstrap(X, 2, mode="day", fixed={1: known}, l2=0.01, **FEW)
    assert list(pd.DataFrame(found.table).component) == ["<b>$x$", "new 1"]
    np.testing.assert_array_equal(found.interval(1)[0][:, :1], known)
    assert found.consensus.objective == pytest.approx(
        objective(X.values, found.consensus.factors, l2=0.01)
    )
    found.save(tmp_path / "b")
    loaded = chitorch.load(tmp_path / "b")
    np.testing.assert_equal(loaded.replicates, found.replicates)
    pd.testing.assert_frame_equal(*(b.consensus.labelled_factors[0] for b in (loaded, found)))
    assert repr(loaded) == repr(found) and "&lt;b&gt;" in loaded._repr_html_()
    assert loaded.plot(0)[0].get_title("left").startswith("<b>$x$: stability")


def test_ctrl_c_keeps_what_is_done_and_a_checkpoint_goes_on(tmp_path):
    def interrupt(state):
        if len(state.statuses) == 200 and 64 in state.advanced and None not in state.statuses[:4]:
            raise KeyboardInterrupt

    call = {"X": counts(), "rank": 2, "loss": "kl", "checkpoint": tmp_path / "c"}
    with pytest.warns(chitorch.ConvergenceWarning, match=r"interrupted when \d+ of 100"):
        part = chitorch.bootstrap(callback=interrupt, **call)
    states = []
    resumed = chitorch.bootstrap(callback=states.append, **call)
    unbroken = chitorch.bootstrap(counts(), 2, loss="kl", random_state=part.result.random_state)
    assert 2 <= len(part.replicates[0]) < 100 and states[0].round > 1
    np.testing.assert_allclose(resumed.replicates[1], unbroken.replicates[1], atol=1e-9)
    for other in (
        lambda: chitorch.bootstrap(resample="rows", **call),
        lambda: chitorch.nmf(**call),
    ):
        with pytest.raises(chitorch.FormatError, match="another search"):
            other()


@pytest.mark.parametrize(
    "options",
    [
        {"n_replicates": 1},
        {"resample": "columns"},
        {"resample": "noise", "loss": "kl"},
        {"mode": 2},
        {"block": 30},
        {"block": 2, "resample": "starts"},
        {"fixed": {0: np.ones((40, 2))}},
    ],
    ids=str,
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        chitorch.bootstrap(counts(), 2, **options)


@pytest.mark.parametrize("resample", ["counts", "rows", "halves"])
def test_the_consensus_explains_counts_that_most_replicates_lack(resample):
    X = np.random.default_rng(0).poisson(0.05, (60, 80))
    found = chitorch.bootstrap(X, 3, loss="kl", resample=resample, **FEW)
    assert found.consensus.reconstruct()[X > 0].min() > 0


@pytest.mark.parametrize("known", [3, 4])
def test_a_known_component_that_is_absent_is_the_least_stable(known):
    random = np.random.default_rng(0)
    H = random.dirichlet([0.4] * 20, 4).T
    X = random.poisson(random.gamma(0.7, 300, (60, 3)) @ H[:, [0, 1, 3]].T)
    stability = chitorch.bootstrap(X, 4, loss="kl", fixed={1: H[:, :known]}, **FEW).stability
    assert stability[2] < 0.9 < np.delete(stability, 2).min()


@pytest.mark.parametrize("loss", ["squared", "kl"])
def test_a_sample_without_data_is_zero_in_every_replicate(loss):
    X = counts()
    X[3] = np.nan
    assert not chitorch.bootstrap(X, 2, resample="rows", loss=loss, **FEW).replicates[0][:, 3].any()
