"""Splitting clusters in two, where the factorization has left fewer than were asked for."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chitorch.estimators.neighbours import Indices, Matrix
from chitorch.estimators.predictors import ByAffinity, ByDistance

_POWER_STEPS = 20
_ROUNDING = 1e-12  # the relative gap below which two rows count as equal


class Cut(NamedTuple):
    """A plane through a cluster, and how much it lowers the sum of squares about the means."""

    gain: float
    direction: NDArray[np.float64]
    threshold: float


class Bisected:
    """A predictor that splits the clusters of another until there are `n_clusters`, if it can.

    This is principal direction divisive partitioning (Boley 1998), of the `rows` that the other
    predictor takes: samples or their affinities. Equal rows stay together.
    """

    def __init__(self, predictor: ByDistance | ByAffinity, rows: Matrix, n_clusters: int) -> None:
        self.predictor, self.labels = predictor, predictor.labels.copy()
        self.unit = float(abs(rows).max()) or 1.0
        self.splits: list[tuple[int, int, Cut]] = []
        rows, count = rows / self.unit, int(self.labels.max()) + 1
        cuts = {old: _best_cut(rows[self.labels == old]) for old in range(count)}
        for new in range(count, n_clusters):
            old = max(cuts, key=lambda cluster: cuts[cluster].gain)
            if not cuts[old].gain:
                break
            self.splits.append((old, new, cuts[old]))
            _split(self.labels, rows, *self.splits[-1])
            cuts |= {half: _best_cut(rows[self.labels == half]) for half in (old, new)}

    def predict(self, rows: Matrix) -> Indices:
        """Return each sample's cluster."""
        labels, rows = self.predictor.predict(rows), rows / self.unit
        for split in self.splits:
            _split(labels, rows, *split)
        return labels


def _split(labels: Indices, rows: Matrix, old: int, new: int, cut: Cut) -> None:
    """Move the samples of cluster `old` that lie beyond the cut to cluster `new`, in place."""
    labels[(labels == old) & (rows @ cut.direction > cut.threshold)] = new


def _best_cut(rows: Matrix) -> Cut:
    """Return the best cut across the rows' principal direction. Its gain is 0 if all are equal."""
    n = rows.shape[0]
    along = np.random.default_rng(0).standard_normal(int(n))
    for _ in range(_POWER_STEPS):
        direction = rows.T @ (along - along.mean())
        direction /= np.linalg.norm(direction) or 1
        along = rows @ direction
    along.sort()
    below = np.arange(1, n)
    gains = np.cumsum(along - along.mean())[:-1] ** 2 * n / (below * (n - below))
    gains[np.diff(along) <= _ROUNDING * (abs(rows) @ abs(direction)).max()] = 0
    if not gains.any():
        return Cut(0, direction, 0)
    best = gains.argmax()
    return Cut(gains[best], direction, along[best : best + 2].mean())
