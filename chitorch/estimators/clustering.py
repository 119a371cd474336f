"""Clustering by symmetric NMF."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.metrics import pairwise_distances_argmin
from sklearn.utils.validation import check_is_fitted, validate_data

from chitorch import api
from chitorch.estimators import bridge
from chitorch.options import one_of, whole_number


class SymNMFClustering(ClusterMixin, BaseEstimator):
    """Factor the samples' similarities as W Wᵀ. A sample's cluster is its largest entry in W.

    Args:
        n_clusters: the rank of W.
        affinity: `"rbf"` for `chitorch.similarity` of the samples, or `"precomputed"` if X is
            the symmetric matrix itself.
        sigma: the width for `"rbf"`; chosen from the data if `None`.
        n_init: the number of starts.
        max_iter: the most iterations for one start.
        tol: as for `chitorch.symnmf`.
        random_state: an int or a generator.
        device: as for `chitorch.symnmf`.

    Attributes:
        labels_: each sample's cluster, numbered from 0 without gaps.
        affinity_matrix_: the matrix that was factored.
        n_iter_: the iterations of the best start.
        result_: the whole `Result`, whose `factors[0]` is W.

    Examples:
        >>> from chitorch.estimators import SymNMFClustering
        >>> labels = SymNMFClustering(2, random_state=0).fit_predict([[0], [1], [2], [20], [21]])
        >>> (labels == labels[0]).tolist()
        [True, True, True, False, False]
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        affinity: str = "rbf",
        sigma: float | None = None,
        n_init: int = 10,
        max_iter: int = 1000,
        tol: float = 1e-8,
        random_state: Any = None,
        device: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.affinity = affinity
        self.sigma = sigma
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.device = device

    def fit(self, X: Any, y: Any = None) -> "SymNMFClustering":
        """Cluster the samples."""
        given = one_of("rbf", "precomputed")("affinity", self.affinity) == "precomputed"
        X = validate_data(self, X, accept_sparse=given, dtype=np.float64, ensure_min_samples=2)
        self.affinity_matrix_ = X if given else api.similarity(X, self.sigma)
        names = "n_init", "max_iter", "tol", "random_state", "device"
        rank = whole_number("n_clusters", self.n_clusters)
        options = {name: getattr(self, name) for name in names}
        self.result_ = bridge.fit(api.symnmf, self.affinity_matrix_, rank, **options)
        self.n_iter_ = self.result_.runs[self.result_.best_index].n_iter
        self.labels_ = np.unique(self.result_.factors[0].argmax(1), return_inverse=True)[1]
        self._samples = None if given else X.copy()
        return self

    def predict(self, X: Any) -> Any:
        """The cluster of the nearest fitted sample. With `"precomputed"`, X holds similarities to
        the fitted samples, and a row gets the cluster to which it has the most."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, accept_sparse=self._samples is None)
        if self._samples is None:
            return (X @ np.eye(self.labels_.max() + 1)[self.labels_]).argmax(1)
        return self.labels_[pairwise_distances_argmin(X, self._samples)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.sparse = self.affinity == "precomputed"
        return tags
