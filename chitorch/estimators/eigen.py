"""The leading eigenvectors of a normalised graph, in little memory.

A sparse factorization would be quicker for points in a plane, but fills in for more features.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra

from chitorch.estimators.neighbours import Matrix, dense

_SMALL = 500  # samples, for a dense solver
_PATCHES = 1000
_TOLERANCE, _MOST_ITERATIONS = 1e-7, 300
_DEPENDENT = 1e-12  # the eigenvalue of a Gram matrix below which a direction is dropped


def leading_eigenvectors(
    matrix: Matrix, count: int, known: NDArray[np.float64], random: np.random.Generator
) -> NDArray[np.float64]:
    """Return the `[n, count]` leading eigenvectors, by LOBPCG if n is large.

    `known` holds those of the eigenvalue 1, which are nonnegative.
    """
    n, sparse = len(known), scipy.sparse.issparse(matrix)
    if n <= max(_SMALL, 10 * count):
        return scipy.linalg.eigh(dense(matrix))[1][:, -count:]
    laplacian = scipy.sparse.eye_array(n, format="csr") - matrix
    inverse = _preconditioner(laplacian, known.sum(1), random) if sparse else np.asarray
    guess = random.standard_normal((n, count - known.shape[1]))
    return np.c_[known, _lobpcg(laplacian, guess, known, inverse)]


def _lobpcg(
    matrix: Matrix,
    guess: NDArray[np.float64],
    known: NDArray[np.float64],
    precondition: Callable[[NDArray[np.float64]], NDArray[np.float64]],
) -> NDArray[np.float64]:
    """Return the lowest eigenvectors that are orthogonal to `known`, by LOBPCG (Knyazev 2001).

    They need not have converged, since they only give a start. SciPy's `lobpcg` warns of that, and
    a warning cannot be silenced in one thread alone.
    """
    vectors = _orthonormal(guess, known)
    count, images, steps = vectors.shape[1], matrix @ vectors, vectors[:, :0]
    for _ in range(_MOST_ITERATIONS):
        basis, images = np.hstack([vectors, steps]), np.hstack([images, matrix @ steps])
        values, rotation = (part[..., :count] for part in np.linalg.eigh(basis.T @ images))
        vectors, images = basis @ rotation, images @ rotation
        residuals = images - vectors * values
        if not (active := np.linalg.norm(residuals, axis=0) > _TOLERANCE).any():
            break
        steps = np.hstack([precondition(residuals[:, active]), steps @ rotation[count:, active]])
        steps = _orthonormal(steps, np.hstack([known, vectors]))
    return vectors


def _orthonormal(vectors: NDArray[np.float64], known: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return an orthonormal basis for the part of `vectors` that is orthogonal to `known`."""
    for _ in range(2):  # the second pass removes the rounding errors of the first
        vectors = vectors - known @ (known.T @ vectors)
        gram = vectors.T @ vectors
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))[:, None]
        values, rotation = np.linalg.eigh(gram / lengths / lengths.T)
        kept = values > _DEPENDENT
        vectors = vectors @ (rotation[:, kept] / lengths / np.sqrt(values[kept]))
    return vectors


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
