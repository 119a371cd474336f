import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import chitorch
from chitorch.estimators import NMF

anndata = pytest.importorskip("anndata")

RANDOM = np.random.default_rng(0)
COUNTS = RANDOM.poisson(RANDOM.gamma(1, 100, (30, 2)) @ RANDOM.dirichlet([1] * 12, 2))
CELLS, GENES = [f"c{n}" for n in range(30)], [f"g{n}" for n in range(12)]
FEW = {"n_init": 2, "random_state": 0}
FORMS = pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_array])


def annotated(X, **parts):
    return anndata.AnnData(X, pd.DataFrame(index=CELLS), pd.DataFrame(index=GENES), **parts)


@FORMS
@pytest.mark.parametrize("backed", [False, True])
def test_raw_has_its_own_genes(form, backed, tmp_path):
    adata = annotated(form(COUNTS))
    adata.raw = adata.copy()
    adata = adata[:, :5].copy()
    if backed:
        adata.write_h5ad(tmp_path / "cells.h5ad")
        adata = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    found, right = (chitorch.nmf(X, 2, **FEW) for X in (adata.raw, COUNTS))
    assert found.objective == pytest.approx(right.objective)
    assert [list(frame.index) for frame in found.labelled_factors] == [CELLS, GENES]
    assert NMF(2, **FEW).fit(adata.raw).reconstruction_err_ ** 2 == pytest.approx(
        right.objective, rel=1e-4
    )
    with pytest.warns(UserWarning, match="cannot judge"):
        assert chitorch.core_consistency(found, adata.raw) == pytest.approx(100, abs=0.1)


@pytest.mark.parametrize(
    "fit",
    [
        lambda X, **options: chitorch.nmf(X, 2, **options),
        lambda X, **options: chitorch.ncp(X, 2, **options),
        lambda X, **options: chitorch.cp(X, 1, **options),
        lambda X, **options: chitorch.bootstrap(X, 2, n_replicates=2, **options).result,
        lambda X, **options: chitorch.sweep_ranks(X, [1], **options).results[1],
    ],
)
@pytest.mark.filterwarnings("ignore:the suggested rank")
def test_a_layer_is_fitted_in_place_of_x(fit):
    found = fit(annotated(np.log1p(COUNTS), layers={"counts": COUNTS}), layer="counts", **FEW)
    assert found.objective == pytest.approx(fit(COUNTS, **FEW).objective)
    assert list(found.axes[1].labels) == GENES


def test_a_layer_that_is_not_there():
    adata = annotated(COUNTS, layers={"counts": COUNTS})
    adata.raw = adata.copy()
    with pytest.raises(ValueError, match=r"layer='count' is not among X's layers, \['counts'\]"):
        chitorch.nmf(adata, 2, layer="count")
    for X in (COUNTS, adata.raw, adata.to_df()):
        with pytest.raises(TypeError, match="picks a layer of an AnnData"):
            chitorch.nmf(X, 2, layer="counts")
    with pytest.raises(TypeError, match="layer must be a string"):
        chitorch.nmf(adata, 2, layer=0)


@pytest.mark.filterwarnings("ignore:.*[zZ]arr")
@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_written_factors_are_aligned_and_survive_a_file(kind, tmp_path):
    adata = annotated(COUNTS)
    result = chitorch.nmf(adata[::-1, :2:-1], 2, **FEW)
    result.write_to(adata)
    getattr(adata, f"write_{kind}")(tmp_path / "cells")
    read = getattr(anndata, f"read_{kind}")(tmp_path / "cells")
    np.testing.assert_array_equal(read.obsm["X_nmf"], result.factors[0][::-1])
    np.testing.assert_array_equal(read.varm["nmf"], [*np.zeros((3, 2)), *result.factors[1][::-1]])
    assert list(read.varm["nmf"].columns) == ["0", "1"]
    assert list(result.labelled_factors[0].columns) == [0, 1]


def test_writing_goes_by_position_without_labels_and_refuses_what_does_not_match():
    adata, result = annotated(COUNTS), chitorch.nmf(COUNTS, 2, **FEW)
    for X, message in [
        (adata[1:], "not fitted, such as 'c0'"),
        (adata.to_df().add_prefix("other"), "none of adata's var_names"),
        (adata.to_df().iloc[[0, *range(30)]], "labels repeat"),
        (COUNTS[1:], "shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            chitorch.nmf(X, 2, **FEW).write_to(adata)
    assert not adata.obsm and not adata.varm
    result.write_to(adata, "programs")
    np.testing.assert_array_equal(adata.obsm["X_programs"], result.factors[0])


TRAINING = COUNTS * (np.arange(12) != 4)


@FORMS
@pytest.mark.parametrize(
    "loss",
    [{"loss": "kl"}, {"loss": "negative-binomial", "dispersion": 9}, {"loss": "negative-binomial"}],
)
def test_new_cells_with_counts_in_a_gene_that_was_empty(form, loss):
    programs = chitorch.nmf(annotated(form(TRAINING)), 2, **loss, **FEW).labelled_factors[1]
    new = np.random.default_rng(1).negative_binomial(9, 9 / (10 + COUNTS))
    with pytest.warns(UserWarning, match="labelled 'g4'"):
        found = chitorch.nmf(annotated(form(new)), 2, fixed={1: programs}, **loss, **FEW)
    without = {"fixed": {1: programs.drop("g4").to_numpy()}}
    right = chitorch.nmf(np.delete(new, 4, 1), 2, **without, **loss, **FEW)
    assert found.objective == pytest.approx(right.objective, rel=1e-3)
    assert (found.dispersion or 0) == pytest.approx(right.dispersion or 0, rel=1e-3)
    np.testing.assert_allclose(found.factors[0], right.factors[0], 1e-2, 1e-2)


@FORMS
def test_transform_aligns_genes_and_ignores_those_that_were_empty(form):
    model = NMF(2, beta_loss="kullback-leibler", **FEW).fit(annotated(form(TRAINING)))
    programs = np.delete(model.components_.T, 4, 0)
    right = chitorch.nmf(np.delete(COUNTS, 4, 1), 2, fixed={1: programs}, loss="kl", **FEW)
    found = model.transform(annotated(form(COUNTS))[:, ::-1])
    np.testing.assert_allclose(found, right.factors[0], 1e-3, 1e-3)
