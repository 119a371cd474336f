"""Each message that gives advice, and then the call that follows it."""

import re

import dask.array
import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import for_model, full, planted, random_factors, unconverged
from tensorly.cp_tensor import CPTensor

import chitorch
from chitorch import ConvergenceWarning, DegeneracyWarning, cp, ncp, nmf, symnmf
from chitorch.estimators import NMF

X, M, T = (for_model(name, noise=0) for name in ("nmf", "symnmf", "ncp"))
NOISE = np.random.default_rng(0).random((30, 20))
SEEN = np.arange(X.size).reshape(X.shape) != 5
INFINITE = np.where(SEEN, X, np.inf)
HOLED = scipy.sparse.csr_array(np.where(SEEN, X, np.nan))
SKEWED = M + 1e-4 * np.tri(len(M))
FACTORED = CPTensor((np.ones(2), random_factors(X.shape, 2)))
LAZY = dask.array.from_array(X)
SPARSE_MASK = scipy.sparse.csr_array(SEEN)


def call(fit, data, **options):
    return lambda: fit(data() if callable(data) else data, 2, random_state=0, **options)


def selected():
    return LAZY[LAZY[:, 0] >= 0]


@unconverged
@pytest.mark.parametrize(
    ("advice", "refused", "followed"),
    [
        ("see ncp", call(nmf, T), call(ncp, T)),
        ("change its sign", call(nmf, -X), call(nmf, X)),
        ("use cp", call(nmf, -X), call(cp, -X)),
        (r"\(M \+ M.T\) / 2", call(symnmf, SKEWED), call(symnmf, (SKEWED + SKEWED.T) / 2)),
        ("mask them", call(nmf, INFINITE), call(nmf, INFINITE, mask=SEEN)),
        ("set them to NaN", call(nmf, INFINITE), call(nmf, np.where(SEEN, X, np.nan))),
        ("rescale", call(nmf, 1e200 * X), call(nmf, 1e90 * X)),
        (r"\(sparse\) mask", call(nmf, HOLED), call(nmf, HOLED, mask=SPARSE_MASK)),
        (r"\(sparse\) mask", call(nmf, HOLED), call(nmf, HOLED, mask=SEEN)),
        (
            "cp_to_tensor",
            call(nmf, FACTORED, mask=SEEN),
            call(nmf, full(FACTORED.factors), mask=SEEN),
        ),
        (
            "compute_chunk_sizes",
            call(nmf, selected),
            call(nmf, lambda: selected().compute_chunk_sizes(), n_init=1, max_iter=30),
        ),
        (r"M.compute\(\)", call(symnmf, dask.array.from_array(M)), call(symnmf, M)),
        (
            "pass W",
            call(symnmf, M, init=[random_factors((12, 12), 2)]),
            call(symnmf, M, init=random_factors([12], 2)[0]),
        ),
        ("use 'cpu'", call(nmf, X, device="mps"), call(nmf, X, device="cpu")),
        ("mean 'n_init'", call(nmf, X, n_inits=2), call(nmf, X, n_init=2)),
        ("use 'anls'", call(cp, T, l1=1e-5, solver="lm"), call(cp, T, l1=1e-5, solver="anls")),
        (
            "use 'anls'",
            call(nmf, X, l2=[1e-5, 0], solver="lm"),
            call(nmf, X, l2=[1e-5, 0], solver="anls"),
        ),
        ("lower n_init", call(nmf, X, n_init=10**12), call(nmf, X, n_init=10)),
    ],
)
def test_an_error_says_what_works(advice, refused, followed):
    with pytest.raises((TypeError, ValueError), match=advice):
        refused()
    assert followed().relative_error < 0.01


@pytest.mark.parametrize(
    ("short", "advice", "longer"),
    [
        ({"max_iter": 20}, "max_iter", {"max_iter": 2000}),
        ({"max_iter": 20}, "max_iter", {"tol": 0.01}),
        ({"max_total_iter": 20}, "max_total_iter", {"max_total_iter": 20000}),
        ({"time_limit": 0}, "time_limit", {"time_limit": 600}),
    ],
)
def test_an_unfinished_search_and_its_summary_name_the_limit(short, advice, longer):
    with pytest.warns(ConvergenceWarning, match=f"raise {advice}"):
        summary = nmf(NOISE, 6, random_state=0, **short)._repr_html_()
    assert f"<code>{advice}</code>" in summary and "n_init" not in summary
    assert nmf(NOISE, 6, random_state=0, **short | longer).converged


