"""The race of the starts on samples of the rows, and stopping it within a round."""

import signal
import time

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from helpers import counts, full, objective, unconverged

import chitorch
from chitorch.data import sources
from chitorch.problems import cp, row_samples
from chitorch.solvers import anls
from chitorch.solvers.updates import Updates

pytestmark = pytest.mark.filterwarnings("ignore:the counts")

X = counts(3000, 40, 5)
CSR = scipy.sparse.csr_array(X)
PROGRAMS = np.random.default_rng(1).random((40, 4))


@pytest.fixture(autouse=True)
def samples(monkeypatch):
    """Let 3000 rows race on 120 and on 375, and list the samples that are made."""
    monkeypatch.setattr(cp, "_FEWEST_ROWS", 120)
    monkeypatch.setattr(cp, "_ENTRIES_PER_UNKNOWN", 1)
    made, problem = [], row_samples.RowSamples.problem
    monkeypatch.setattr(
        row_samples.RowSamples,
        "problem",
        lambda self, n, dtype: made.append(n) or problem(self, n, dtype),
    )
    return made


def true_f(factors, loss="squared", data=X, l1=0.0, l2=0.0):
    if loss == "squared":
        return objective(data, factors, l1=l1, l2=l2)
    return scipy.special.kl_div(data, full(factors)).sum() + objective(
        full(factors), factors, 0, l1, l2
    )


@pytest.mark.parametrize("loss", ["squared", "kl"])
@pytest.mark.parametrize("form", ["dense", "sparse", "blocks"])
def test_the_race_finds_the_best_minimum_and_every_run_is_whole(form, loss, samples, small_blocks):
    plain = chitorch.nmf(X, 4, loss=loss, discard="none", tol=1e-6, random_state=0)
    assert not samples
    if form == "blocks":
        small_blocks(20_000)
    found = chitorch.nmf(X if form == "dense" else CSR, 4, loss=loss, random_state=0)
    assert samples == [120, 375] and found.converged
    assert found.objective <= plain.objective * (1 + 1e-6)
    for run in found.runs:
        assert run.objective == pytest.approx(true_f(run.factors, loss), rel=1e-9)
        assert found.objective <= run.objective < 1.2 * found.objective
    assert sum(run.status == "converged" for run in found.runs) <= 2


@pytest.mark.parametrize("options", [{"discard": "paper"}, {"discard": "none"}, {"max_iter": 20}])
@unconverged
def test_some_options_keep_every_start_on_all_rows(options, samples):
    chitorch.nmf(X, 2, n_init=2, random_state=0, **options)
    assert not samples


@pytest.mark.parametrize(
    "options",
    [
        {"l1": [3, 10]},
        {"l2": [0, 20], "loss": "kl"},
        {"l1": [0.1, 0], "l2": [0.1, 2], "loss": "kl"},
        {"fixed": {1: PROGRAMS[:, :1]}},
        {"fixed": {1: PROGRAMS}, "loss": "kl"},
        {"constraints": {1: "unimodal"}, "n_init": 3},
        {"mask": 1 + np.arange(X.size).reshape(X.shape) % 3},
        {"mask": np.arange(X.size).reshape(X.shape) % 7 > 0, "loss": "kl"},
        {"loss": "negative-binomial", "dispersion": 20},
        {"loss": "huber", "delta": 2},
        {"n_moves": 12},
        {"n_moves": 4, "n_init": 2, "loss": "negative-binomial", "dispersion": 20},
        {"batch_size": 1},
    ],
    ids=str,
)
def test_the_race_serves_the_other_options(options, samples):
    options |= {"tol": 1e-6, "random_state": 0}
    found = chitorch.nmf(X, 4, **options)
    assert samples and found.converged
    plain = chitorch.nmf(X, 4, **options | {"n_moves": 0, "n_init": 4, "discard": "none"})
    assert found.objective <= plain.objective * (1.02 if "constraints" in options else 1 + 2e-4)


