"""Every place where labelled data enters, with every container: labels are aligned or refused."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import chitorch
from chitorch.estimators import NMF, SymNMFClustering

anndata = pytest.importorskip("anndata")
pytestmark = pytest.mark.filterwarnings("error:X (does not have valid|has) feature names")

RANDOM = np.random.default_rng(0)
CELLS = pd.Index([f"c{n}" for n in range(9)], name="cell")
GENES = pd.Index([f"g{n}" for n in range(6)], name="gene")
PARTS = pd.Index(["a", "b", "c"], name="part")
W = pd.DataFrame(np.eye(3).repeat(3, 0) + RANDOM.random((9, 3)) / 9, CELLS, PARTS)
H = pd.DataFrame(np.eye(3).repeat(2, 0) + RANDOM.random((6, 3)) / 9, GENES, PARTS)
X = W @ H.T + RANDOM.random((9, 6)) / 9
MASK = pd.DataFrame(RANDOM.random(X.shape) + 0.1, CELLS, GENES)
AFFINITY = (W @ W.T).rename_axis(columns="other")
ALLOWED = (W > 0.05).astype(float)
CODES = W.set_axis(["nmf0", "nmf1", "nmf2"], axis=1)
GROUPS = pd.Series([0, 0, 0, 1, 1, 1, 2, 2, 2], CELLS)
ONCE = {"n_init": 1, "random_state": 0}
START = ONCE | {"tol": 0.1}


def annotated(frame, form=np.array):
    names = (pd.DataFrame(index=axis) for axis in frame.axes)
    return anndata.AnnData(form(frame.to_numpy()), *names)


def raw(frame):
    data = annotated(frame)
    data.raw = data.copy()
    return data.raw


def xarray(table):
    dims = [axis.name or f"dim{n}" for n, axis in enumerate(table.axes)]
    return xr.DataArray(table.to_numpy(), [axis.to_numpy() for axis in table.axes], dims)


CONTAINERS = {
    "pandas": lambda table: table,
    "xarray": xarray,
    "anndata": annotated,
    "sparse anndata": lambda frame: annotated(frame, scipy.sparse.csr_matrix),
    "raw": raw,
    "list of series": lambda frame: [row for _, row in frame.iterrows()],
}
ESTIMATORS = {
    "nmf": (lambda: NMF(3, **ONCE), X),
    "clustering": (lambda: SymNMFClustering(3, **ONCE), X),
    "cosine": (lambda: SymNMFClustering(3, affinity="cosine", **ONCE), X),
    "precomputed": (lambda: SymNMFClustering(3, affinity="precomputed", **ONCE), AFFINITY),
    "distances": (
        lambda: SymNMFClustering(
            3, affinity="precomputed_nearest_neighbors", n_neighbors=3, **ONCE
        ),
        2 - AFFINITY,
    ),
}


@cache
def fitted(name, container="pandas"):
    make, table = ESTIMATORS[name]
    return make().fit(CONTAINERS[container](table))


def apply(model, data):
    return (model.transform if isinstance(model, NMF) else model.predict)(data)


def custom(W, H):
    return NMF(3, init="custom", **START).fit(X, W=W, H=H)


def result():
    return chitorch.nmf(X, 3, fixed={1: H}, **ONCE)


def written(adata):
    result().write_to(adata)
    return np.r_[adata.obsm["X_nmf"].loc[CELLS], adata.varm["nmf"].loc[GENES]]


def amounts(*arguments, **options):
    return chitorch.attribute(*arguments, **options).amounts


# Each place: the call, the table that it is given, and the table's modes that must be aligned.
PLACES = {
    "custom W": (lambda t: custom(t, H.T).components_, W, [0]),
    "custom H": (lambda t: custom(W, t).components_, H.T, [0, 1]),
    "inverse_transform": (lambda t: fitted("nmf").inverse_transform(t), CODES, [1]),
    "inverse_transform, custom": (lambda t: custom(W, H.T).inverse_transform(t), W, [1]),
    "fit, precomputed": (
        lambda t: ESTIMATORS["precomputed"][0]().fit(t).affinity_matrix_,
        AFFINITY,
        [1],
    ),
    "symnmf": (lambda t: chitorch.symnmf(t, 3, **START).objective, AFFINITY, [1]),
    "symnmf's init": (lambda t: chitorch.symnmf(AFFINITY, 3, init=t, **START).objective, W, [0]),
    "init": (lambda t: chitorch.nmf(X, 3, init=[W, t], **START).factors[1], H, [0, 1]),
    "mask": (lambda t: chitorch.nmf(X, 1, mask=t, **START).objective, MASK, [0, 1]),
    "fixed": (lambda t: chitorch.nmf(X, 3, fixed={1: t}, **ONCE).factors[0], H, [0]),
    "fixed, one": (lambda t: chitorch.nmf(X, 1, fixed={1: t}, **ONCE).factors[0], H["a"], [0]),
    "match_score": (lambda t: chitorch.match_score([W, H], [W, t]), H, [0, 1]),
    "core_consistency's X": (lambda t: chitorch.core_consistency([W, H], t), X, [0, 1]),
    "core_consistency's model": (lambda t: chitorch.core_consistency([W, t], X), H, [0, 1]),
    "attribute's X": (lambda t: amounts(t, H, loss="squared"), X, [1]),
    "attribute's sample": (lambda t: amounts(t, H, loss="squared"), X.iloc[0], [0]),
    "attribute's catalogue": (lambda t: amounts(X, t, loss="squared"), H, [0]),
    "attribute's mask": (lambda t: amounts(X, H, mask=t, loss="squared"), MASK, [0, 1]),
    "attribute's allowed": (lambda t: amounts(X, H, allowed=t, loss="squared"), ALLOWED, [0, 1]),
    "attribute's groups": (
        lambda t: amounts(X, H, groups=t, allowed=dict(enumerate("abc")), loss="squared"),
        GROUPS,
        [0],
    ),
    "identify's catalogue": (lambda t: chitorch.identify([W, H], t, mode=1)["cosine"], H, [0]),
    "identify's factor": (lambda t: chitorch.identify(t, H, mode=0)["cosine"], H, [0]),
    "write_to": (written, X, [0, 1]),
}


def cases():
    for place, (_, table, _) in PLACES.items():
        containers = list(CONTAINERS)[: 2 if table.ndim == 1 else None]
        if place == "identify's factor":  # where a list is one of factors
            containers.remove("list of series")
        for container in ["anndata"] if place == "write_to" else containers:
            yield place, container


def shuffled(table, modes):
    for mode in modes:
        table = table.take(np.roll(np.arange(table.shape[mode]), 1), axis=mode)
    return table


def renamed(table, mode):
    return table.set_axis(pd.Index(["z", *table.axes[mode][1:]]), axis=mode)


def numbers(value):
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


@pytest.mark.filterwarnings("ignore:.*cannot judge")
@pytest.mark.parametrize(("place", "container"), list(cases()))
def test_shuffled_labels_are_aligned_and_strange_ones_refused(place, container):
    (call, table, modes), wrap = PLACES[place], CONTAINERS[container]
    right = call(annotated(table) if place == "write_to" else table)
    np.testing.assert_allclose(numbers(call(wrap(shuffled(table, modes)))), right, 1e-6, 1e-9)
    with pytest.raises(ValueError, match="'z'"):
        call(wrap(renamed(table, modes[0])))


@pytest.mark.filterwarnings("ignore:Precomputed sparse input was not sorted")
@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("first", CONTAINERS)
def test_a_fitted_estimator_aligns_new_data_in_any_container(name, first):
    model, table = fitted(name, first), ESTIMATORS[name][1]
    right = apply(model, CONTAINERS[first](table))
    assert len(np.unique(right)) >= 3
    for second, wrap in CONTAINERS.items():
        if first == second == "pandas" and table is X:
            with pytest.raises(ValueError, match="same order"):  # as scikit-learn's checks demand
                apply(model, shuffled(table, [1]))
        else:
            np.testing.assert_allclose(apply(model, wrap(shuffled(table, [1]))), right, 1e-6, 1e-9)
        with pytest.raises(ValueError, match=r"'z'|- z"):
            apply(model, wrap(renamed(table, 1)))


@pytest.mark.parametrize("name", ["nmf", "clustering"])
def test_features_are_found_in_a_transposed_array_and_by_number(name):
    right = apply(fitted(name), X)
    np.testing.assert_allclose(apply(fitted(name), xarray(X.T)), right)
    numbered = X.set_axis(400 + np.arange(6), axis=1)
    model = ESTIMATORS[name][0]().fit(numbered)
    np.testing.assert_allclose(apply(model, shuffled(numbered, [1])), right)


@pytest.mark.parametrize("name", ["nmf", "clustering", "precomputed"])
def test_a_pickle_with_only_scikit_learns_names_aligns_by_them(name):
    model, table = pickle.loads(pickle.dumps(fitted(name))), ESTIMATORS[name][1]
    delattr(model, "_features" if name == "nmf" else "_fitted_axis")
    found = apply(model, annotated(shuffled(table, [1])))
    np.testing.assert_allclose(found, apply(fitted(name), table))


def test_numbered_coefficients_are_aligned_and_other_names_are_positions():
    model = fitted("nmf")
    for table in (shuffled(pd.DataFrame(W.to_numpy()), [1]), W):
        np.testing.assert_allclose(model.inverse_transform(table), W.to_numpy() @ model.components_)


def test_rows_that_each_have_their_own_order():
    rows = [row.sample(frac=1, random_state=n) for n, (_, row) in enumerate(X.iterrows())]
    np.testing.assert_allclose(chitorch.similarity(rows), chitorch.similarity(X))
    found = NMF(3, **ONCE).fit(rows).reconstruction_err_
    assert found == pytest.approx(fitted("nmf").reconstruction_err_, rel=1e-3)
