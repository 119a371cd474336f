"""Data that comes in blocks of rows gives what the same data gives whole, from every source."""

import os

import dask.array
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from helpers import assert_same, counts, full, objective, unconverged

import chitorch
from chitorch.api import stores
from chitorch.data import sources
from chitorch.estimators import NMF

anndata, h5py, zarr = map(pytest.importorskip, ["anndata", "h5py", "zarr"])
pytestmark = [unconverged, pytest.mark.filterwarnings("ignore:.*([zZ]arr|overdispersed)")]

X = counts(150, 24, 3)
CSR = scipy.sparse.csr_array(X)
SHORT = {"n_init": 2, "max_iter": 12, "random_state": 0, "discard": "none"}
ORDER = np.random.default_rng(0).permutation(170)


def unsorted_with_duplicates():
    """Each count is split in two, and each row runs backwards."""
    listed = CSR.tocoo()
    rows, columns = np.tile(listed.row, 2), np.tile(listed.col, 2)
    values = np.append(listed.data // 2, listed.data - listed.data // 2).astype(np.uint8)
    order = np.lexsort([-columns, rows])
    return scipy.sparse.csr_array((values[order], columns[order], 2 * CSR.indptr), X.shape)


def backed(folder, matrix=CSR, **options):
    anndata.AnnData(matrix).write_h5ad(folder / "X.h5ad", **options)
    return anndata.read_h5ad(folder / "X.h5ad", backed="r")


def in_zarr(folder, matrix=CSR):
    group = zarr.open_group(folder / "X.zarr")
    anndata.io.write_elem(
        group, "X", matrix, dataset_kwargs={"chunks": (100,) * (1 + (matrix is X))}
    )
    return zarr.open_group(folder / "X.zarr")["X"]


def view(make):
    """X as shuffled rows and reversed columns of a larger matrix."""
    larger = np.ones((170, 30))
    larger[ORDER[:150], 26:2:-1] = X
    return make(larger)[ORDER[:150], 26:2:-1]


FORMS = {
    "csr": lambda _: CSR.copy(),
    "csr of float32": lambda _: CSR.astype(np.float32),
    "csr of int64": lambda _: scipy.sparse.csr_array(
        (CSR.data.astype(int), CSR.indices.astype(int), CSR.indptr.astype(int)), X.shape
    ),
    "duplicates": lambda _: unsorted_with_duplicates(),
    "csc": lambda _: CSR.tocsc(),
    "dense": lambda _: X.copy(),
    "integers in Fortran order": lambda _: np.asfortranarray(X, np.int16),
    "backed": backed,
    "backed X": lambda folder: backed(folder, compression="gzip").X,
    "backed csc": lambda folder: backed(folder, CSR.tocsc()),
    "backed dense": lambda folder: backed(folder, X),
    "HDF5 group": lambda folder: backed(folder).file["X"],
    "backed view": lambda folder: view(lambda A: backed(folder, scipy.sparse.csr_array(A))),
    "dense view": lambda _: view(anndata.AnnData),
    "Zarr group": in_zarr,
    "Zarr array": lambda folder: in_zarr(folder, X),
    "Dask rows": lambda _: dask.array.from_array(X, (60, -1)).map_blocks(scipy.sparse.csr_array),
    "Dask columns": lambda _: dask.array.from_array(X, (-1, 9)).map_blocks(scipy.sparse.csc_array),
}


def whole_then_in_blocks(small_blocks, call):
    whole = call()
    small_blocks()
    return whole, call()


@pytest.mark.parametrize("loss", ["squared", "kl"])
@pytest.mark.parametrize("form", FORMS)
def test_every_source_gives_the_fit_of_the_whole(form, loss, tmp_path, small_blocks):
    options = SHORT | {"loss": loss, "dtype": "float64"}
    expected = chitorch.nmf(CSR, 3, **options)
    small_blocks()
    found = chitorch.nmf(FORMS[form](tmp_path), 3, **options)
    assert_same(found, expected, 1e-6)
    model = full(found.factors)
    true = scipy.special.kl_div(X, model).sum() if loss == "kl" else objective(X, found.factors)
    assert found.objective == pytest.approx(true, rel=1e-9)


@pytest.mark.parametrize("loss", ["squared", "kl"])
def test_the_callers_matrix_is_left_as_it_was(loss, small_blocks):
    small_blocks()
    matrix, before = unsorted_with_duplicates(), unsorted_with_duplicates()
    chitorch.nmf(matrix, 2, loss=loss, **SHORT)
    for name in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(getattr(matrix, name), getattr(before, name), strict=True)


PROGRAMS = np.random.default_rng(1).random((24, 2)) * (np.arange(24) != 5)[:, None]
GAPPY = np.where(np.arange(X.size).reshape(X.shape) == 3000, np.nan, X)


@pytest.mark.filterwarnings("ignore:fixed.1. is zero")
@pytest.mark.parametrize("loss", ["squared", "kl"])
@pytest.mark.parametrize(
    "options",
    [
        {"l1": 0.3, "l2": [0.2, 0.1]},
        {"l1": [0, 0.5]},
        {"fixed": {1: PROGRAMS[:, :1]}},
        {"fixed": {1: PROGRAMS}},
        {"fixed": {0: X[:, :1] + 1}},
        {"constraints": {1: "unimodal"}},
        {"constraints": {0: "sum-to-one"}},
        {"allowed": {0: X[:, :2] >= [0, 1]}},
        {"n_moves": 3},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_act_on_blocks_as_on_the_whole(options, loss, small_blocks):
    fits = whole_then_in_blocks(
        small_blocks, lambda: chitorch.nmf(CSR, 2, loss=loss, **SHORT, **options)
    )
    assert fits[0].objective == pytest.approx(
        fits[1].objective, rel=1e-2 if "n_moves" in options else 1e-6
    )


@pytest.mark.parametrize(
    ("function", "data", "options"),
    [
        (chitorch.nmf, CSR, {"loss": "negative-binomial", "dispersion": 5}),
        (chitorch.nmf, CSR, {"loss": "huber", "delta": 1}),
        (chitorch.nmf, X + 1, {"loss": "itakura-saito"}),
        (chitorch.nmf, CSR, {"solver": "lm"}),
        (chitorch.cp, CSR, {}),
        (chitorch.nmf, CSR.T.tocsr(), {"loss": "kl"}),
        (chitorch.nmf, GAPPY, {"loss": "kl"}),
        (chitorch.nmf, np.asfortranarray(GAPPY), {}),
        (chitorch.nmf, X * (X > 2), {"loss": "kl"}),
        (
            chitorch.ncp,
            scipy.sparse.coo_array(X.reshape(50, 3, 24)),
            {"loss": "negative-binomial", "dispersion": 5},
        ),
    ],
)
def test_every_loss_and_kind_of_block(function, data, options, small_blocks):
    fits = whole_then_in_blocks(small_blocks, lambda: function(data, 2, **SHORT, **options))
    assert fits[0].objective == pytest.approx(fits[1].objective, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("loss", ["squared", "kl"])
def test_float32_values_of_any_size(loss, scale, small_blocks):
    small_blocks()
    options = SHORT | {"loss": loss, "dtype": "float32", "target": 0}
    plain, scaled = (
        chitorch.nmf(CSR.astype("f4") * s, 2, **options) for s in np.float32([1, scale])
    )
    assert scaled.relative_error == pytest.approx(plain.relative_error, rel=1e-4)


@pytest.mark.filterwarnings("ignore:the (counts vary|suggested rank)")
@pytest.mark.parametrize(
    "options",
    [
        {"resample": "rows"},
        {"resample": "rows", "constraints": {1: "unimodal"}},
        {"resample": "rows", "loss": "kl", "mode": 1},
        {"resample": "halves", "loss": "negative-binomial", "dispersion": 5},
        {"resample": "counts", "loss": "kl"},
        {"resample": "counts"},
    ],
)
def test_replicates_of_blocks(options, small_blocks):
    whole, found = whole_then_in_blocks(
        small_blocks, lambda: chitorch.bootstrap(CSR, 2, n_replicates=2, **SHORT, **options)
    )
    for a, b in zip(whole.replicates, found.replicates, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-4 * a.max())


@pytest.mark.filterwarnings("ignore:the suggested rank")
@pytest.mark.parametrize("loss", ["squared", "kl"])
def test_a_sweep_of_blocks(loss, small_blocks):
    whole, found = whole_then_in_blocks(
        small_blocks, lambda: chitorch.sweep_ranks(CSR, [2], loss=loss, **SHORT)
    )
    for name, column in whole.table.items():
        np.testing.assert_allclose(found.table[name], column, rtol=1e-3, err_msg=name)


@pytest.mark.parametrize(("loss", "per_iteration"), [("squared", 1), ("kl", 2)])
def test_an_iteration_reads_each_block_once_or_to_judge_its_step_twice(
    loss, per_iteration, tmp_path, monkeypatch, small_blocks
):
    small_blocks()
    reads, read, adata = [], sources.CompressedRows.read, backed(tmp_path)
    monkeypatch.setattr(
        sources.CompressedRows, "read", lambda self, rows: reads.append(rows) or read(self, rows)
    )

    def passes(iterations):
        reads.clear()
        options = {"max_iter": iterations, "segment": 99, "solver": "anls", "dtype": "float64"}
        chitorch.nmf(adata, 3, loss=loss, **SHORT | options)
        return sum(rows.start == 0 for rows in reads)

    assert passes(9) - passes(4) == 5 * per_iteration
    assert max(rows.stop - rows.start for rows in reads) < len(X) / 3


@pytest.mark.parametrize("form", ["csr", "duplicates", "backed", "backed view", "backed dense"])
@pytest.mark.parametrize("loss", ["squared", "kl"])
def test_a_checkpoint_of_the_whole_resumes_in_blocks(form, loss, tmp_path, small_blocks):
    options = SHORT | {"loss": loss, "checkpoint": tmp_path / "search"}
    first = chitorch.nmf(X if "dense" in form else CSR, 2, **options)
    small_blocks()
    states = []
    later = {"max_iter": 14, "callback": states.append}
    resumed = chitorch.nmf(FORMS[form](tmp_path), 2, **options | later)
    assert states[0].n_iter == first.n_iter + 4
    assert resumed.objective <= first.objective


@pytest.mark.parametrize("beta_loss", ["frobenius", "kullback-leibler"])
def test_the_estimator_reads_a_backed_file_in_blocks(
    beta_loss, tmp_path, monkeypatch, small_blocks
):
    model = NMF(3, beta_loss=beta_loss, init="random", n_init=2, random_state=0)
    expected, adata = model.fit_transform(CSR), backed(tmp_path)
    small_blocks()
    read = sources.CompressedRows.read
    monkeypatch.setattr(sources, "_LARGEST_READ", 400)
    monkeypatch.setattr(
        sources.CompressedRows,
        "read",
        lambda self, rows: read(self, rows) if rows.stop - rows.start < 50 else pytest.fail(),
    )
    np.testing.assert_allclose(model.fit_transform(adata), expected, atol=1e-3)
    np.testing.assert_allclose(model.transform(adata[::-1, ::-1]), expected[::-1], atol=1e-3)


def test_the_estimator_takes_a_lazy_anndata(tmp_path):
    anndata.AnnData(CSR).write_zarr(tmp_path / "X.zarr")
    model, lazy = (
        NMF(3, n_init=2, random_state=0),
        anndata.experimental.read_lazy(tmp_path / "X.zarr"),
    )
    expected = model.fit_transform(CSR)
    np.testing.assert_allclose(model.fit_transform(lazy), expected, atol=1e-3)
    np.testing.assert_allclose(model.transform(lazy), expected, atol=1e-3)


@pytest.mark.parametrize("value", [np.nan, -1])
def test_the_estimator_names_a_bad_row_of_a_file(value, tmp_path):
    with pytest.raises(ValueError, match="in row 140: "):
        NMF(2).fit(damaged(tmp_path, "data", value))


def test_a_path_is_not_taken_for_text():
    with pytest.raises(TypeError, match="is a path"):
        chitorch.nmf("cells.h5ad", 2)


def test_a_file_that_loses_its_end_before_x_is_opened(tmp_path):
    adata = backed(tmp_path)
    os.truncate(tmp_path / "X.h5ad", 1000)
    with pytest.raises(ValueError, match="cut short"):
        chitorch.nmf(adata, 2)


def test_the_fit_of_a_backed_view_is_stored_as_its_error_says(tmp_path):
    adata = backed(tmp_path)
    result = chitorch.nmf(adata[10:], 2, **SHORT)
    with pytest.raises(ValueError, match="reindex"):
        result.write_to(adata[10:])
    adata.obsm["X_nmf"] = result.labelled_factors[0].reindex(adata.obs_names).to_numpy()
    np.testing.assert_array_equal(adata.obsm["X_nmf"][10:], result.factors[0])


def damaged(folder, name, value):
    """A file with this value at the first entry of row 140."""
    backed(folder).file.close()
    with h5py.File(folder / "X.h5ad", "r+") as file:
        file["X"][name][CSR.indptr[140]] = value
    return anndata.read_h5ad(folder / "X.h5ad", backed="r")


def closed(folder):
    matrix = (adata := backed(folder)).X
    adata.file.close()
    return matrix


def truncated(folder):
    """A file that loses its end after it was opened."""
    with h5py.File(folder / "X.h5", "w") as file:
        file["X"] = np.tile(X, (40, 1))
    dataset = h5py.File(folder / "X.h5")["X"]
    os.truncate(folder / "X.h5", dataset.id.get_offset() + dataset.nbytes - 100)
    return dataset


def shorter(folder):
    backed(folder).file.close()
    with h5py.File(folder / "X.h5ad", "r+") as file:
        del file["X/data"]
        file["X/data"] = CSR.data[: CSR.indptr[140] + 1]
    return anndata.read_h5ad(folder / "X.h5ad", backed="r")


def without_a_chunk(folder):
    group = in_zarr(folder)
    (chunk,) = (folder / "X.zarr" / "X" / "data").rglob("9")
    chunk.unlink()
    return group


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda folder: damaged(folder, "data", np.nan), "has NaN.* row 140"),
        (lambda folder: damaged(folder, "data", np.inf), "infinite.* row 140"),
        (lambda folder: damaged(folder, "data", -1), r"negative entry, -1 at \(140, "),
        (lambda folder: damaged(folder, "indices", 24), "row 140 on: it names column 24 of 24"),
        (closed, "row 0 on: its file has been closed"),
        (truncated, r"row 5\d\d\d on: its file has been cut short"),
        (shorter, "row 140 on: it is cut short"),
        (without_a_chunk, f"row {CSR.indptr.searchsorted(900, 'right') - 1} on: it is cut short"),
    ],
)
@pytest.mark.parametrize("in_blocks", [False, True])
def test_a_bad_file_gets_the_cause_and_the_row(make, message, in_blocks, tmp_path, small_blocks):
    if in_blocks:
        small_blocks()
    elif make is truncated:
        message = "row 0 on: its file has been cut short"
    with pytest.raises(ValueError, match=message):
        chitorch.nmf(make(tmp_path), 2, loss="kl", **SHORT)


def test_a_file_that_is_closed_during_the_search_is_named(tmp_path, small_blocks):
    small_blocks()
    adata = backed(tmp_path)
    with pytest.raises(ValueError, match="its file has been closed"):
        chitorch.nmf(adata, 2, callback=lambda _: adata.file.close(), **SHORT)


def test_a_csc_file_that_is_too_large_is_refused_until_it_is_rewritten(tmp_path, monkeypatch):
    monkeypatch.setattr(stores, "free_bytes", lambda _: 1000)
    adata = backed(tmp_path, CSR.tocsc())
    with pytest.raises(chitorch.TooLargeError, match=r"adata.X = adata.X.tocsr\(\)"):
        chitorch.nmf(adata, 2)
    adata = adata.to_memory()
    adata.X = adata.X.tocsr()
    adata.write_h5ad(tmp_path / "rows.h5ad")
    found = chitorch.nmf(anndata.read_h5ad(tmp_path / "rows.h5ad", backed="r"), 2, **SHORT)
    assert_same(found, chitorch.nmf(CSR, 2, **SHORT))
