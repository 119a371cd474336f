"""Clustering by symmetric NMF."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import sklearn.exceptions
from sklearn.base import ClusterMixin
from sklearn.metrics.pairwise import euclidean_distances, kernel_metrics, pairwise_kernels
from sklearn.neighbors import NearestNeighbors
from sklearn.utils.validation import check_is_fitted

from chitorch import api
from chitorch.api.distances import are_distances
from chitorch.checks import nonnegative_number, one_of, whole_number
from chitorch.errors import warn
from chitorch.estimators import conventions, validation
from chitorch.estimators.bisection import Bisected
from chitorch.estimators.neighbours import (
    NEIGHBOURS,
    Indices,
    Matrix,
    dense,
    distinct,
    enough_neighbours,
    neighbour_graph,
    self_tuning_graph,
)
from chitorch.estimators.predictors import ByAffinity, ByDistance
from chitorch.estimators.spectral import Graph, modularity
from chitorch.result import Axis

_ON_DISTANCE = "auto", "rbf", "nearest_neighbors"
_PRECOMPUTED = "precomputed", "precomputed_nearest_neighbors"
_FEW_SAMPLES = 50  # distinct samples, below which neighbours say too little
_DENSE_SAMPLES = 5000  # samples, up to which a dense matrix is cheap
_MOST_ENTRIES = 200_000  # of W, in all starts together
_TIE = 1e-9  # in modularity


class SymNMFClustering(ClusterMixin, conventions.Estimator):
    """Clustering by symmetric NMF, with the arguments of scikit-learn's `SpectralClustering`.

    It builds the samples' affinities A, `[n_samples, n_samples]`, with row sums d. It minimises
    ‖M − W Wᵀ‖² over W ≥ 0, `[n_samples, n_clusters]`, where M_ij = A_ij / √(d_i d_j). The best of
    several starts is kept. A sample's cluster is its largest entry in W, after each column is
    multiplied by its sum.

    Args:
        n_clusters: the rank of W.
        affinity: `"auto"` is a sparse graph of nearest neighbours, weighted by the local scale of
            the data; with `sigma` or `gamma`, or under 50 distinct samples, it is `"rbf"`. The
            others are scikit-learn's: `"nearest_neighbors"`, `"precomputed"`,
            `"precomputed_nearest_neighbors"`, the name of a pairwise kernel, or a function.
        sigma: the width for `"rbf"`, as in `chitorch.similarity`. Without it or `gamma`, the
            width is chosen from the data.
        gamma: the kernel's coefficient, 1/σ² for `"rbf"`. For other kernels `None` is 1.
        n_neighbors: for the graphs of neighbours. `None` is 10, or for `"auto"` up to 20 if there
            are many features.
        degree: for the polynomial kernel.
        coef0: for the polynomial and sigmoid kernels.
        kernel_params: keywords for an `affinity` that is a function.
        n_init: the most starts. The first is a spectral clustering, and the others are random.
            Fewer are made if together they would hold over 200 000 numbers, and only one if
            the affinities fall into `n_clusters` or more separate pieces. On the graph of
            `"auto"`, a random start wins only if its clusters' modularity is no lower.
        max_iter: the most iterations for one start.
        tol: as for `chitorch.symnmf`.
        random_state: an int or a generator.
        device: as for `chitorch.symnmf`.
        n_jobs: for the search for neighbours.
        verbose: show a progress bar.
        assign_labels: accepted, and changes nothing, since W gives the labels.
        eigen_solver: accepted, and changes nothing.
        eigen_tol: accepted, and changes nothing.
        n_components: accepted, and changes nothing.
        pickle_result: if false, a pickle or a deep copy leaves out `result_`, which holds the
            factors of every start. All methods work without it.

    Attributes:
        labels_: each sample's cluster, numbered from 0 without gaps. If W leaves clusters empty,
            the widest are split. There are fewer than `n_clusters` only with a warning.
        affinity_matrix_: the symmetric affinities, before they are normalised. For `"auto"` it
            is a NumPy array up to 5000 samples, and sparse above.
        n_iter_: the iterations of the best start.
        result_: the whole `Result`, whose `factors[0]` is W (in float32 above 200 000 entries).

    See also:
        `chitorch.symnmf`, which factors any symmetric matrix, and `chitorch.similarity`.

    References:
        Kuang, Ding and Park (2012), for clustering by symmetric NMF. Zelnik-Manor and Perona
        (2004), for the graph of `"auto"`. Shi and Malik (2000), for the spectral start.

    Examples:
        >>> from chitorch.estimators import SymNMFClustering
        >>> labels = SymNMFClustering(2, random_state=0).fit_predict([[0], [1], [2], [20], [21]])
        >>> (labels == labels[0]).tolist()
        [True, True, True, False, False]
    """

    _fitted_axis: Axis | None = None  # labels X's columns: features, or samples if precomputed

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        affinity: str | Callable[..., float] = "auto",
        sigma: float | None = None,
        gamma: float | None = None,
        n_neighbors: int | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        n_init: int = 10,
        max_iter: int = 1000,
        tol: float = 1e-8,
        random_state: Any = None,
        device: Any = None,
        n_jobs: int | None = None,
        verbose: bool | int = False,
        assign_labels: str = "kmeans",
        eigen_solver: str | None = None,
        eigen_tol: float | str = "auto",
        n_components: int | None = None,
        pickle_result: bool = True,
    ) -> None:
        self.n_clusters = n_clusters
        self.affinity = affinity
        self.sigma = sigma
        self.gamma = gamma
        self.n_neighbors = n_neighbors
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.device = device
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.assign_labels = assign_labels
        self.eigen_solver = eigen_solver
        self.eigen_tol = eigen_tol
        self.n_components = n_components
        self.pickle_result = pickle_result

    def fit(self, X: Any, y: Any = None) -> "SymNMFClustering":
        """Cluster the samples, and return the estimator.

        X is `[n_samples, n_features]`, or `[n_samples, n_samples]` if the affinity is precomputed.
        It may be sparse. `y` is ignored.
        """
        self._check_parameters()
        X = self._read(X, fitting=True)
        if self.affinity in _PRECOMPUTED and X.shape[0] != X.shape[1]:
            raise ValueError(
                f"X must be square for affinity={self.affinity!r}, not of shape {X.shape}"
            )
        by_distance = self.affinity in _ON_DISTANCE
        self._samples = None if by_distance or self.affinity in _PRECOMPUTED else X.copy()
        rows = self._distance_affinities(X) if by_distance else self._affinities_to_fitted(X)
        if not rows.max() > 0:
            raise ValueError(f"affinity={self.affinity!r} gives no positive similarity for this X")
        self.affinity_matrix_ = (rows + rows.T) / 2
        self._check_direction(X, rows)

        graph = Graph(self.affinity_matrix_, self.n_clusters)
        if graph.n_pieces > self.n_clusters:
            warn(
                f"the affinities fall into {graph.n_pieces} separate pieces, so some were joined "
                f"to make {self.n_clusters} clusters: raise n_clusters, or link more samples (a "
                "larger n_neighbors or sigma, or a smaller gamma)",
                UserWarning,
            )
        gaps = (
            partial(_distances, X)
            if by_distance
            else partial(_implied_distances, self.affinity_matrix_)
        )
        seed = conventions.as_seed(self.random_state)
        start = graph.start(gaps, seed)
        graph.remove_background(start)
        options = self._options(start.size, settled=graph.n_pieces >= self.n_clusters)
        options |= {"init": [start], "random_state": seed}
        self.result_ = conventions.fit(api.symnmf, graph.matrix, self.n_clusters, **options)
        if self._spectral_start_is_better():
            options["n_init"] = 1
            self.result_ = conventions.fit(api.symnmf, graph.matrix, self.n_clusters, **options)
        self.n_iter_ = self.result_.runs[self.result_.best_index].n_iter

        W = np.where(graph.piece[:, None] < 0, 0, self.result_.factors[0].astype(float))
        self._predictor = (
            self._completed(ByDistance(X, W, self.n_jobs), X)
            if by_distance
            else self._completed(ByAffinity(rows, W, graph.extension(W)), rows)
        )
        self.labels_ = self._predictor.labels
        if self.affinity == "auto" and len(W) <= _DENSE_SAMPLES:
            self.affinity_matrix_ = dense(self.affinity_matrix_)
        return self

    def predict(self, X: Any) -> Indices:
        """Return the clusters of new samples. A fitted sample gets its entry of `labels_`.

        With `"auto"`, `"rbf"` and `"nearest_neighbors"` it is the cluster of the nearest fitted
        sample, and otherwise the one that best explains the affinities to the fitted samples. If
        those are precomputed, X is `[new samples, fitted samples]`, and labelled columns are
        matched to the fitted samples by label. Labelled features are matched too, or refused.
        """
        check_is_fitted(self)
        X = self._read(X, fitting=False)
        rows = X if self.affinity in _ON_DISTANCE else self._affinities_to_fitted(X)
        if self.affinity in _PRECOMPUTED and X.shape[0] == X.shape[1]:
            self._check_direction(X, rows)
        return self._predictor.predict(rows)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. An older one lacks some arguments, and predicts from `labels_`."""
        super().__setstate__(vars(SymNMFClustering()) | state)
        if "labels_" in state and "_predictor" not in state:
            W = np.eye(self.labels_.max() + 1)[self.labels_]
            self._predictor = (
                ByAffinity(scipy.sparse.csr_array(self.affinity_matrix_), W, W / W.sum(0))
                if self._samples is None
                else ByDistance(self._samples, W, None)
            )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.affinity in _PRECOMPUTED
        return tags

    def _check_parameters(self) -> None:
        for name in ("n_clusters", "n_init"):
            whole_number(name, getattr(self, name))
        if self.n_neighbors is not None:
            whole_number("n_neighbors", self.n_neighbors)
        if not callable(self.affinity):
            names = sorted({*_ON_DISTANCE, *_PRECOMPUTED, *kernel_metrics()})
            one_of(*names)("affinity", self.affinity)
        one_of("kmeans", "discretize", "cluster_qr")("assign_labels", self.assign_labels)
        if self.gamma is not None:
            nonnegative_number("gamma", self.gamma)
            if self.sigma is not None:
                raise ValueError("sigma and gamma both set the kernel's width: give only one")

    def _check_direction(self, X: Matrix, rows: Matrix) -> None:
        """Warn if distances were given for affinities, or affinities for distances."""
        if self.affinity == "precomputed_nearest_neighbors":
            if isinstance(X, np.ndarray) and np.all(X.diagonal() > X.mean(1)):
                warn(
                    f"affinity={self.affinity!r} takes distances, but X is large on its diagonal, "
                    "as affinities are: pass affinity='precomputed'",
                    UserWarning,
                )
        elif (self.affinity == "precomputed" or callable(self.affinity)) and are_distances(rows):
            warn(
                "the affinities look like distances, which are small for like samples, so the "
                "clusters will mean nothing: pass similarities, such as exp(−(d / σ)²), or a "
                "matrix of distances with affinity='precomputed_nearest_neighbors'",
                UserWarning,
            )

    def _completed(
        self, predictor: ByDistance | ByAffinity, rows: Matrix
    ) -> ByDistance | ByAffinity | Bisected:
        """Return a predictor with `n_clusters` clusters, or warn that the rows allow no more."""
        if predictor.labels.max() + 1 == self.n_clusters:
            return predictor
        bisected = Bisected(predictor, rows, self.n_clusters)
        if (found := bisected.labels.max() + 1) < self.n_clusters:
            warn(
                f"only {found} of n_clusters={self.n_clusters} clusters were found, because the "
                "samples within each cannot be told apart: lower n_clusters",
                sklearn.exceptions.ConvergenceWarning,
            )
        return bisected

    def _options(self, size: int, settled: bool) -> dict[str, Any]:
        """Return the options of `symnmf` for a W with `size` entries.

        Labels need no polish, and float32 saves memory. If the graph's pieces have `settled` the
        clusters, one start is enough.
        """
        return {name: getattr(self, name) for name in ("max_iter", "tol", "device")} | {
            "n_init": 1 if settled else min(self.n_init, max(1, _MOST_ENTRIES // size)),
            "dtype": "float32" if size > _MOST_ENTRIES else None,
            "solver": "anls",
            "progress": bool(self.verbose) or None,
        }

    def _spectral_start_is_better(self) -> bool:
        """Return whether the spectral start's clusters have a higher modularity than the best's.

        On a graph of neighbours, the objective can be lowest where one cluster is split and two
        others are joined.
        """
        affinity, result = self.affinity_matrix_, self.result_
        if self.affinity != "auto" or isinstance(affinity, np.ndarray) or result.best_index == 0:
            return False
        spectral, best = (modularity(affinity, fit.factors[0]) for fit in (result.runs[0], result))
        return spectral > best + _TIE

    def _read(self, X: Any, fitting: bool) -> Matrix:
        """Return X as a validated float64 array or CSR matrix."""
        aligned, precomputed = False, self.affinity in _PRECOMPUTED
        if not fitting:
            align = validation.affinities_like_fitted if precomputed else validation.like_fitted
            X, aligned = align(self, X, self._fitted_axis)
        elif precomputed:
            X, self._fitted_axis = validation.square_affinities(X)
        else:
            X, axes = validation.labelled(X)
            self._fitted_axis = axes[1] if axes else None
        X = validation.readable(X, "cannot be clustered: fill or drop them")
        checks = {"accept_sparse": "csr", "dtype": np.float64, "ensure_min_samples": 1 + fitting}
        X = validation.validated(self, X, fitting, aligned, **checks)
        return scipy.sparse.csr_array(X) if scipy.sparse.issparse(X) else X

    def _distance_affinities(self, X: Matrix) -> Matrix:
        """Return the affinities among the samples, for the kinds that depend on distance alone."""
        n = X.shape[0]
        if self.affinity == "nearest_neighbors":
            return neighbour_graph(X, min(self.n_neighbors or NEIGHBOURS, n), self.n_jobs)
        if self.gamma is not None:
            return pairwise_kernels(X, metric="rbf", gamma=self.gamma, n_jobs=1)
        few = n <= _DENSE_SAMPLES and len(distinct(X)[0]) < _FEW_SAMPLES
        if self.affinity == "rbf" or self.sigma is not None or few:
            return api.similarity(X, self.sigma)
        count = self.n_neighbors or enough_neighbours(X.shape, self.n_clusters)
        return self_tuning_graph(X, count, self.n_clusters, self.n_jobs)

    def _affinities_to_fitted(self, X: Matrix) -> Matrix:
        """Return the affinities from any samples to the fitted ones, for the other kinds."""
        if self.affinity == "precomputed":
            return X
        if self.affinity == "precomputed_nearest_neighbors":
            n = X.shape[1]
            count = min(self.n_neighbors or NEIGHBOURS, n)
            search = NearestNeighbors(n_neighbors=count, metric="precomputed", n_jobs=1)
            search.fit(scipy.sparse.eye_array(n, format="csr"))  # it needs only their number
            return scipy.sparse.csr_array(search.kneighbors_graph(X))
        keywords = dict(self.kernel_params or {})
        if not callable(self.affinity):
            gamma = 1.0 if self.gamma is None else self.gamma
            keywords |= {"gamma": gamma, "degree": self.degree, "coef0": self.coef0}
        keywords |= {"filter_params": True, "n_jobs": 1}
        rows = pairwise_kernels(X, self._samples, self.affinity, **keywords)
        if not np.isfinite(rows).all():
            raise ValueError(f"affinity={self.affinity!r} gives NaN or infinite values for this X")
        return rows


def _distances(X: Matrix, some: Indices) -> Matrix:
    return euclidean_distances(X[some])


def _implied_distances(affinity: Matrix, some: Indices) -> Matrix:
    """Return the distances at which a Gaussian kernel would give these affinities."""
    among = dense(affinity[np.ix_(some, some)] / affinity.max())
    return np.sqrt(-np.log(among.clip(np.finfo(float).tiny, 1)))
