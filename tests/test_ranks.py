"""`sweep_ranks` against planted ranks."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import for_model, full, planted, random_factors, unconverged
from scipy.special import xlogy

import chitorch
from chitorch.analysis.refit import Refitter

QUICK = {"n_init": 2, "random_state": 0}


def counts(shape=(40, 18), rank=2, seed=0):
    """Poisson counts, from factors with so many zeros that they are the only solution."""
    random = np.random.default_rng(seed)
    factors = [random.random((n, rank)) * (random.random((n, rank)) < 0.5) for n in shape]
    return np.random.default_rng(seed).poisson(30 * full(factors)).astype(float)


def catalogue(samples=30, rank=3, dispersion=None, seed=0):
    """Counts in 40 channels of samples with very unequal totals, and the true signatures."""
    random = np.random.default_rng(seed)
    signatures = random.dirichlet([0.3] * 40, rank).T
    means = signatures @ random.lognormal(6, 1.3, (rank, samples))
    if dispersion:
        means *= random.gamma(dispersion, 1 / dispersion, means.shape)
    return random.poisson(means).astype(float), signatures


@pytest.mark.slow
@unconverged
def test_the_planted_rank_is_suggested():
    hits = 0
    for seed in range(10):
        rank, model = 3 + seed % 6, ["nmf", "ncp", "cp"][seed % 3]
        X = planted((60, 50) if model == "nmf" else (20, 18, 16), rank, seed, noise=0.1)
        options = {"n_init": 3, "max_iter": 150, "random_state": seed}
        hits += chitorch.sweep_ranks(X, range(2, 11), model, **options).suggested_rank == rank
    assert hits >= 9


def test_small_real_structure_beyond_the_main_components_is_not_suggested():
    X = for_model("ncp", noise=0) + 0.005 * planted((8, 7, 6), 9, signed=True)
    assert (
        chitorch.sweep_ranks(X, range(2, 6), "cp", max_iter=100, random_state=0).suggested_rank == 2
    )


def test_sweep_table_and_its_one_bar(capsys):
    sweep = chitorch.sweep_ranks(
        for_model("symnmf"), [3, 1, 2], "symnmf", progress=True, random_state=0
    )
    assert capsys.readouterr().err.count("\n") == 1
    table = pd.DataFrame(sweep.table).set_index("rank")
    assert list(table.index) == list(sweep.results) == [1, 2, 3]
    assert list(table.relative_error) == [r.relative_error for r in sweep.results.values()]
    assert table.held_out_error[2] < table.held_out_error[1] and table.stability[1] > 0.99
    assert "suggested rank" in repr(sweep) and "held_out_error" in sweep._repr_html_()


def test_sweep_of_sparse_data_and_bad_arguments():
    X = scipy.sparse.csr_array(np.kron(np.eye(3), np.ones((4, 5))))
    sweep = chitorch.sweep_ranks(X, range(1, 6), random_state=0)
    assert sweep.suggested_rank == 3 and sweep.table["held_out_error"][2] < 0.01
    for name, value in (
        ("ranks", []),
        ("ranks", 3),
        ("model", "svd"),
        ("init", [X]),
        ("n_inits", 3),
    ):
        with pytest.raises((TypeError, ValueError), match=name):
            chitorch.sweep_ranks(X, **{"ranks": [1]} | {name: value})


def test_ctrl_c_keeps_the_ranks_that_are_done():
    def interrupt(state):
        firsts.append(state.round == 1)
        if sum(firsts) == 5:
            raise KeyboardInterrupt

    firsts = []
    with pytest.warns(chitorch.ConvergenceWarning, match="interrupted after rank 2"):
        assert list(
            chitorch.sweep_ranks(for_model("nmf"), range(1, 9), callback=interrupt).results
        ) == [1, 2]


@pytest.mark.parametrize("options", [{}, {"loss": "kl"}, {"mask": np.eye(60, 30) == 0}], ids=len)
def test_the_rank_depends_neither_on_the_seed_nor_on_sparsity(options):
    X = counts((60, 30), 3)
    sweeps = [
        chitorch.sweep_ranks(form(X), range(2, 6), n_init=2, random_state=seed, **options)
        for seed, form in enumerate([np.asarray, scipy.sparse.csr_array])
    ]
    for sweep in sweeps:
        assert sweep.suggested_rank == 3 and 3 in sweep.plausible_ranks
        assert sweep.table["least_stable"][1] > max(0.95, sweep.table["least_stable"][-1] + 0.02)


@pytest.mark.filterwarnings("ignore:the suggested rank")
@pytest.mark.parametrize("form", ["sparse", "weights", "listed weights"])
def test_left_out_rows_are_predicted_alone_as_among_all(form, monkeypatch):
    X = counts((40, 20), 2)
    mask = None if form == "sparse" else np.random.default_rng(0).integers(0, 9, X.shape) / 8
    X = X if form == "weights" else scipy.sparse.csr_array(X)
    mask = scipy.sparse.csr_array(mask) if form == "listed weights" else mask

    def held_out_loss():
        sweep = chitorch.sweep_ranks(X, [2], loss="kl", mask=mask, n_init=1, random_state=0)
        return sweep.table["held_out_loss"]

    alone = held_out_loss()
    monkeypatch.setattr(Refitter, "refit_left_out", lambda self, p, w, _: self.refit(p, w))
    assert alone == pytest.approx(held_out_loss(), rel=1e-3)


def test_a_sweep_says_when_its_range_is_too_short_and_goes_on_from_its_checkpoint(tmp_path):
    X, states = full(random_factors((30, 20), 3)) + counts((30, 20), 3), []
    with pytest.warns(UserWarning, match="highest that was tried"):
        short = chitorch.sweep_ranks(X, [1, 2], checkpoint=tmp_path / "c")
    with pytest.warns(UserWarning, match="highest"):
        chitorch.sweep_ranks(X, [1, 2], checkpoint=tmp_path / "c", callback=states.append)
    longer = chitorch.sweep_ranks(X, range(1, 7), checkpoint=tmp_path / "c")
    assert not states and 2 < longer.suggested_rank < 6
    assert longer.results[1].objective == short.results[1].objective
    with pytest.raises(chitorch.FormatError, match="another search"):
        chitorch.sweep_ranks(X + 1, [7], checkpoint=tmp_path / "c")


def test_the_suggested_rank_is_fitted_as_the_model_alone_would_fit_it():
    X, options = counts((60, 30), 3), {"loss": "kl", "n_init": 2, "random_state": 0}
    sweep = chitorch.sweep_ranks(X, range(2, 5), **options)
    assert sweep.results[3].objective == chitorch.nmf(X, 3, **options).objective


def test_a_sweep_that_was_cut_short_says_so():
    with pytest.warns(chitorch.ConvergenceWarning, match="not judged fairly"):
        chitorch.sweep_ranks(counts(rank=3), range(2, 9), max_iter=2, random_state=0)


def test_one_low_prediction_does_not_decide_the_rank_under_itakura_saito():
    for seed in range(3):
        random = np.random.default_rng(seed)
        model = random.gamma(0.7, 60, (30, 3)) @ (random.dirichlet([0.4] * 14, 3) + 0.002)
        X = model * random.gamma(20, 1 / 20, model.shape)
        sweep = chitorch.sweep_ranks(X, range(1, 5), loss="itakura-saito", n_init=2, random_state=0)
        assert sweep.suggested_rank == 3


@pytest.mark.parametrize("shape", [(20, 1), (1, 6), (1, 1)])
def test_a_vector_has_rank_one(shape):
    X = np.random.default_rng(0).random(shape)
    assert chitorch.sweep_ranks(X, [1, 2], random_state=0).plausible_ranks == [1]


def test_overdispersed_counts_are_judged_under_one_dispersion(tmp_path):
    X, _ = catalogue(dispersion=10)
    options = QUICK | {"loss": "negative-binomial", "checkpoint": tmp_path / "c"}
    sweep = chitorch.sweep_ranks(X, [1, 3, 4], **options)
    (alpha,) = {result.dispersion for result in sweep.results.values()}
    assert sweep.suggested_rank == 3 and 8 < alpha < 14
    for result in sweep.results.values():
        m = result.reconstruct()
        loss = xlogy(X, X) - xlogy(X, m) - (X + alpha) * np.log((X + alpha) / (m + alpha))
        assert result.objective == pytest.approx(loss.sum())
    states = []
    again = chitorch.sweep_ranks(X, [1, 3, 4], callback=states.append, **options)
    assert not states and again.results[3].objective == sweep.results[3].objective


def test_a_kl_sweep_of_overdispersed_counts_names_the_other_loss():
    with pytest.warns(UserWarning, match="rank may be wrong: use loss='negative-binomial'"):
        chitorch.sweep_ranks(catalogue(dispersion=10)[0], [3, 4], loss="kl", **QUICK)


def test_poisson_counts_are_not_called_overdispersed_when_the_ranks_are_too_low():
    with pytest.warns(UserWarning) as caught:
        chitorch.sweep_ranks(catalogue(rank=4)[0], [1, 2], loss="kl", **QUICK)
    assert ["highest" in str(warning.message) for warning in caught] == [True]


@pytest.mark.parametrize("loss", ["kl", "squared"])
def test_four_samples_are_enough_for_three_clear_components(loss):
    random = np.random.default_rng(5)
    amounts = [[5000, 4000, 100, 100], [100, 100, 3000, 100], [100, 100, 100, 2000]]
    X = random.poisson(random.dirichlet([0.3] * 78, 3).T @ amounts)
    assert chitorch.sweep_ranks(X, range(1, 5), loss=loss, **QUICK).suggested_rank == 3


def test_the_order_of_rows_and_columns_does_not_matter():
    X, random = counts(rank=3), np.random.default_rng(0)
    shuffled = random.permutation(random.permutation(X), axis=1)
    one, other = (chitorch.sweep_ranks(each, [3, 5], **QUICK).table for each in (X, shuffled))
    for name in ("held_out_loss", "least_stable"):
        np.testing.assert_allclose(one[name], other[name], rtol=1e-4)


def test_a_few_wild_entries_do_not_decide_the_rank():
    X = counts((60, 30), 3)
    X[[3, 20, 41], [7, 2, 19]] = 2000
    with pytest.warns(UserWarning, match=r"3 in all, one at \(3, 7\)"):
        assert chitorch.sweep_ranks(X, range(1, 8), **QUICK).suggested_rank == 3


def test_low_readings_with_small_uncertainties_do_not_decide_the_rank():
    random = np.random.default_rng(0)
    means = random.lognormal(0, 1, (100, 3)) @ random.dirichlet([0.3] * 20, 3)
    X = means * random.lognormal(0, 0.1, means.shape)
    X[random.random(X.shape) < 0.005] /= 50
    weights = (0.1 * X + 0.01 * X.mean(0)) ** -2
    with pytest.warns(UserWarning, match="wild entries"):
        sweep = chitorch.sweep_ranks(X, range(1, 7), mask=weights, **QUICK)
    assert sweep.suggested_rank == 3


@pytest.mark.parametrize("known", [2, 3])
def test_new_components_are_counted_beside_known_ones(known):
    X, signatures = catalogue()
    fixed = {0: signatures[:, :known]}
    sweep = chitorch.sweep_ranks(X, range(1, 5), loss="kl", fixed=fixed, **QUICK)
    assert (sweep.suggested_rank, sweep.n_new, min(sweep.results)) == (3, 3 - known, known)
    assert f"{known} known and {3 - known} new" in repr(sweep)
    np.testing.assert_array_equal(sweep.results[3].factors[0][:, :known], fixed[0])
    for ranks, bad in ([1], fixed), ([3], fixed | {1: np.ones((30, 1))}):
        with pytest.raises(ValueError, match="fixed"):
            chitorch.sweep_ranks(X, ranks, fixed=bad)


def test_a_component_near_the_noise_widens_the_plausible_ranks():
    random = np.random.default_rng(0)
    parts = [np.outer(*(random.random(n) ** 3 for n in (60, 40))) for _ in range(3)]
    noise, found = random.normal(0, 0.02, (60, 40)), []
    for weakest in (1, 0.045):
        X = parts[0] + parts[1] + weakest * parts[2] + noise
        found.append(chitorch.sweep_ranks(X, range(2, 5), mask=0 * X + 0.02**-2, **QUICK))
    assert [sweep.plausible_ranks for sweep in found] == [[3], [2, 3]]


def test_data_that_is_too_large_to_list_gets_the_same_rank(monkeypatch):
    monkeypatch.setattr("chitorch.analysis.holdout._MOST_LISTED", 10)
    assert chitorch.sweep_ranks(catalogue()[0], range(2, 5), loss="kl", **QUICK).suggested_rank == 3