def test_more_starts_confirm_a_lonely_minimum():
    assert "n_init" in nmf(NOISE, 2, n_init=1, random_state=0)._repr_html_()
    assert "n_init" not in nmf(NOISE, 2, n_init=10, random_state=0)._repr_html_()


@unconverged
@pytest.mark.parametrize("remedy", [{"rank": 1}, {"nonnegative": True}, {"l2": 0.01}])
def test_each_remedy_for_a_degenerate_fit(remedy):
    border = np.zeros((2, 2, 2))
    border[0, 0, 1] = border[0, 1, 0] = border[1, 0, 0] = 1
    options = {"rank": 2, "max_iter": 300, "random_state": 0}
    with pytest.warns(DegeneracyWarning, match="lower rank, nonnegative modes, or a small l2"):
        cp(border, **options)
    assert not cp(border, **options | remedy).degenerate


def test_starts_where_the_residual_is_finite():
    def residual(x):
        return torch.log(x - 2e90) - 207

    with pytest.raises(chitorch.DivergenceError, match="or init"):
        chitorch.least_squares(residual, 1)
    with pytest.raises(ValueError, match="use 'lm'"):
        chitorch.least_squares(residual, 1, solver="anls")
    assert chitorch.least_squares(residual, 1, init=[2.5e90], solver="lm").x == pytest.approx(
        [2e90 + np.exp(207)]
    )


@unconverged
@pytest.mark.filterwarnings("error:this consensus")
def test_a_vote_cut_short_by_a_budget_or_an_exact_fit():
    exact, options = planted((30, 20), 5), {"discard": "none", "random_state": 0}
    with pytest.raises(ValueError, match="without time_limit or max_total_iter"):
        chitorch.consensus(nmf(exact, 5, max_total_iter=20, **options))
    with pytest.warns(UserWarning, match="target=0"):
        chitorch.consensus(nmf(exact, 5, **options))
    assert chitorch.consensus(nmf(exact, 5, target=0, **options)).cophenetic < 1


@unconverged
def test_the_estimator_with_more_components_than_an_svd_has():
    with pytest.raises(ValueError, match="use 'random'"):
        NMF(10, init="nndsvd").fit(X)
    assert NMF(10, init="random", random_state=0).fit(X).components_.shape == (10, 9)


def suggested(caught):
    pairs = re.findall(r"(\w+)=([^,]+)", str(caught.pop(DegeneracyWarning).message))
    return {name: float(value) for name, value in pairs}


@unconverged
@pytest.mark.parametrize(
    "strong", [{"alpha_W": 100}, {"alpha_W": 100, "alpha_H": 30, "l1_ratio": 0.5}]
)
def test_the_estimator_advises_its_own_penalties(strong):
    with pytest.warns(DegeneracyWarning, match="Lower alpha_W") as caught:
        NMF(2, random_state=0, **strong).fit(X)
    mild = suggested(caught)
    assert mild.keys() == strong.keys() - {"l1_ratio"}
    assert NMF(2, random_state=0, **strong | mild).fit(X).result_.relative_error < 0.2


@unconverged
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, dask.array.from_array])
def test_the_penalty_is_blamed_only_where_it_can_be_the_cause(form):
    H, few = nmf(X, 2, random_state=0).factors[1], {"n_init": 1, "max_iter": 20, "random_state": 0}
    for l1 in (1e-6, 1e4):
        with pytest.warns(DegeneracyWarning, match="Check the fixed factors$"):
            nmf(form(X), 2, fixed={1: -H}, l1=l1, **few)
    with pytest.warns(DegeneracyWarning, match="Lower l1") as caught:
        nmf(form(X), 2, fixed={1: H}, l1=1e4, **few)
    assert nmf(form(X), 2, fixed={1: H}, **suggested(caught), **few).relative_error < 0.2


@unconverged
def test_the_estimator_refuses_masked_entries():
    hidden, fitted = np.ma.array(np.where(SEEN, X, 99), mask=~SEEN), NMF(2).fit(np.ma.array(X))
    for method in (NMF(2).fit, fitted.transform):
        for data in (hidden, list(hidden)):
            with pytest.raises(ValueError, match=r"use chitorch\.nmf"):
                method(data)
    assert nmf(hidden, 2, random_state=0).relative_error < 0.01
