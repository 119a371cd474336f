"""Counts that vary more than Poisson's law allows: the dispersion, and the advice under KL."""

import tracemalloc

import dask.array
import numpy as np
import pytest
import scipy.sparse
import scipy.special
import scipy.stats
import torch
from helpers import assert_same, full, unconverged

import chitorch
from chitorch.losses import negative_binomial

NB = {"loss": "negative-binomial", "n_init": 4, "random_state": 0}
silent = pytest.mark.filterwarnings("error")


def catalogue(alpha, shape=(60, 80), rank=3, mean=20, huge=0):
    random = np.random.default_rng(0)
    factors = [random.gamma(0.4, 1, (n, rank)) for n in shape]
    factors[0] *= mean / full(factors).mean()
    factors[1][:huge, 0] = 2000
    means = full(factors)
    return random.poisson(means * (random.gamma(alpha, 1 / alpha, shape) if alpha else 1)), factors


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("alpha", [0.1, 20.0, 1e4])
def test_the_loss_is_the_likelihood_ratio_and_keeps_its_digits(dtype, alpha):
    x = np.array([0, 0, 1, 7, 300, 1e5, 1e5])
    m = np.array([1e-3, 5e3, 0.2, 9, 200, 1.2e5, 2e4])

    def exact(m):
        log = scipy.stats.nbinom.logpmf
        return log(x, alpha, alpha / (alpha + x)) - log(x, alpha, alpha / (alpha + m))

    X, M, one = (torch.tensor(a, dtype=dtype) for a in (x, m, 1.0))
    close = {"rtol": 1e-5 if dtype == torch.float32 else 1e-7}
    np.testing.assert_allclose(negative_binomial.value(X, M, one, alpha), exact(m), **close)
    slope = negative_binomial.derivatives(X, M, one, alpha)[0]
    change = negative_binomial.remainder(X, M, M / 2, one, alpha) + slope * M / 2
    np.testing.assert_allclose(change, exact(1.5 * m) - exact(m), **close)


@silent
@pytest.mark.parametrize(
    ("alpha", "shape", "mean"), [(20, (60, 80), 200), (2, (150, 100), 2), (8, (20, 15, 12), 50)]
)
def test_the_dispersion_is_estimated(alpha, shape, mean):
    X = catalogue(alpha, shape, mean=mean)[0].astype(float)
    X[::7, 3] = np.nan
    result = chitorch.ncp(X, 3, **NB)
    assert result.dispersion == pytest.approx(alpha, rel=0.2)
    assert f"dispersion {result.dispersion:g}" in repr(result)
    assert_same(chitorch.ncp(X, 3, dispersion=result.dispersion, **NB), result, 0)


@silent
def test_poisson_counts_get_the_kl_answer():
    X = catalogue(None)[0]
    found, expected = chitorch.nmf(X, 3, **NB), chitorch.nmf(X, 3, **NB | {"loss": "kl"})
    assert found.objective == pytest.approx(expected.objective, rel=1e-4)
    assert chitorch.match_score(found, expected) > 0.9999
    assert expected.overdispersion == pytest.approx(1, abs=0.1) and expected.dispersion is None


def test_a_few_huge_samples_spoil_kl_which_says_so():
    X, factors = catalogue(30, rank=4, huge=8)
    with pytest.warns(UserWarning, match="overdispersed.*negative-binomial"):
        kl = chitorch.nmf(X, 4, **NB | {"loss": "kl"})
    assert "times Poisson's" in repr(kl) and "times Poisson" in kl._repr_html_()
    scores = [
        chitorch.match_score([r.factors[0]] * 2, [factors[0]] * 2, weights=False)
        for r in (kl, chitorch.nmf(X, 4, **NB))
    ]
    assert scores[0] < 0.8 and scores[1] > 0.98


@silent
def test_kl_does_not_nag_about_a_low_rank_or_small_counts():
    kl = NB | {"loss": "kl"}
    assert chitorch.nmf(catalogue(None, rank=6, mean=200)[0], 2, **kl).overdispersion > 5
    words = scipy.sparse.csr_array(catalogue(0.3, (300, 400), 8, mean=0.05)[0])
    assert chitorch.nmf(words, 3, **kl).overdispersion > 1
    assert chitorch.nmf(catalogue(5)[0] / 7, 3, **kl).overdispersion is None


@unconverged
@pytest.mark.parametrize("shape", [(30, 25), (9, 8, 7)])
def test_every_kind_of_data_gives_the_same_estimate_and_fit(shape, small_blocks):
    small_blocks(200)
    X = catalogue(2, shape, 2, mean=2)[0].astype(float)
    options = NB | {"max_iter": 5}
    expected = chitorch.ncp(X, 2, **options)
    for other in (torch.tensor(X).to_sparse(), dask.array.from_array(X, 16)):
        found = chitorch.ncp(other, 2, **options)
        assert found.dispersion == expected.dispersion
        assert_same(found, expected, 1e-8)


def test_a_sample_of_large_sparse_counts_gives_their_dispersion():
    X = catalogue(1, (900, 700), 2, mean=0.5)[0]
    result = chitorch.nmf(scipy.sparse.csr_array(X), 2, **NB | {"tol": 1e-4})
    assert result.dispersion == pytest.approx(1, rel=0.1)


@unconverged
def test_sparse_counts_are_dense_only_a_block_at_a_time(monkeypatch):
    X = scipy.sparse.random_array((3000, 2000), density=0.01, random_state=0).ceil()
    sizes, zeros = [], torch.Tensor.new_zeros
    monkeypatch.setattr(
        torch.Tensor, "new_zeros", lambda *a, **k: sizes.append((t := zeros(*a, **k)).numel()) or t
    )
    options = NB | {"dispersion": 3, "n_init": 1, "max_iter": 2}
    chitorch.nmf(X[:50], 2, **options)  # compiles, which would count as memory
    tracemalloc.start()
    result = chitorch.nmf(X, 2, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(sizes) < 6e6 / 10 and peak < 8 * 6e6 / 4
    X, M = X.toarray(), result.reconstruct()
    expected = scipy.special.rel_entr(X, M) - scipy.special.rel_entr(X + 3, M + 3)
    assert result.objective == pytest.approx(expected.sum())


@unconverged
def test_a_checkpoint_and_a_file_keep_the_dispersion(tmp_path, monkeypatch):
    X, options = catalogue(10)[0], NB | {"checkpoint": tmp_path / "search.npz"}
    expected = chitorch.nmf(X, 3, **NB)
    chitorch.nmf(X, 3, max_total_iter=50, **options)
    monkeypatch.setattr(negative_binomial, "estimate_dispersion", None)
    chitorch.nmf(X, 3, **options).save(tmp_path / "result.npz")
    found = chitorch.load(tmp_path / "result.npz")
    assert found.dispersion == expected.dispersion
    assert found.objective == pytest.approx(expected.objective, rel=1e-8)
    with pytest.raises(chitorch.FormatError, match="loss"):
        chitorch.nmf(X, 3, dispersion=3, **options)


def test_l1_on_a_catalogue_of_equal_sums_says_that_it_selects_nothing():
    X, (signatures, _) = catalogue(None)
    options = {"loss": "kl", "fixed": {0: signatures / signatures.sum(0)}, "n_init": 1}
    with pytest.warns(UserWarning, match="nothing sparse.*attribute"):
        found = chitorch.nmf(X, 3, l1=[0, 1], **options)
    assert found.factors[1].sum() == pytest.approx(X.sum() / 2, rel=1e-4)
