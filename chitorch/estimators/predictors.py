"""Cluster labels for fitted and new samples, given the factor W of the fitted ones."""

import numpy as np
from numpy.typing import NDArray

from chitorch.estimators.neighbours import Indices, Matrix, NeighbourSearch, distinct
from chitorch.estimators.spectral import positive

_ROUNDING = 1e-10


class ByDistance:
    """A predictor that gives a sample the cluster of the nearest fitted sample.

    A fitted sample whose row of W is zero is labelled in the same way.
    """

    def __init__(self, X: Matrix, W: NDArray[np.float64], n_jobs: int | None) -> None:
        first, kind = distinct(X)
        shares = np.zeros((len(first), W.shape[1]))
        np.add.at(shares, kind, W * W.sum(0))
        placed = shares.any(1)
        self.search = NeighbourSearch(X[first[placed]], n_jobs)
        self.clusters = np.unique(shares[placed].argmax(1), return_inverse=True)[1]
        labels = np.empty(len(first), np.intp)
        labels[placed] = self.clusters
        if not placed.all():
            labels[~placed] = self.predict(X[first[~placed]])
        self.labels = labels[kind]

    def predict(self, X: Matrix) -> Indices:
        """Return each sample's cluster."""
        return self.clusters[self.search.kneighbors(X)[1][:, 0]]


class ByAffinity:
    """A predictor that labels a sample from its row of affinities to the fitted samples.

    The Nyström `extension` turns that row into a row of W. It only approximates the fit, so a
    fitted row is recognised by a few random projections, and keeps its cluster. A row of zeros
    joins the largest cluster.
    """

    def __init__(
        self, rows: Matrix, W: NDArray[np.float64], extension: NDArray[np.float64]
    ) -> None:
        rows = positive(rows)
        self.probes = np.random.default_rng(0).standard_normal((len(W), 3))
        linked, projections = self._projections(rows)
        self.search = NeighbourSearch(projections)
        shares = W * W.sum(0)
        nearest = self.search.kneighbors(projections)[1][:, 0]
        shares[linked] = shares[linked[nearest]]  # so that equal rows agree
        placed = shares.any(1)
        used, found = np.unique(shares[placed].argmax(1), return_inverse=True)
        self.votes = (extension * W.sum(0))[:, used]
        self.largest = np.bincount(found).argmax()
        self.labels = self._vote(rows)
        self.labels[placed] = found
        self.clusters = self.labels[linked]

    def predict(self, rows: Matrix) -> Indices:
        """Return each sample's cluster."""
        rows = positive(rows)
        labels, (linked, projections) = self._vote(rows), self._projections(rows)
        if len(linked):
            distances, nearest = self.search.kneighbors(projections)
            fitted = distances[:, 0] < _ROUNDING
            labels[linked[fitted]] = self.clusters[nearest[fitted, 0]]
        return labels

    def _vote(self, rows: Matrix) -> Indices:
        """Return the clusters that the Nyström extension gives."""
        votes = rows @ self.votes
        return np.where(votes.any(1), votes.argmax(1), self.largest)

    def _projections(self, rows: Matrix) -> tuple[Indices, NDArray[np.float64]]:
        """Return the nonzero rows' indices, and random projections of them scaled to sum to 1."""
        total = rows.sum(1)
        linked = np.flatnonzero(total)
        return linked, (rows @ self.probes)[linked] / total[linked, None]
