import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from scipy.spatial.distance import pdist, squareform
from sklearn.cluster import SpectralClustering
from sklearn.datasets import load_digits, load_iris, load_wine, make_blobs, make_circles, make_moons
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score as agreement
from sklearn.metrics import homogeneity_score
from sklearn.metrics.pairwise import cosine_similarity, euclidean_distances, rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import chitorch
from chitorch.estimators import NMF, SymNMFClustering

CENTRES = np.array([[8, 0, 0], [0, 8, 0], [0, 0, 8]]) + 4
X, y = make_blobs([60, 30, 15], centers=CENTRES, cluster_std=0.7, random_state=0)
NEW, NEW_y = make_blobs(30, centers=CENTRES, cluster_std=0.7, random_state=1)
NOISE = np.random.default_rng(0).random((60, 3)).repeat(2, axis=0)


def cluster(data, n_clusters=3, **settings):
    return SymNMFClustering(n_clusters, **{"n_init": 2, "random_state": 0} | settings).fit(data)


def points(some, fitted):
    return some


def neighbours(some, fitted):
    nearest = euclidean_distances(some, fitted).argsort(1, kind="stable")[:, :10]
    return scipy.sparse.csr_matrix(np.eye(len(fitted))[nearest].sum(1))


CALLS = [
    ({}, points),
    ({}, lambda some, _: scipy.sparse.csr_array(some)),
    ({"sigma": 2}, points),
    ({"gamma": 0.5, "assign_labels": "discretize", "n_jobs": 1, "n_components": 3}, points),
    ({"affinity": "rbf", "eigen_solver": "arpack", "eigen_tol": 0.0}, points),
    ({"affinity": "nearest_neighbors", "n_neighbors": 8}, points),
    ({"affinity": "laplacian"}, points),
    ({"affinity": "cosine"}, points),
    ({"affinity": "poly", "degree": 4, "coef0": 0}, points),
    ({"affinity": lambda a, b, p: (a @ b) ** p, "kernel_params": {"p": 4}}, points),
    ({"affinity": "precomputed"}, lambda some, fitted: rbf_kernel(some, fitted, 1.0)),
    ({"affinity": "precomputed"}, lambda some, fitted: rbf_kernel(some, fitted, 1e-4)),
    ({"affinity": "precomputed"}, neighbours),
    ({"affinity": "precomputed_nearest_neighbors"}, euclidean_distances),
]


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks():
    check_estimator(SymNMFClustering(3, n_init=2))


def test_every_argument_of_spectral_clustering():
    assert agreement(y, SymNMFClustering(**SpectralClustering(3).get_params()).fit_predict(X)) == 1


def test_pipelines_and_grid_search():
    pipeline = make_pipeline(StandardScaler(), SymNMFClustering(n_init=3, random_state=0))
    grid = {"symnmfclustering__n_clusters": [3, 5]}
    assert (
        GridSearchCV(pipeline, grid, scoring="adjusted_rand_score", cv=2).fit(X, y).best_score_ == 1
    )


@pytest.mark.parametrize(("settings", "convert"), CALLS)
def test_each_affinity_finds_blobs_and_places_new_samples(settings, convert):
    model = cluster(convert(X, X), **settings)
    labels = np.r_[model.labels_, model.predict(convert(NEW, X))]
    assert agreement(np.r_[y, NEW_y], labels) == 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("settings", "convert"), CALLS)
def test_predict_agrees_with_fit_where_there_are_no_clusters(settings, convert):
    data = convert(NOISE, NOISE)
    model = cluster(data, 4, max_iter=20, **settings)
    np.testing.assert_array_equal(model.predict(data), model.labels_)
    np.testing.assert_array_equal(model.predict(data[5:40]), model.labels_[5:40])


@pytest.mark.parametrize(
    "data",
    [
        make_moons(300, noise=0.07, random_state=0),
        make_moons(5000, noise=0.08, random_state=0),
        make_circles(300, noise=0.05, factor=0.5, random_state=0),
        make_blobs([300, 60, 20], centers=[[0, 0], [6, 0], [0, 6]], random_state=0),
        load_digits(return_X_y=True),
    ],
)
@pytest.mark.filterwarnings("ignore:Graph is not fully connected")
def test_the_defaults_match_spectral_clustering(data):
    data, truth = data
    count = truth.max() + 1
    theirs = SpectralClustering(count, affinity="nearest_neighbors", random_state=0).fit(data)
    model = cluster(data, count)
    assert agreement(truth, model.labels_) > agreement(truth, theirs.labels_) - 0.02
    links = np.count_nonzero(model.affinity_matrix_)
    assert links <= (21 if data.shape[1] == 2 else 41) * len(data)


