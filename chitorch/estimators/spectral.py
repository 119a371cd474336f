"""The normalised affinity matrix that is factored, and a spectral start for its factor."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from sklearn.cluster import KMeans

from chitorch.estimators.eigen import leading_eigenvectors
from chitorch.estimators.neighbours import Indices, Matrix

_WEAK = 1e-8  # a normalised link below this does not hold two pieces together
_STRAY = 3  # the most samples in a component that is too small to be a cluster
_LANDMARKS, _MERGED = 2000, 200  # how many samples and pieces a merge looks at


class Graph:
    """A normalised affinity graph, with its connected components (its pieces).

    A holds the affinities without their diagonal and negative entries, and d its row sums.

    Attributes:
        matrix: A_ij / √(d_i d_j), in which every connected piece has the eigenvalue 1.
        root: √d, which on each piece is the eigenvector of that eigenvalue.
        piece: each sample's piece, the largest first. Strays, which are far too few to be a
            cluster, have −1, and a row of zeros in `matrix`.
    """

    def __init__(self, affinity: Matrix, n_clusters: int) -> None:
        links = positive(affinity)
        links = links - scipy.sparse.diags_array(links.diagonal())
        links = links / (links.max() or 1)
        root = np.sqrt(links.sum(1))
        matrix = _scaled(links, 1 / np.where(root > 0, root, np.inf))
        self.piece = _components(matrix, n_clusters)
        self.n_pieces, self.n_clusters = int(self.piece.max()) + 1, n_clusters
        alone = np.bincount(self.piece + 1)[self.piece + 1] == 1
        self.matrix = _scaled(matrix + scipy.sparse.diags_array(1.0 * alone), self.piece >= 0)
        self.root = root.clip(min=_WEAK**0.5)
        self.background = 0.0

    def start(self, gaps: Callable[[Indices], Matrix], seed: int) -> NDArray[np.float64]:
        """Return a start W with one cluster in each column.

        If the graph has at least `n_clusters` pieces, no W has a lower objective.

        Args:
            gaps: gives the distances among some samples, in case pieces have to be merged.
            seed: for the eigensolver and k-means.
        """
        cluster = self.piece
        if self.n_pieces < self.n_clusters:
            cluster = self._spectral_clusters(np.random.default_rng(seed))
        elif self.n_pieces > self.n_clusters:
            cluster = self._merged_components(gaps)
        return self._indicators(cluster, self.n_clusters)

    def remove_background(self, start: NDArray[np.float64]) -> None:
        """Subtract the near-constant part of a dense, connected matrix.

        A wide kernel is nearly constant. Each column of W would take a share of that constant, and
        many rotations of W would fit equally well. So the first eigenvalue is lowered to the
        second, both as estimated from `start`.
        """
        if not isinstance(self.matrix, np.ndarray) or not self.n_pieces == 1 < self.n_clusters:
            return
        diagonal = (self.piece == 0) / (np.sum(self.piece == 0) - 1)  # what a constant lacks
        self.matrix[np.diag_indices_from(self.matrix)] += diagonal
        second, first = np.linalg.eigvalsh(start.T @ self.matrix @ start)[-2:]
        self.background = first - max(second, _WEAK)
        leading = self._indicators(self.piece, 1)
        self.matrix -= self.background * leading @ leading.T
        self.matrix += self.matrix.T  # so little may be left that rounding looks like asymmetry
        self.matrix /= 2

    def extension(self, W: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the Nyström extension of W to new samples (Williams and Seeger 2001).

        A sample's affinities times this matrix are nearly a multiple of its row of W.
        """
        constant = self.background * (self.root @ W) / (self.root @ self.root)
        weights = np.where(self.piece[:, None] < 0, 0, W / self.root[:, None] - constant)
        return weights @ np.linalg.pinv(W.T @ W)

    def _indicators(self, group: Indices, count: int) -> NDArray[np.float64]:
        """Return each group's indicator vector, weighted by √d and of unit length."""
        columns = (group[:, None] == np.arange(count)) * self.root[:, None]
        return columns / np.linalg.norm(columns, axis=0).clip(min=_WEAK)

    def _spectral_clusters(self, random: np.random.Generator) -> Indices:
        """Cluster by k-means on the leading eigenvectors (Shi and Malik 2000)."""
        kept = np.flatnonzero(self.piece >= 0)
        count, root = min(self.n_clusters, len(kept)), self.root[kept]
        known = self._indicators(self.piece, self.n_pieces)[kept]
        means = KMeans(count, n_init=10, random_state=random.integers(2**32))
        cluster = self.piece.copy()
        vectors = leading_eigenvectors(self.matrix[np.ix_(kept, kept)], count, known, random)
        cluster[kept] = means.fit_predict(vectors / root[:, None], sample_weight=root**2)
        return cluster

    def _merged_components(self, gaps: Callable[[Indices], Matrix]) -> Indices:
        """Cluster by joining the nearest and smallest pieces.

        If there are very many, the smallest are left out.
        """
        count = min(self.n_pieces, max(_MERGED, self.n_clusters))
        members = [np.flatnonzero(self.piece == piece) for piece in range(count)]
        size = np.array([len(some) for some in members])
        landmarks = [some[:: 1 + size.sum() // _LANDMARKS] for some in members]
        begins = np.cumsum([0, *map(len, landmarks[:-1])])
        gap = np.minimum.reduceat(gaps(np.concatenate(landmarks)), begins, 0)
        gap = np.minimum.reduceat(gap, begins, 1)
        group = np.arange(count)
        for _ in range(count - self.n_clusters):
            cost = np.where(group[:, None] == group, np.inf, gap * np.minimum(size[:, None], size))
            a, b = np.unravel_index(cost.argmin(), cost.shape)
            joined = np.isin(group, group[[a, b]])
            group[joined], size[joined] = group[a], size[a] + size[b]
        cluster = np.full(self.n_pieces + 1, -1)
        cluster[:count] = np.unique(group, return_inverse=True)[1]
        return cluster[self.piece]


def modularity(affinity: Matrix, W: NDArray[np.float64]) -> float:
    """Return the modularity of W's clusters (Newman and Girvan 2004).

    It is the share of the affinity within the clusters, less what chance would put there.
    """
    members = np.eye(W.shape[1])[(W * W.sum(0)).argmax(1)]
    shares = members.T @ (affinity @ members) / affinity.sum()
    return float(shares.trace() - np.sum(shares.sum(0) ** 2))


def positive(matrix: Matrix) -> Matrix:
    """Return the matrix with its negative entries set to zero."""
    return matrix.clip(min=0) if isinstance(matrix, np.ndarray) else matrix.maximum(0)


def _scaled(matrix: Matrix, scale: NDArray[np.float64 | np.bool_]) -> Matrix:
    """Return the matrix with its rows and its columns multiplied by `scale`."""
    diagonal = scipy.sparse.diags_array(scale.astype(float), format="csr")
    return diagonal @ matrix @ diagonal


def _components(matrix: Matrix, n_clusters: int) -> Indices:
    """Return each sample's connected component, the largest first, or −1 for a tiny one."""
    piece = connected_components(scipy.sparse.csr_array(matrix > _WEAK), directed=False)[1]
    size = np.bincount(piece)
    place = np.argsort(np.argsort(-size, kind="stable"))
    stray = (size <= _STRAY) & (10 * size < size[size > _STRAY].sum() / n_clusters)
    return np.where(stray, -1, place)[piece]
