"""Sparse graphs that link each sample to its nearest neighbours."""

from typing import TypeAlias

import joblib
import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from sklearn.neighbors import KDTree, NearestNeighbors

Matrix: TypeAlias = NDArray[np.float64] | scipy.sparse.csr_array
Indices: TypeAlias = NDArray[np.intp]

NEIGHBOURS = 10
_SCALE_NEIGHBOUR = 7  # the one whose distance is a sample's local scale
_TREE_FEATURES = 15  # up to which a tree is faster than comparing all pairs


class NeighbourSearch:
    """A search for the nearest of some samples, in `n_jobs` threads.

    `NearestNeighbors` clears and refills the process's warning filters around each query of a tree
    and each job, so threads that overlap can lose them. Its plain search in one job does not.
    """

    def __init__(self, X: Matrix, n_jobs: int | None = None) -> None:
        tree = isinstance(X, np.ndarray) and X.shape[1] <= _TREE_FEATURES
        self.index = KDTree(X, 30) if tree else NearestNeighbors(algorithm="brute", n_jobs=1).fit(X)
        self.n_jobs = n_jobs

    def kneighbors(self, X: Matrix, count: int = 1) -> tuple[NDArray[np.float64], Indices]:
        """Return the distances to each row's nearest samples, and their indices."""
        tree = isinstance(self.index, KDTree)
        query, X = (self.index.query, dense(X)) if tree else (self.index.kneighbors, X)
        jobs = min(joblib.effective_n_jobs(self.n_jobs), X.shape[0])
        parts = np.array_split(np.arange(X.shape[0]), jobs)
        calls = (joblib.delayed(query)(X[part], count) for part in parts)
        distances, indices = zip(*joblib.Parallel(jobs, require="sharedmem")(calls), strict=True)
        return np.vstack(distances), np.vstack(indices)


def neighbour_graph(X: Matrix, count: int, n_jobs: int | None) -> Matrix:
    """Return the graph with a 1 for each sample's `count` nearest, of which it is one itself."""
    near = NeighbourSearch(X, n_jobs).kneighbors(X, count)[1]
    links = np.ones(near.size), near.ravel(), count * np.arange(len(near) + 1)
    return scipy.sparse.csr_array(scipy.sparse.csr_matrix(links, shape=(len(near), len(near))))


def enough_neighbours(shape: tuple[int, ...], n_clusters: int) -> int:
    """Return the default number of neighbours for data of this shape.

    It is two for each feature, up to 20 or half an average cluster, but at least 10.
    """
    samples, features = shape
    return max(NEIGHBOURS, min(2 * features, 2 * NEIGHBOURS, samples // (2 * n_clusters)))


def self_tuning_graph(X: Matrix, n_neighbors: int, n_clusters: int, n_jobs: int | None) -> Matrix:
    """Return the nearest-neighbour graph with local scaling (Zelnik-Manor and Perona 2004).

    A link has the weight exp(−d_ij² / (s_i s_j)), where s_i is the distance from sample i to its
    seventh neighbour, or to a nearer one if the clusters are small.

    Copies of a sample count as one neighbour, or they would link to nothing but each other. A few
    links to random copies stand for the links to all of them.
    """
    first, kind = distinct(X)
    copies, n = np.bincount(kind), len(kind)
    if len(first) <= n_clusters:
        return scipy.sparse.csr_array((np.ones(n), (np.arange(n), first[kind])), shape=(n, n))
    count = min(n_neighbors, len(first) - 1)
    distance, near = NeighbourSearch(X[first], n_jobs).kneighbors(X[first], count + 1)
    others = near != np.arange(len(first))[:, None]
    others[others.all(1), 0] = False  # rounding has put as many others before the sample itself
    distance, near = distance[others].reshape(-1, count), near[others].reshape(-1, count)
    distance = distance.clip(min=np.finfo(float).tiny ** 0.5)
    scale = distance[:, min(_SCALE_NEIGHBOUR, count, max(1, len(first) // (2 * n_clusters))) - 1]
    weight = np.exp(-(distance / scale[:, None]) * (distance / scale[near])) * copies[near]

    near = np.c_[near[kind], np.tile(kind[:, None], count)]
    weight = np.c_[weight[kind], np.tile((copies[kind, None] - 1) / count, count)]
    which = np.random.default_rng(0).integers(copies[near])
    near = np.argsort(kind, kind="stable")[(copies.cumsum() - copies)[near] + which]
    rows, places = weight.nonzero()
    links = weight[rows, places], (rows.astype(np.int32), near[rows, places].astype(np.int32))
    return scipy.sparse.csr_array(links, shape=(n, n))


def dense(matrix: Matrix) -> NDArray[np.float64]:
    """Return the matrix as a NumPy array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def distinct(X: Matrix) -> tuple[Indices, Indices]:
    """Return the first index of each distinct row, and for every row which of those it equals."""
    if isinstance(X, np.ndarray):
        _, first, kind = np.unique(X, axis=0, return_index=True, return_inverse=True)
        return first, kind.ravel()
    X = X.copy()
    X.sum_duplicates()
    X.eliminate_zeros()
    rows = map(slice, X.indptr, X.indptr[1:])
    keys = [X.indices[row].tobytes() + X.data[row].tobytes() for row in rows]
    return np.unique(np.array(keys, object), return_index=True, return_inverse=True)[1:]