@pytest.mark.parametrize("load", [load_iris, load_wine])
def test_the_defaults_match_a_dense_kernel_on_small_tables(load):
    data, truth = load(return_X_y=True)
    data = StandardScaler().fit_transform(data)
    W, _ = chitorch.symnmf(chitorch.similarity(data), 3, n_init=4, random_state=0).factors
    model = cluster(data, n_init=10, random_state=10)
    assert agreement(truth, model.labels_) > agreement(truth, W.argmax(1)) - 0.02
    W = model.result_.factors[0]
    assert agreement(model.labels_, (W * W.sum(0)).argmax(1)) == 1


@pytest.mark.parametrize("names", [[f"s{i}" for i in range(len(X))], 500 - np.arange(len(X))])
@pytest.mark.parametrize(
    ("affinity", "kernel"),
    [("precomputed", rbf_kernel), ("precomputed_nearest_neighbors", euclidean_distances)],
)
def test_precomputed_columns_are_aligned_by_label(names, affinity, kernel):
    fitted = pd.DataFrame(kernel(X), names, names)
    new = pd.DataFrame(kernel(NEW, X), columns=names).sample(frac=1, axis=1, random_state=0)
    model = cluster(fitted[sorted(names)], affinity=affinity)
    assert agreement(np.r_[y, NEW_y], np.r_[model.labels_, model.predict(new)]) == 1
    np.testing.assert_array_equal(model.predict(fitted[sorted(names)]), model.labels_)
    with pytest.raises(ValueError, match="do not match those of the fitted samples"):
        model.predict(new.rename(columns={names[0]: "other"}))
    with pytest.raises(ValueError, match="do not match those of its rows"):
        model.fit(fitted.rename(columns={names[0]: "other"}))


@pytest.mark.parametrize("dtype", [np.uint8, float])
@pytest.mark.parametrize("form", ["coo", "csr"])
def test_sparse_duplicates_are_summed(dtype, form):
    halves = (15 * X).astype(np.uint8)
    columns, begins = np.tile(np.arange(3), 2 * len(X)), 6 * np.arange(len(X) + 1)
    twice = scipy.sparse.csr_array((np.tile(halves, 2).ravel().astype(dtype), columns, begins))
    twice = twice.asformat(form)
    model = cluster(twice, gamma=1e-3)
    np.testing.assert_allclose(model.affinity_matrix_, rbf_kernel(2.0 * halves, gamma=1e-3))
    assert agreement(y, model.predict(twice)) == 1
    assert twice.nnz == 2 * X.size


@pytest.mark.parametrize(("affinity", "data"), [("auto", X), ("precomputed", rbf_kernel(X))])
def test_masked_entries_are_refused(affinity, data):
    model = cluster(np.ma.array(data, mask=False), affinity=affinity)
    assert agreement(y, model.labels_) == 1
    hidden = np.ma.masked_equal(data, data[0, 1])
    for call in (model.predict, model.fit):
        for given in (hidden, list(hidden)):
            with pytest.raises(ValueError, match="X has masked entries"):
                call(given)


@pytest.mark.parametrize(
    "matrix",
    [
        chitorch.similarity(X),
        kneighbors_graph(X, 10),
        scipy.sparse.triu(kneighbors_graph(X, 14)),
        cosine_similarity(X - X.mean(0)),
        1e-200 * rbf_kernel(X),
    ],
)
def test_precomputed_matrices(matrix):
    assert agreement(y, cluster(matrix, affinity="precomputed").labels_) == 1