@pytest.mark.parametrize("loss", ["squared", "kl"])
def test_a_samples_objective_estimates_the_whole(loss):
    states, options = [], {"loss": loss, "l1": [0.5, 2], "l2": [0.3, 1]}
    found = chitorch.nmf(X, 4, random_state=0, callback=states.append, **options)
    assert found.objective == pytest.approx(true_f(found.factors, **options))
    assert [state.objective for state in states[1:]] == pytest.approx(
        [found.objective] * len(states[1:]), rel=0.15
    )


@pytest.mark.parametrize("loss", ["squared", "kl", "negative-binomial"])
@pytest.mark.parametrize("seed", range(3))
def test_a_program_that_one_row_in_a_thousand_holds_is_found(loss, seed):
    generator, rare = np.random.default_rng(seed), np.arange(40) >= 36
    data = counts(6000, 40, 3, seed) * ~rare
    data[generator.choice(6000, 6, replace=False)] += generator.poisson(120 * rare, (6, 40))
    options = {"loss": loss, "dispersion": 200 if loss[0] == "n" else None, "random_state": seed}
    H = chitorch.nmf(scipy.sparse.csr_array(data), 4, **options).factors[1]
    assert (rare @ H / np.linalg.norm(H, axis=0)).max() > 0.9 * np.linalg.norm(rare)


def test_counts_in_columns_that_the_sample_lacks():
    data = np.hstack([X, np.eye(3000, 60, dtype=int)[np.random.default_rng(0).permutation(3000)]])
    found = chitorch.nmf(data, 3, loss="kl", random_state=0)
    plain = chitorch.nmf(data, 3, loss="kl", random_state=0, discard="none", tol=1e-6)
    assert found.objective <= plain.objective * (1 + 1e-5)
    assert max(run.objective for run in found.runs) < 1.3 * found.objective


def test_a_given_start_goes_on_from_where_it_is(samples):
    start = chitorch.nmf(X, 4, random_state=0)
    samples.clear()
    found = chitorch.nmf(X, 4, init=start.factors, n_init=3, random_state=1)
    assert samples and found.runs[0].history[0] == pytest.approx(start.objective, rel=1e-6)
    assert found.objective <= start.objective * (1 + 1e-9)


def test_a_target_counts_only_on_all_rows():
    best = chitorch.nmf(X, 4, random_state=0).objective
    found = chitorch.nmf(X, 4, random_state=0, target=best * (1 + 1e-5))
    assert found.runs[found.best_index].status == "target"
    assert true_f(found.factors) <= best * (1 + 1e-5)


def test_a_run_that_ended_on_a_sample_has_the_best_rows_for_its_components():
    peaks = np.exp(-np.square(np.linspace(0, 1, 40)[:, None] - np.linspace(0.3, 0.7, 6)) / 0.05)
    generator = np.random.default_rng(0)
    data = generator.gamma(0.4, 1, (3000, 6)) @ peaks.T + generator.normal(0, 0.01, X.shape)
    for run in chitorch.nmf(data, 6, random_state=0, tol=1e-4).runs:
        W, H = run.factors
        best = sum(scipy.optimize.nnls(H, row)[1] ** 2 for row in data[::10])
        assert np.square(data - W @ H.T)[::10].sum() < 1.01 * best


def test_an_exact_fit():
    exact = full([np.random.default_rng(n).random((n, 2)) ** 3 for n in (3000, 12)])
    assert chitorch.nmf(exact, 2, random_state=0).relative_error < 1e-7


@unconverged
@pytest.mark.parametrize("options", [{}, {"loss": "kl"}, {"n_moves": 6}])
def test_a_race_may_be_stopped_after_any_round(options, tmp_path):
    states, options = [], options | {"n_init": 4, "random_state": 0, "tol": 1e-5}
    unbroken = chitorch.nmf(CSR, 3, callback=states.append, **options)
    for _ in states:
        part = chitorch.nmf(CSR, 3, checkpoint=tmp_path / "c", callback=lambda _: True, **options)
        assert part.objective == pytest.approx(true_f(part.factors, part.loss))
    resumed = chitorch.nmf(CSR, 3, checkpoint=tmp_path / "c", **options)
    assert [run.n_iter for run in resumed.runs] == [run.n_iter for run in unbroken.runs]
    np.testing.assert_array_equal(resumed.factors[0], unbroken.factors[0])


