"""The leading eigenvectors of a normalised graph, in little memory.

A sparse factorization would be quicker for points in a plane, but fills in for more features.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import lobpcg

from chitorch.estimators.neighbours import Matrix, dense

_SMALL = 500  # samples, for a dense solver
_PATCHES = 1000


def leading_eigenvectors(
    matrix: Matrix, count: int, known: NDArray[np.float64], random: np.random.Generator
) -> NDArray[np.float64]:
    """Return the `[n, count]` leading eigenvectors, by LOBPCG (Knyazev 2001) if n is large.

    `known` holds those of the eigenvalue 1, which are nonnegative.
    """
    n, sparse = len(known), scipy.sparse.issparse(matrix)
    if n <= max(_SMALL, 10 * count):
        return scipy.linalg.eigh(dense(matrix))[1][:, -count:]
    laplacian = scipy.sparse.eye_array(n, format="csr") - matrix
    inverse = _preconditioner(laplacian, known.sum(1), random) if sparse else None
    guess = random.standard_normal((n, count - known.shape[1]))
    found = lobpcg(laplacian, guess, M=inverse, Y=known, largest=False, tol=1e-7, maxiter=300)[1]
    return np.c_[known, found]


def _preconditioner(
    laplacian: Matrix, root: NDArray[np.float64], random: np.random.Generator
) -> Callable[[NDArray[np.float64]], NDArray[np.float64]]:
    """Return a two-level preconditioner for the graph's Laplacian.

    It solves exactly for vectors that are constant on patches around random samples. Without it a
    long, thin cluster takes thousands of iterations.
    """
    n = len(root)
    centres = random.choice(n, min(_PATCHES, n // 10), replace=False)
    links = scipy.sparse.csr_matrix(laplacian != 0)
    nearest = dijkstra(links, indices=centres, min_only=True, return_predecessors=True)[2]
    patch = np.unique(nearest, return_inverse=True)[1]
    height = root / np.sqrt(np.bincount(patch, root**2))[patch]
    basis = scipy.sparse.csr_array((height, (np.arange(n), patch)))
    coarse = (basis.T @ laplacian @ basis).toarray()
    inverse = np.linalg.inv(coarse + 1e-8 * np.eye(len(coarse)))
    return lambda vectors: vectors + basis @ (inverse @ (basis.T @ vectors))