@pytest.mark.parametrize("convert", [scipy.sparse.coo_array.toarray, scipy.sparse.csr_matrix])
def test_isolated_samples_and_pairs_take_no_cluster(convert):
    blocks = [rbf_kernel(X, gamma=0.05), np.ones((2, 2)), [[1]], [[0]]]
    matrix = convert(scipy.sparse.coo_array(scipy.sparse.block_diag(blocks)))
    model = cluster(matrix, affinity="precomputed")
    assert agreement(np.r_[y, 0, 0, 0, 0], model.labels_) == 1
    np.testing.assert_array_equal(model.predict(matrix), model.labels_)


def test_separate_pieces_are_joined_by_distance():
    data, piece = make_blobs(
        [60, 50, 20, 20], centers=[[0], [9], [90], [99]], random_state=0, cluster_std=0.3
    )
    data = np.c_[data, np.random.default_rng(0).normal(size=len(data))]
    with pytest.warns(UserWarning, match="4 separate pieces"):
        assert agreement(piece // 2, cluster(data, 2).labels_) == 1


@pytest.mark.parametrize(
    ("data", "truth"),
    [
        ([[0], [1]], [0, 1]),
        ([[0], [1], [100]], [0, 0, 1]),
        (np.ones((60, 2)), [0] * 60),
        (CENTRES.repeat(40, axis=0), np.arange(3).repeat(40)),
        (CENTRES.repeat(2000, axis=0), np.arange(3).repeat(2000)),
        (X.round(1).repeat(15, axis=0), y.repeat(15)),
        (X.round().repeat(15, axis=0), y.repeat(15)),
    ],
)
def test_few_samples_and_many_copies(data, truth):
    assert agreement(truth, cluster(data, max(truth) + 1).labels_) == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"affinity": "gauss"}, "affinity must be one of"),
        ({"affinity": "precomputed"}, "X must be square"),
        ({"affinity": "additive_chi2"}, "no positive similarity"),
        ({"affinity": lambda a, b: np.nan}, "gives NaN"),
        ({"sigma": 1, "gamma": 1}, "give only one"),
        ({"gamma": -1}, "gamma must be"),
        ({"n_neighbors": 0}, "n_neighbors must be"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        cluster(X, **settings)


@pytest.mark.parametrize(
    "convert",
    [scipy.sparse.csr_matrix, scipy.sparse.coo_array, lambda a: torch.tensor(a).to_sparse()],
)
def test_similarity_of_sparse_points(convert):
    random = np.random.default_rng(0)
    thin = random.random((40, 30)) * (random.random((40, 30)) < 0.2)
    for dense in (thin.repeat(2, axis=0), np.c_[thin, 1e9 + random.random(40)], np.zeros((3, 2))):
        found = chitorch.similarity(convert(dense))
        np.testing.assert_allclose(found, chitorch.similarity(dense), atol=1e-12)
    with pytest.raises(ValueError, match="points has NaN"):
        chitorch.similarity(convert(np.array([[np.nan], [1]])))


def distance_matrices():
    for data in (X, NOISE, X[::8], load_digits().data[:150]):
        for metric in ("euclidean", "sqeuclidean", "cityblock", "cosine", "braycurtis"):
            yield squareform(pdist(data, metric))


def affinity_matrices():
    random = np.random.default_rng(0)
    for data in (X, NOISE, X[::8], *(random.random((n, 50)) for n in (8, 12, 30, 100))):
        for sigma in (None, 0.1, 1000):
            yield chitorch.similarity(data, sigma)
        yield rbf_kernel(data, gamma=1e-3) - np.eye(len(data))
    sides = np.kron(1 - np.eye(2), np.ones((10, 10)))
    for graph in (sides, 1 - np.eye(20), np.triu(random.random((20, 20)) < 0.8, 1)):
        for weights in (1, random.random((20, 20)), 1 + random.random((20, 20))):
            yield graph * weights + (graph * weights).T


@pytest.mark.parametrize("function", ["symnmf", "estimator"])
@pytest.mark.parametrize("matrices", [distance_matrices, affinity_matrices])
def test_distances_get_a_warning_and_affinities_none(function, matrices):
    for matrix in matrices():
        with warnings.catch_warnings(record=True, action="always") as caught:
            if function == "symnmf":
                chitorch.symnmf(matrix, 1, n_init=1, max_iter=1, solver="anls", random_state=0)
            else:
                cluster(matrix, 2, affinity="precomputed", n_init=1, max_iter=1)
        told = sum("like distances" in str(warning.message) for warning in caught)
        assert told == (matrices is distance_matrices)


def test_other_ways_to_confuse_distances_and_affinities():
    with pytest.warns(UserWarning, match="like distances"):
        cluster(scipy.sparse.csr_array(euclidean_distances(X)), affinity="precomputed")
    with pytest.warns(UserWarning, match="like distances"):
        cluster(X[::3], affinity=lambda a, b: np.linalg.norm(a - b))
    with pytest.warns(UserWarning, match="takes distances"):
        cluster(rbf_kernel(X), affinity="precomputed_nearest_neighbors")


@pytest.mark.filterwarnings("error:only")
@pytest.mark.parametrize(("count", "settings"), [(6, {"gamma": 0.01}), (4, {"affinity": "cosine"})])
@pytest.mark.parametrize("convert", [np.array, scipy.sparse.csr_array])
def test_clusters_that_w_leaves_empty_are_made_by_splitting(count, settings, convert):
    data, truth = make_blobs(150, centers=[[10, 10], [18, 10], [10, 18]], random_state=0)
    model = cluster(convert(data), count, **settings)
    assert set(model.labels_) == set(range(count))
    assert homogeneity_score(truth, model.labels_) > 0.7
    np.testing.assert_array_equal(model.predict(convert(data)), model.labels_)


@pytest.mark.parametrize(
    ("data", "affinity"),
    [(CENTRES.repeat(20, axis=0), "auto"), (np.kron(np.eye(3), np.ones((20, 20))), "precomputed")],
)
def test_too_few_distinct_samples_get_a_warning(data, affinity):
    with pytest.warns(UserWarning, match="only 3 of n_clusters=5"):
        model = cluster(data, 5, affinity=affinity)
    assert agreement(np.arange(3).repeat(20), model.labels_) == 1


def test_a_fit_never_clears_or_widens_the_warning_filters_of_the_process(monkeypatch):
    changes, data = [], make_blobs(600, centers=1, random_state=0)[0]
    monkeypatch.setattr(warnings, "resetwarnings", lambda: changes.append(Warning))
    monkeypatch.setattr(
        warnings, "simplefilter", lambda _, kind=Warning, *a, **k: changes.append(kind)
    )
    for given, settings in [
        (data, {}),
        (scipy.sparse.csr_array(X), {"affinity": "nearest_neighbors"}),
        (X, {"affinity": "cosine"}),
        (euclidean_distances(X), {"affinity": "precomputed_nearest_neighbors"}),
    ]:
        cluster(given, n_jobs=2, **settings).predict(given)
    NMF(2, beta_loss=1, n_init=1, random_state=0).fit(X)
    assert set(changes) <= {np.exceptions.ComplexWarning}  # which every `check_array` sets


def test_each_thread_issues_its_own_warnings_as_scikit_learns(monkeypatch):
    issued, together = [], threading.Barrier(2, timeout=60)
    nmf = chitorch.api.nmf

    def overlapping(*arguments, **options):
        together.wait()
        result = nmf(*arguments, **options)
        together.wait()
        return result

    def note(message, category=None, **_):
        issued.append((threading.get_ident(), category))

    def fit(max_iter):
        NMF(2, max_iter=max_iter, n_init=1, random_state=0).fit(X)
        return threading.get_ident()

    monkeypatch.setattr(chitorch.api, "nmf", overlapping)
    monkeypatch.setattr(warnings, "warn", note)
    with ThreadPoolExecutor(2) as pool:
        hasty, _ = pool.map(fit, [1, 1000])
    assert issued == [(hasty, ConvergenceWarning)]


def test_distances_are_noticed_with_gaps_and_in_predict():
    points = np.random.default_rng(0).normal(size=(30, 2)) + 5 * (np.arange(30) % 2)[:, None]
    distances = np.linalg.norm(points - points[:, None], axis=2)
    fitted = SymNMFClustering(2, affinity="precomputed", random_state=0).fit(np.exp(-distances))
    with pytest.warns(UserWarning, match="like distances"):
        fitted.predict(distances)
    distances[[1, 2], [2, 1]] = np.nan
    with pytest.warns(UserWarning, match="like distances"):
        chitorch.symnmf(distances, 1, n_init=1, random_state=0)
