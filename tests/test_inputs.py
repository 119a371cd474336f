import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
import xarray as xr
from helpers import assert_same, degenerate, for_model, objective, random_factors, unconverged
from hypothesis import given
from hypothesis import strategies as st

import chitorch

MODELS = ["nmf", "ncp", "cp", "symnmf"]


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def flipped(X):
    return np.flip(np.flip(X).copy())


FORMS = {
    "int64": lambda X: X.astype(int),
    "uint8": lambda X: X.astype(np.uint8),
    "float16": lambda X: X.astype(np.float16),
    "long double": lambda X: X.astype(np.longdouble),
    "objects": lambda X: X.astype(object),
    "lists": lambda X: X.tolist(),
    "xarray": xr.DataArray,
    "Fortran": np.asfortranarray,
    "negative strides": flipped,
    "strided": lambda X: X.repeat(2, 0)[::2],
    "read-only": read_only,
    "big-endian": lambda X: X.astype(">f8"),
    "needs grad": lambda X: torch.tensor(X, requires_grad=True),
    "torch uint8": lambda X: torch.tensor(X).to(torch.uint8),
    "torch bfloat16": lambda X: torch.tensor(X).bfloat16(),
    "torch transposed": lambda X: torch.tensor(X.swapaxes(0, 1).copy()).swapaxes(0, 1),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("model", MODELS)
def test_every_form_of_the_same_numbers_gives_the_same_answer(model, form):
    X, function = for_model(model), getattr(chitorch, model)
    X = np.round(255 * X / X.max())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = function(FORMS[form](X), 2, n_init=2, random_state=0)
    assert_same(result, function(X, 2, n_init=2, random_state=0))


def test_memory_map_booleans_and_data_frames(tmp_path):
    X = np.round(100 * for_model("nmf"))
    np.save(tmp_path / "X.npy", X)
    gappy = np.where(X.max() == X, np.nan, X)
    for given_, plain in (
        (np.load(tmp_path / "X.npy", mmap_mode="r"), X),
        (X > 10, (X > 10) * 1.0),
        (pd.DataFrame(X), X),
        (pd.DataFrame(gappy).astype("Int64").astype({0: "Float64", 1: object}), gappy),
        (pd.DataFrame(X > 10).astype("boolean"), (X > 10) * 1.0),
    ):
        assert_same(chitorch.nmf(given_, 2, random_state=0), chitorch.nmf(plain, 2, random_state=0))


@pytest.mark.parametrize("solver", ["auto", "gcd", "lm"])
@pytest.mark.parametrize("function", [chitorch.ncp, chitorch.cp])
@pytest.mark.parametrize(
    ("X", "rank"),
    [
        (np.ones((2, 3, 4)), 2),
        (np.ones((1, 1)), 3),
        (np.arange(12).reshape(3, 4), 7),
        (np.arange(12).reshape(3, 1, 4), 2),
        (np.arange(5.0)[None], 2),
        (np.eye(5) + np.arange(5), 5),
    ],
    ids=lambda value: str(getattr(value, "shape", value)),
)
def test_odd_shapes_are_fitted_exactly(X, rank, function, solver):
    result = function(X, rank, solver=solver, random_state=0, max_iter=5000)
    assert [factor.shape for factor in result.factors] == [(n, rank) for n in X.shape]
    assert objective(X, result.factors) < 1e-14 * np.square(X).sum()


@unconverged
@pytest.mark.parametrize("model", MODELS)
def test_all_zeros(model):
    for zeros in (np.zeros((4, 4)), scipy.sparse.csr_array((4, 4))):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = getattr(chitorch, model)(zeros, 2)
        assert ["no positive entry" in str(w.message) for w in caught] == [True] * (model != "cp")
        assert (result.objective, result.relative_error, result.converged) == (0, 0, True)
        assert not any(array.any() for array in (*result.factors, result.cp_tensor.weights))
        assert np.isfinite(result.cp_tensor.factors).all()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize("extra", [{}, {"solver": "lm"}, {"init": True}], ids=str)
def test_rows_without_data_get_zeros(model, value, extra):
    X = for_model(model)
    X[3], X[:, 3] = value, value
    if "init" in extra:
        init = random_factors(X.shape, 2)
        extra = {"init": init[0] if model == "symnmf" else init}
    result = getattr(chitorch, model)(X, 2, n_init=1, random_state=0, **extra)
    for factor in (*result.factors[:2], *result.cp_tensor.factors[:2]):
        assert not factor[3].any() and np.isfinite(factor).all() and factor.any()


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("f4", 1e20), ("f4", 1e-20), ("f4", 1e36), ("f8", 1e120), ("f8", 1e-120)],
)
def test_extreme_scales(model, dtype, scale):
    X, function = for_model(model), getattr(chitorch, model)
    gappy = np.where(np.indices(X.shape).sum(0) % 5, X, np.nan)
    for data, convert in (
        (X, np.asarray),
        (gappy, np.asarray),
        (X, lambda A: torch.tensor(A).to_sparse()),
    ):
        scaled = convert((scale * data).astype(dtype))
        result = function(scaled, 2, n_init=3, random_state=0, dtype=dtype)
        expected = function(data, 2, n_init=3, random_state=0)
        assert result.relative_error == pytest.approx(expected.relative_error, rel=1e-5)
        assert np.isfinite(np.asarray(result.cp_tensor.weights)).all()


def test_arguments_are_unchanged_and_not_shared():
    X, init = for_model("ncp"), random_factors((8, 7, 6), 2)
    X[0, 0, 0] = np.nan
    arguments = {"X": X, "init": init, "mask": X * 0 == 0, "fixed": {1: init[1]}}
    before = copy.deepcopy(arguments)
    for factor in chitorch.ncp(rank=2, **arguments).factors:
        factor[:] = -1
    np.testing.assert_equal(arguments, before)


@unconverged
@degenerate
@pytest.mark.filterwarnings("ignore:X has no positive entry")
@given(
    shape=st.lists(st.integers(1, 6), min_size=2, max_size=4),
    rank=st.integers(1, 7),
    dtype=st.sampled_from(["f4", "f8"]),
    exponent=st.integers(-15, 15),
    zeros=st.sampled_from([0, 0.6]),
    missing=st.sampled_from([0, 0.3, 0.8]),
    model=st.sampled_from(["ncp", "cp"]),
    solver=st.sampled_from(["auto", "gcd", "lm"]),
    seed=st.integers(0, 99),
)
def test_any_problem_gets_a_finite_and_true_answer(
    shape, rank, dtype, exponent, zeros, missing, model, solver, seed
):
    values, holes, gaps = np.random.default_rng(seed).random((3, *shape))
    X, mask = (values * (holes >= zeros) * 10.0**exponent).astype(dtype), gaps >= missing
    mask.flat[0] = True
    options = {"mask": mask, "solver": solver, "n_init": 3, "max_iter": 30, "random_state": seed}
    result = getattr(chitorch, model)(X, rank, **options)
    norm2 = np.square(X[mask], dtype=float).sum()
    assert 0 <= result.objective <= norm2
    for run in result.runs:
        assert run.status != "diverged"
        assert all(f.dtype == dtype and np.isfinite(f).all() for f in run.factors)
        assert model == "cp" or all(f.min() >= 0 for f in run.factors)
        true = objective(X, run.factors, mask)
        assert run.objective == pytest.approx(true, rel=1e-7, abs=1e-18 * norm2)
        assert run.history.min(initial=np.inf) >= result.objective
