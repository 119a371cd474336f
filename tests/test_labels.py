"""Labelled input in any order, and untidy input, give the result of their clean form."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
import xarray as xr
from helpers import assert_same, full, random_factors, unconverged

import chitorch
from chitorch.estimators import NMF

ROWS, COLUMNS, NAMES = [f"s{i}" for i in range(14)], [f"g{i}" for i in range(11)], list("cab")
W, H = (
    pd.DataFrame(factor**3, index, NAMES)
    for factor, index in zip(random_factors((14, 11), 3), (ROWS, COLUMNS), strict=True)
)
X = W @ H.T
SEEN = pd.DataFrame(np.random.default_rng(0).random(X.shape) > 0.15, ROWS, COLUMNS)
FEW = {"n_init": 2, "random_state": 0}
CUBE = xr.DataArray(
    full(random_factors((5, 5, 5), 2)), {dim: [f"{dim}{i}" for i in range(5)] for dim in "xyz"}
)


def shuffled(frame):
    return frame.sample(frac=1, random_state=1).sample(frac=1, axis=1, random_state=2)


@pytest.mark.parametrize("form", [shuffled, lambda f: shuffled(f).T, lambda f: xr.DataArray(f).T])
def test_a_mask_is_aligned(form):
    dirty = X.where(SEEN, 99.0)
    expected = chitorch.nmf(dirty.values, 3, mask=SEEN.values, **FEW)
    assert_same(chitorch.nmf(dirty, 3, mask=form(SEEN), **FEW), expected)


@pytest.mark.parametrize("form", [shuffled, lambda f: shuffled(f).T, lambda f: xr.DataArray(f).T])
def test_a_fixed_factor_is_aligned_and_names_the_components(form):
    result = chitorch.nmf(X, 3, fixed={1: form(H)}, **FEW)
    for found, expected in zip(result.labelled_factors, (W, H), strict=True):
        pd.testing.assert_frame_equal(found[NAMES], expected, check_names=False, atol=1e-6)


def test_two_fixed_factors_agree_on_their_components():
    a, b, _ = random_factors((5, 5, 5), 2)
    fixed = {
        0: pd.DataFrame(a, columns=["p", "q"]),
        1: pd.DataFrame(b[:, ::-1], columns=["q", "p"]),
    }
    assert chitorch.ncp(CUBE, 2, fixed=fixed, **FEW).relative_error < 1e-7


@unconverged
def test_a_start_is_aligned():
    other = chitorch.nmf(shuffled(X).T, 3, **FEW)
    for init in (
        [shuffled(W), H[::-1]],
        (None, [H, shuffled(W)]),
        other,
        other.runs[other.best_index],
    ):
        assert chitorch.nmf(X, 3, init=init, n_init=1, max_iter=1).relative_error < 1e-6


def test_dimensions_are_paired_by_name():
    seen = xr.DataArray(np.random.default_rng(0).random((5, 5, 5)) > 0.2, dims=list("xyz"))
    dirty = CUBE.where(seen, 99.0)
    expected = chitorch.ncp(dirty, 2, mask=seen.values, **FEW)
    assert_same(chitorch.ncp(dirty, 2, mask=seen.transpose(*"zxy"), **FEW), expected)
    with pytest.raises(ValueError, match="dimensions"):
        chitorch.ncp(dirty, 2, mask=seen.rename(x="z", y="u", z="v"))


def test_diagnostics_are_aligned():
    result, other = chitorch.ncp(CUBE, 2, **FEW), CUBE.transpose(*"zxy")[::-1, :, ::-1]
    assert chitorch.match_score(result, chitorch.ncp(other, 2, **FEW)) == pytest.approx(1, abs=1e-4)
    assert chitorch.core_consistency(result, other) == pytest.approx(100, abs=1e-3)
    assert chitorch.match_score((None, [W, H]), (None, [shuffled(W), H])) == pytest.approx(1)


def test_the_columns_of_a_symmetric_matrix_follow_its_rows():
    M = H @ H.T
    assert_same(chitorch.symnmf(M[COLUMNS[::-1]], 3, **FEW), chitorch.symnmf(M.values, 3, **FEW))


def test_the_estimator_aligns_its_start_and_numbered_features():
    model = NMF(3, init="custom", n_init=1).fit(X, W=shuffled(W), H=shuffled(H).T)
    assert model.reconstruction_err_ < 1e-10 and model.n_iter_ == 0
    numbered = X.set_axis(range(400, 411), axis=1)
    model = NMF(3, **FEW).fit(numbered)
    np.testing.assert_allclose(model.transform(numbered.iloc[:, ::-1]), model.transform(numbered))


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (H.rename(index={"g3": "G3"}), r"only fixed\[1\] has 'G3'; only X has 'g3'"),
        (H.iloc[:5], "only X has 'g5', 'g6', 'g7' and 3 more"),
        (pd.concat([H, H.iloc[:1]]), "repeats 'g0'"),
    ],
)
def test_labels_that_do_not_match_are_named(factor, message):
    with pytest.raises(ValueError, match=message):
        chitorch.nmf(X, 3, fixed={1: factor})


def test_default_and_identical_labels_are_positions():
    twice = ["g"] * 11
    for data, factor in (
        (X, H.reset_index(drop=True)),
        (pd.DataFrame(X.values), H),
        (X.set_axis(twice, axis=1), H.set_axis(twice)),
    ):
        assert chitorch.nmf(data, 3, fixed={1: factor}, **FEW).relative_error < 1e-7
    numbered = H.reset_index(drop=True)[::-1]
    with pytest.warns(UserWarning, match="sort_index"):
        chitorch.nmf(pd.DataFrame(X.values), 3, fixed={1: numbered}, **FEW)
    explicit = X.set_axis(pd.Index(np.arange(11)), axis=1)
    assert chitorch.nmf(explicit, 3, fixed={1: numbered}, **FEW).relative_error < 1e-7


def test_a_list_of_slices():
    T, hidden = CUBE.values, np.random.default_rng(0).random(CUBE.shape) < 0.1
    frames = [part.to_pandas() for part in CUBE]
    masked = list(np.ma.array(np.where(hidden, -99, T), mask=hidden))
    for slices, clean in (
        ([frames[0], *map(shuffled, frames[1:])], T),
        ([CUBE[0], *(part.T[::-1] for part in CUBE[1:])], T),
        ([[row for _, row in frame.iterrows()] for frame in frames], T),
        (masked, np.where(hidden, np.nan, T)),
        ([list(part) for part in masked], np.where(hidden, np.nan, T)),
        ([T[0], *map(scipy.sparse.csr_array, T[1:])], torch.tensor(T).to_sparse()),
    ):
        assert_same(chitorch.ncp(slices, 2, **FEW), chitorch.ncp(clean, 2, **FEW))
    result = chitorch.ncp(frames, 2, **FEW)
    assert list(result.labelled_factors[2].index) == list(frames[0].columns)
    with pytest.raises(ValueError, match=r"X\[1\] has \(4, 5\)"):
        chitorch.ncp([masked[0], masked[1][:4]], 2)


@unconverged
@pytest.mark.parametrize("junk", [np.nan, np.inf, -1])
@pytest.mark.parametrize("form", ["dense", "sparse", "dask"])
def test_the_mask_may_hold_anything_at_a_gap(junk, form):
    gappy, weights = X.where(SEEN).values, (1 + X).values
    data = dask.array.from_array(gappy) if form == "dask" else gappy
    convert = scipy.sparse.coo_array if form == "sparse" else np.asarray
    fits = [
        chitorch.nmf(data, 2, mask=convert(np.where(SEEN, weights, value)), max_iter=5, **FEW)
        for value in (junk, 0)
    ]
    assert_same(*fits)
    with pytest.raises(ValueError, match="where the data has a value"):
        chitorch.nmf(data, 2, mask=convert(np.where(SEEN, junk, weights)))


def test_pandas_missing_values():
    nullable = X.where(SEEN).convert_dtypes()
    expected = chitorch.nmf(X.where(SEEN), 2, **FEW)
    for data, mask in ((nullable, nullable > -1), (nullable.to_numpy(), None)):
        assert_same(chitorch.nmf(data, 2, mask=mask, **FEW), expected)
    assert_same(chitorch.nmf(nullable.to_numpy().tolist(), 2, **FEW), expected)


@pytest.mark.parametrize("dtype", ["uint8", "int8", "float16"])
def test_duplicates_do_not_overflow(dtype):
    counts = np.array([[3000, 30], [30, 3]])
    at = np.repeat(np.indices((2, 2)).reshape(2, -1), counts.ravel(), 1)
    ones = np.ones(at.shape[1], dtype)
    forms = [torch.sparse_coo_tensor(at, torch.from_numpy(ones), check_invariants=True)]
    if dtype != "float16":
        forms += [scipy.sparse.coo_array((ones, tuple(at)))]
        forms += [scipy.sparse.csr_array((ones, at[1], [0, 3030, 3063]))]
        model = NMF(2, **FEW)
        np.testing.assert_allclose(model.fit_transform(forms[1]) @ model.components_, counts, 1e-4)
    for events in forms:
        np.testing.assert_allclose(chitorch.nmf(events, 2, **FEW).reconstruct(), counts, 1e-4)


def test_sparse_factors():
    for convert in (scipy.sparse.csc_matrix, lambda a: torch.tensor(a).to_sparse()):
        options = {"fixed": {1: convert(H.values)}, "init": [convert(W.values), H.values]}
        np.testing.assert_allclose(chitorch.nmf(X, 3, **options).factors[0], W, atol=1e-6)


@unconverged
def test_levels_are_paired_by_name():
    cube = CUBE.assign_coords(y=list("abcde"), z=list("abcde"))
    weights = cube.copy(data=np.random.default_rng(0).random(cube.shape))
    data, straight = (part.stack(s=["y", "z"]) for part in (cube, weights))
    swapped = straight.to_pandas().swaplevel(axis=1).sort_index(axis=1)
    expected = chitorch.nmf(data, 1, mask=straight.values, **FEW)
    for mask in (weights.stack(s=["z", "y"]), swapped, swapped.rename_axis(columns=["z", None]).T):
        assert_same(chitorch.nmf(data, 1, mask=mask, **FEW), expected)


@pytest.mark.parametrize("index", [ROWS, pd.date_range("2020", periods=14)])
@pytest.mark.parametrize("cut", [lambda f: [row for _, row in f.iterrows()], xr.DataArray])
def test_slices_label_the_first_mode(index, cut):
    slices = list(cut(X.set_axis(index)))
    result = chitorch.nmf(slices, 3, fixed={0: W.set_axis(index)[::-1]}, **FEW)
    assert result.relative_error < 1e-7
    assert list(result.labelled_factors[0].index) == list(index)


@pytest.mark.parametrize("name", [None, "s1"])
def test_slices_without_distinct_labels_are_positions(name):
    slices = [X.iloc[0].rename(name), *(X.iloc[i] for i in range(1, 14))]
    assert chitorch.nmf(slices, 3, fixed={0: W}, **FEW).relative_error < 1e-7


def test_fixed_modes_by_name():
    cube = xr.DataArray(CUBE.values, dims=list("xyz")).transpose("y", "x", "z")
    factor = pd.DataFrame(random_factors((5, 5, 5), 2)[1]).rename_axis("y")
    assert chitorch.ncp(cube, 2, fixed={"y": factor}, **FEW).relative_error < 1e-7
    for fixed, message in (
        ({1: factor}, "X's 'y' is mode 0"),
        ({"t": factor}, "exactly one of the modes"),
        ({"y": factor, 0: factor}, "twice"),
    ):
        with pytest.raises(ValueError, match=message):
            chitorch.ncp(cube, 2, fixed=fixed)


@unconverged
def test_weights_are_aligned():
    weights, once = pd.Series([1.0, 5, 25], NAMES), {"n_init": 1, "max_iter": 1}
    for first in (W, W.values, W[NAMES[::-1]]):
        model = (weights.sort_index(), [first, H])
        assert chitorch.match_score(model, [W * weights, H]) == pytest.approx(1)
        assert chitorch.nmf(W * weights @ H.T, 3, init=model, **once).relative_error < 1e-6


def test_diagnostics_take_a_list_of_factors():
    result = chitorch.ncp(CUBE, 2, **FEW)
    for factors in (result.factors, [f[::-1] for f in result.labelled_factors[::-1]]):
        assert chitorch.match_score(result, factors) == pytest.approx(1)
        assert chitorch.core_consistency(factors, CUBE) == pytest.approx(100)


@unconverged
def test_the_masked_entries_of_a_mask_are_unobserved():
    dirty, short = X.where(SEEN, 99.0).values, FEW | {"max_iter": 5}
    mask = np.ma.array(np.ones(X.shape, bool), mask=~SEEN.values)
    lazy = dask.array.from_array
    for data, given in ((dirty, mask), (dirty, list(mask)), (lazy(dirty), lazy(mask))):
        fits = [chitorch.nmf(data, 2, mask=form, **short) for form in (given, SEEN.values)]
        assert_same(*fits)


@pytest.mark.parametrize("form", ["dense", "sparse", "view", "on disk"])
def test_anndata(form, tmp_path):
    anndata = pytest.importorskip("anndata")
    values = X.values if form == "dense" else scipy.sparse.csr_matrix(X.values)
    cells = anndata.AnnData(values, pd.DataFrame(index=ROWS), pd.DataFrame(index=COLUMNS))
    if form == "on disk":
        cells.write_h5ad(tmp_path / "cells.h5ad")
        cells = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    cells = cells[::-1] if form == "view" else cells
    found = chitorch.nmf(cells, 3, fixed={1: shuffled(H)}, **FEW).labelled_factors[0]
    np.testing.assert_allclose(found.loc[ROWS, NAMES], W, atol=1e-6)
    assert NMF(3, **FEW).fit(cells).reconstruction_err_ < 1e-6


def test_labels_with_nothing_in_common_can_be_left_out_as_advised():
    mask = SEEN.add_suffix("_seen")
    with pytest.raises(ValueError, match="pass mask without labels"):
        chitorch.nmf(X, 3, mask=mask, **FEW)
    fits = (chitorch.nmf(X, 3, mask=own, **FEW) for own in (mask.to_numpy(), SEEN))
    assert_same(*fits)
