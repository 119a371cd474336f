"""The losses other than least squares, against SciPy's formulas and the optimality conditions."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
import torch
from helpers import assert_same, full, planted, random_factors, unconverged, violation
from tensorly.tenalg import unfolding_dot_khatri_rao

import chitorch
from chitorch import losses
from chitorch.kernels import Method, cpu
from chitorch.kernels.trials.updates import compare, example, example_entries

LOSSES = {
    "kl": {},
    "negative-binomial": {"dispersion": 4},
    "itakura-saito": {},
    "huber": {"delta": 0.7},
}
FEW = {"n_init": 3, "random_state": 0}


def counts(shape, rank=2, seed=0, mean=8):
    model = full([factor**2 for factor in random_factors(shape, rank, seed)])
    return np.random.default_rng(seed).poisson(mean * model / model.mean()).astype(float)


def data_for(loss, shape):
    return counts(shape) + (loss == "itakura-saito") / 2


def value_and_slope(loss, X, M, weights=1.0):
    """Entry by entry."""
    with np.errstate(all="ignore"):
        if loss == "kl":
            return weights * scipy.special.kl_div(X, M), weights * (1 - np.where(X > 0, X / M, 0))
        if loss == "negative-binomial":
            value = scipy.special.rel_entr(X, M) - scipy.special.rel_entr(X + 4, M + 4)
            return weights * value, weights * (1 - np.where(X > 0, X / M, 0)) * 4 / (M + 4)
        if loss == "itakura-saito":
            return weights * (X / M - np.log(X / M) - 1), weights * (M - X) / M**2
    r = weights**0.5 * (X - M)
    if loss == "huber":
        return 2 * scipy.special.huber(0.7, r), -2 * weights**0.5 * r.clip(-0.7, 0.7)
    return r**2, -2 * weights**0.5 * r


def assert_minimum(result, X, weights=1.0, l1=0.0, l2=0.0, held=(0, 0, 0, 0), nonnegative=True):
    factors, seen = result.factors, np.broadcast_to(weights, X.shape) > 0
    value, slope = (
        np.where(seen, a, 0) for a in value_and_slope(result.loss, X, full(factors), weights)
    )
    paid = sum(l1 * np.abs(f).sum() + l2 * np.square(f).sum() for f in factors)
    assert result.objective == pytest.approx(value.sum() + paid, rel=1e-9)
    squares = [(weights * np.where(seen, a, 0) ** 2).sum() for a in (X - full(factors), X)]
    assert result.relative_error == pytest.approx((squares[0] / squares[1]) ** 0.5)
    for mode, factor in enumerate(factors):
        gradient = unfolding_dot_khatri_rao(slope, (None, factors), mode) + 2 * l2 * factor
        size = unfolding_dot_khatri_rao(abs(slope), (None, [abs(f) for f in factors]), mode).max()
        new = np.s_[:, held[mode] :]
        assert violation(factor[new], gradient[new], nonnegative, l1) < 2e-3 * size
    for run in result.runs:
        assert (np.diff(run.history) <= 1e-12 * run.history[:-1]).all()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_fused_kernel_matches_the_reference(loss, dtype, two_threads):
    terms = losses.named(loss, *LOSSES[loss].values()).terms
    for rank, n, held in [(1, 1, 0), (3, 70, 1), (8, 17, 0), (13, 40, 5), (200, 2, 0)]:
        for sparse, weighted in [(False, False), (False, True), (True, loss != "kl")]:
            nonnegative = loss != "huber" or weighted
            block = example(2, rank, n, dtype, nonnegative, Method.CYCLIC, False)
            block.held, entries = held, example_entries(block, sparse, weighted)
            if rank < 200 or dtype == torch.float64:
                compare(cpu, block, torch.device("cpu"), entries, terms)


@pytest.mark.parametrize(("loss", "rank"), [("kl", 1), ("huber", 2)])
def test_a_row_does_not_depend_on_the_task_that_its_thread_did_before(loss, rank):
    terms, last_rows = losses.named(loss, 0.3).terms, set()
    for scale in (1e-3, 0.1, 1, 10, 1e3):
        block = example(2, rank, 18, torch.float64, loss == "kl", Method.CYCLIC, False)
        block.point.abs_()
        block.factor[:, :, :16] *= scale  # a whole tile
        momentum, change = torch.zeros(2, 6).double(), torch.zeros(2).double()
        cpu.newton_update(block, example_entries(block, False, False), terms, momentum, change)
        last_rows.add(block.factor[:, :, 16:].numpy().tobytes())
    assert len(last_rows) == 1


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("shape", [(30, 21), (7, 9, 5), (4, 2, 5, 6)])
@pytest.mark.parametrize("extra", ["", "weights", "l1", "l2"])
def test_the_fit_is_a_minimum(loss, shape, extra):
    X, weights, penalty = data_for(loss, shape), 1.0, {}
    if extra == "weights":
        weights = 5 * np.random.default_rng(1).random(shape)
        weights[weights < 0.5] = 0
    elif extra:
        penalty = {extra: 0.05}
    given = np.where(weights > 0, X, np.nan)
    mask = weights if extra == "weights" else None
    result = chitorch.ncp(given, 2, loss=loss, mask=mask, **LOSSES[loss], **penalty, **FEW)
    assert_minimum(result, X, weights, **penalty)


@unconverged
@pytest.mark.parametrize("loss", LOSSES)
def test_every_kind_of_data_takes_the_same_steps(loss):
    X = data_for(loss, (9, 8, 7))
    seen = np.random.default_rng(0).random(X.shape) > 0.3
    options = {"loss": loss, "max_iter": 4, "n_init": 2, "random_state": 0} | LOSSES[loss]
    chunks = dask.array.from_array(np.where(seen, X, np.nan), (5, 8, 4))
    expected = chitorch.ncp(X, 2, mask=seen, **options)
    assert_same(chitorch.ncp(chunks, 2, **options), expected, 1e-9)
    assert_same(chitorch.ncp(X, 2, mask=torch.tensor(seen).to_sparse(), **options), expected, 1e-9)


def test_sparse_counts_are_never_made_dense():
    X = counts((40, 30), mean=1)
    expected = chitorch.nmf(X, 2, loss="poisson", **FEW)
    assert_minimum(expected, X)
    block = scipy.sparse.coo_array(X)
    vast = scipy.sparse.coo_array(
        (block.data, (block.row * 5000, block.col * 5000)), (200_000,) * 2
    )
    result = chitorch.nmf(vast, 2, loss="kullback-leibler", **FEW)
    assert (result.loss, result.objective) == ("kl", pytest.approx(expected.objective))


@pytest.mark.parametrize(
    "options", [{"dtype": "float32"}, {"discard": "paper"}, {"discard": "none", "batch_size": 1}]
)
def test_other_options_reach_the_same_minimum(options):
    X = counts((120, 400), 3)
    expected = chitorch.nmf(X, 3, loss="kl", dtype="float64", **FEW).objective
    assert chitorch.nmf(X, 3, loss="kl", **options, **FEW).objective == pytest.approx(expected)


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_untidy_counts(dtype):
    X = counts((40, 30), 3) * np.logspace(0, 7, 30).round()
    X[3], X[:, 5], X[7] = 0, 0, X[7] / 1000
    result = chitorch.nmf(X, 3, loss="kl", dtype=dtype, **FEW)
    model = full(result.factors)
    assert result.objective == pytest.approx(scipy.special.kl_div(X, model).sum(), rel=1e-6)
    np.testing.assert_allclose(model.sum(0), X.sum(0), rtol=1e-3)  # holds at every minimum
    assert all(factor.any(0).all() for factor in result.factors)


@pytest.mark.parametrize("loss", ["kl", "itakura-saito"])
def test_a_start_of_zeros_comes_to_life(loss):
    X, (W, H) = planted((20, 15), 3), random_factors((20, 15), 3, seed=1)
    W[:4], H[:, 1], W[:, 2], H[:, 2] = 0, 0, 0, 0
    assert chitorch.nmf(X, 3, loss=loss, init=[W, H], n_init=1, max_iter=5000).relative_error < 1e-6


def test_huber_sees_through_outliers():
    truth = random_factors((15, 14, 13), 2, signed=True)
    X = 100 * full(truth)
    X.flat[::37] += 200
    robust, plain = chitorch.cp(X, 2, loss="huber", delta=0.7, **FEW), chitorch.cp(X, 2, **FEW)
    assert_minimum(robust, X, nonnegative=False)
    scores = [chitorch.match_score(r, (None, truth), weights=False) for r in (robust, plain)]
    assert scores[0] > 0.999 and scores[1] < 0.9


@pytest.mark.parametrize(
    "options",
    [{"loss": loss} | more for loss, more in LOSSES.items()]
    + [{"solver": solver} for solver in ("auto", "gcd", "lm")]
    + [{"loss": "kl", "l1": 0.05}, {"l2": 0.05}, {"mask": np.eye(30, 21) == 0}],
    ids=lambda options: str(list(options.values()))[:20],
)
def test_known_components_beside_new_ones(options):
    X, known = counts((30, 21), 3) + 0.5, random_factors((30, 21), 3)[1][:, :2] ** 2
    result = chitorch.nmf(X, 3, fixed={1: known}, **options, **FEW)
    np.testing.assert_array_equal(result.factors[1][:, :2], known)
    penalties = {name: options[name] for name in ("l1", "l2") if name in options}
    assert_minimum(result, X, 1.0 * options.get("mask", 1), held=(0, 2), **penalties)


def test_one_known_component_may_be_a_vector():
    W, H = random_factors((9, 8), 2)
    result = chitorch.nmf(W @ H.T, 2, fixed={1: pd.Series(H[:, 0], name="water")}, **FEW)
    assert list(result.components.labels) == ["water", "new 1"]
    assert_same(result, chitorch.nmf(W @ H.T, 2, fixed={1: list(H[:, 0])}, **FEW))


def test_known_components_of_a_signed_tensor_in_two_modes():
    truth = random_factors((9, 8, 7), 3, signed=True)
    result = chitorch.cp(full(truth), 3, fixed={0: truth[0][:, :2], 2: truth[2][:, :1]}, **FEW)
    np.testing.assert_array_equal(result.factors[2][:, :1], truth[2][:, :1])
    assert chitorch.match_score(result, (None, truth)) == pytest.approx(1)


def test_a_catalogue_is_extended_on_its_own_scale(tmp_path):
    W, H = random_factors((30, 12), 3)
    catalogue = pd.DataFrame(H**4 / (H**4).sum(0), list("abcdefghijkl"), ["A", "B", "C"])
    X = pd.DataFrame(1000 * W**3 @ catalogue.T.values, columns=catalogue.index)
    known = catalogue[["B", "A"]][::-1]
    chitorch.nmf(X, 3, loss="kl", fixed={1: known}, tol=1e-4, **FEW).save(tmp_path / "r")
    result = chitorch.load(tmp_path / "r")
    found = result.labelled_factors[1]
    assert (result.loss, list(found)) == ("kl", ["B", "A", "new 1"])
    np.testing.assert_allclose(found.sum(), 1)
    assert result.relative_error < 1e-3


@unconverged
def test_a_checkpoint_knows_its_loss(tmp_path):
    X, path = counts((30, 21)), tmp_path / "c"
    chitorch.nmf(X, 3, loss="kl", checkpoint=path, callback=lambda _: True, **FEW)
    with pytest.raises(chitorch.FormatError, match="loss"):
        chitorch.nmf(X, 3, checkpoint=path, **FEW)
    resumed = chitorch.nmf(X, 3, loss="kl", checkpoint=path, **FEW)
    assert_same(resumed, chitorch.nmf(X, 3, loss="kl", **FEW))


NEGATIVE = np.array([[1.0, 2, 3], [4, 5, -6]])
POSITIVE = abs(NEGATIVE)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (NEGATIVE, {}, r"negative entry, -6 at \(1, 2\)"),
        (scipy.sparse.csc_array(NEGATIVE), {}, r"-6 at \(1, 2\)"),
        (dask.array.from_array(NEGATIVE, 1), {}, r"-6 at \(1, 2\)"),
        (pd.DataFrame(NEGATIVE, ["u", "v"], list("abc")), {}, r"labelled \('v', 'c'\)"),
        (POSITIVE - 1, {"loss": "itakura-saito"}, r"a zero, 0 at \(0, 0\)"),
        (dask.array.from_array(POSITIVE), {"fixed": {1: [[0], [0], [0]]}}, "row 0 of mode 1"),
        (POSITIVE, {"fixed": {1: [[1], [-1], [1]]}}, r"negative at \(1, 0\)"),
        (POSITIVE, {"loss": "huber"}, "needs delta"),
        (POSITIVE, {"delta": 1}, "delta belongs"),
        (POSITIVE, {"solver": "lm"}, "for least squares"),
        (POSITIVE, {"dispersion": 1}, "dispersion belongs"),
        (POSITIVE, {"loss": "negative-binomial", "dispersion": 0}, "dispersion must be positive"),
        (scipy.sparse.csr_array(POSITIVE), {"loss": "itakura-saito"}, "pass it dense"),
        (scipy.sparse.eye_array(10**6), {"loss": "negative-binomial"}, "use loss='kl'"),
    ],
)
def test_what_a_loss_cannot_fit_is_refused(X, options, message):
    with pytest.raises(ValueError, match=message):
        chitorch.nmf(X, 1, **{"loss": "kl"} | options)


def test_sparse_data_under_hubers_loss_has_its_zeros():
    X = counts((20, 15), mean=1)
    assert_minimum(chitorch.nmf(scipy.sparse.csr_array(X), 2, loss="huber", delta=0.7, **FEW), X)


def test_what_is_refused_works_as_advised():
    assert chitorch.nmf(NEGATIVE, 1, loss="kl", mask=NEGATIVE >= 0).converged
    assert chitorch.nmf(POSITIVE, 2, loss="kl", fixed={1: [[1], [0], [1]]}).objective < 1
    with pytest.raises(ValueError, match="use nmf or ncp"):
        chitorch.cp(POSITIVE, 1, loss="kl")
