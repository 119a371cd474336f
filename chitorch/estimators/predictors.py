"""The clusters of samples, fitted or new, given the factor W of the fitted ones."""

import numpy as np
from numpy.typing import NDArray
from sklearn.neighbors import NearestNeighbors

from chitorch.estimators.neighbours import Indices, Matrix, distinct
from chitorch.estimators.spectral import positive

_ROUNDING = 1e-10


class ByDistance:
    """A sample has the cluster of the nearest fitted one, and so has one that W leaves out."""

    def __init__(self, X: Matrix, W: NDArray[np.float64], n_jobs: int | None) -> None:
        first, kind = distinct(X)
        shares = np.zeros((len(first), W.shape[1]))
        np.add.at(shares, kind, W * W.sum(0))
        placed = shares.any(1)
        self.search = NearestNeighbors(n_neighbors=1, n_jobs=n_jobs).fit(X[first[placed]])
        self.clusters = np.unique(shares[placed].argmax(1), return_inverse=True)[1]
        labels = np.empty(len(first), np.intp)
        labels[placed] = self.clusters
        if not placed.all():
            labels[~placed] = self.predict(X[first[~placed]])
        self.labels = labels[kind]

    def predict(self, X: Matrix) -> Indices:
        return self.clusters[self.search.kneighbors(X, return_distance=False)[:, 0]]


class ByAffinity:
    """A sample is a row of affinities to the fitted ones, which `extension` turns into a row of W.

    That only approximates the fit, so a fitted row is recognised, by a few random averages, and
    keeps its cluster. A row of zeros joins the largest cluster.
    """

    def __init__(
        self, rows: Matrix, W: NDArray[np.float64], extension: NDArray[np.float64]
    ) -> None:
        rows = positive(rows)
        self.probes = np.random.default_rng(0).standard_normal((len(W), 3))
        linked, marks = self._marks(rows)
        self.search = NearestNeighbors(n_neighbors=1, algorithm="kd_tree").fit(marks)
        shares = W * W.sum(0)
        shares[linked] = shares[linked[self.search.kneighbors(marks)[1][:, 0]]]  # equal rows agree
        placed = shares.any(1)
        used, found = np.unique(shares[placed].argmax(1), return_inverse=True)
        self.votes = (extension * W.sum(0))[:, used]
        self.largest = np.bincount(found).argmax()
        self.labels = self._vote(rows)
        self.labels[placed] = found
        self.clusters = self.labels[linked]

    def predict(self, rows: Matrix) -> Indices:
        rows = positive(rows)
        labels, (linked, marks) = self._vote(rows), self._marks(rows)
        if len(linked):
            distance, nearest = (found[:, 0] for found in self.search.kneighbors(marks))
            fitted = distance < _ROUNDING
            labels[linked[fitted]] = self.clusters[nearest[fitted]]
        return labels

    def _vote(self, rows: Matrix) -> Indices:
        votes = rows @ self.votes
        return np.where(votes.any(1), votes.argmax(1), self.largest)

    def _marks(self, rows: Matrix) -> tuple[Indices, NDArray[np.float64]]:
        total = rows.sum(1)
        linked = np.flatnonzero(total)
        return linked, (rows @ self.probes)[linked] / total[linked, None]