@pytest.mark.parametrize(
    "options",
    [
        {"resample": "rows"},
        {"resample": "counts", "loss": "kl"},
        {"resample": "rows", "loss": "negative-binomial", "dispersion": 20},
    ],
)
def test_replicates_race_too(options, samples):
    options |= {"n_replicates": 4, "random_state": 0, "tol": 1e-7}
    data = scipy.sparse.csr_array(counts(3000, 40, 2))  # which has one minimum at this rank
    plain = chitorch.bootstrap(data, 2, discard="none", **options)
    found = chitorch.bootstrap(data, 2, **options)
    assert len(samples) == 4
    H = plain.replicates[1]
    np.testing.assert_allclose(found.replicates[1], H, atol=0.02 * H.max())


def test_a_sweep_races_and_finds_the_rank(samples):
    sweep = chitorch.sweep_ranks(counts(3000, 40, 3), [2, 3, 4], loss="kl", random_state=0)
    assert len(samples) > 6 and sweep.suggested_rank == 3


@pytest.mark.parametrize("loss", ["squared", "kl"])
@pytest.mark.parametrize("how", ["interrupted", "time_limit"])
def test_a_stop_between_blocks_keeps_the_iterations_so_far(how, loss, monkeypatch, small_blocks):
    small_blocks(10_000)
    options = {"loss": loss, "n_init": 2, "discard": "none", "random_state": 0}
    with pytest.warns(chitorch.ConvergenceWarning):
        three, four = (chitorch.nmf(CSR, 4, max_iter=n, **options).objective for n in (3, 4))
    adapt, read, clock = Updates.adapt, sources.CompressedRows.read, time.monotonic
    iterations, reads = [], []

    def reading(self, rows):
        reads.extend([rows] * (len(iterations) == 3))
        if len(reads) == 3 and how == "interrupted":
            signal.raise_signal(signal.SIGINT)
        return read(self, rows)

    monkeypatch.setattr(Updates, "adapt", lambda *given: iterations.append(adapt(*given)))
    monkeypatch.setattr(sources.CompressedRows, "read", reading)
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 1e6 * (len(reads) >= 3))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(chitorch.ConvergenceWarning, match=how):
            found = chitorch.nmf(CSR, 4, time_limit=1e5, **options)
    finally:
        signal.signal(signal.SIGINT, before)
    assert {(run.n_iter, run.status) for run in found.runs} == {(3, "stopped")}
    assert four < found.objective <= three * (1 + 1e-6)
    assert found.objective == pytest.approx(true_f(found.factors, loss))


def test_a_long_first_round_of_data_in_one_piece_keeps_its_work(monkeypatch):
    monkeypatch.setattr(anls, "_LONG", 0)
    with pytest.warns(chitorch.ConvergenceWarning, match="time_limit"):
        found = chitorch.nmf(X[:50], 4, time_limit=1e-9, random_state=0)
    assert {run.n_iter for run in found.runs} == {1}


def test_a_stop_before_any_iteration_says_so(small_blocks):
    small_blocks(10_000)
    with pytest.warns(chitorch.ConvergenceWarning, match="No iteration was finished"):
        chitorch.nmf(CSR, 4, time_limit=1e-9, discard="none")


def test_the_bar_shows_the_blocks(small_blocks, monkeypatch):
    small_blocks(10_000)
    notes = []
    monkeypatch.setattr(
        "chitorch.engine.progress.Bar.update", lambda _, __, note, ___: notes.append(note)
    )
    chitorch.nmf(CSR, 2, n_init=1, random_state=0)
    assert any("block 2 of" in note for note in notes)
