"""A smaller problem with the same minima, for a sparse matrix with many rows of a single entry.

Over half the words of a collection occur in only one document. Under least squares, rows of X that
are multiples of each other have rows of the factor that are the same multiples. So those of one
document can be merged into a row of the same norm, and split again afterwards, with no change to f.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from chitorch.data import Data
from chitorch.data.sparse_matrix import SparseMatrix
from chitorch.problems.base import Solution
from chitorch.problems.cp import CP
from chitorch.problems.factorization import Factorization

_FEWEST_SAVED, _LEAST_SHARE = 2**12, 0.25  # of the rows of both modes


@dataclass(frozen=True)
class Merged:
    """The `problem` in which some rows of the longer `mode` are merged.

    Attributes:
        places, shares: each row of X is its share times the merged matrix's row at its place.
    """

    problem: CP
    mode: int
    places: NDArray[np.intp]
    shares: NDArray[np.float64]

    @staticmethod
    def of(whole: Factorization, data: Data) -> "Merged | None":
        """Return it for a problem whose X is `data`, or None if it would save little."""
        if not (isinstance(data, SparseMatrix) and isinstance(whole, CP) and whole.is_plain):
            return None
        if whole.loss.entrywise or whole.model.signed or max(data.shape) < _FEWEST_SAVED:
            return None
        matrix, mode = data.to_scipy(), int(data.shape[1] > data.shape[0])
        lengths = np.bincount(matrix.indices) if mode else np.diff(matrix.indptr)
        if (lengths == 1).sum() < _LEAST_SHARE * sum(data.shape):
            return None
        rows = (matrix.T.tocsr() if mode else matrix).astype(float)
        single = np.flatnonzero(np.diff(rows.indptr) == 1)
        single = single[rows.data[rows.indptr[single]] > 0]
        values, columns = rows.data[rows.indptr[single]], rows.indices[rows.indptr[single]]
        _, firsts, groups = np.unique(columns, return_index=True, return_inverse=True)
        if len(single) - len(firsts) < max(_FEWEST_SAVED, _LEAST_SHARE * sum(data.shape)):
            return None
        norms = np.sqrt(np.bincount(groups, np.square(values)))
        leaders, shares = np.arange(rows.shape[0]), np.ones(rows.shape[0])
        leaders[single], shares[single] = single[firsts][groups], values / norms[groups]
        rows.data[rows.indptr[single[firsts]]] = norms
        kept, places = np.unique(leaders, return_inverse=True)
        smaller = SparseMatrix.of(rows[kept].T.tocsr() if mode else rows[kept])
        model = whole.model.rank, whole.model.constraints
        problem = CP.of(smaller, smaller.survey(), *model, result_dtype=whole.result_dtype)
        problem = replace(problem, survey=whole.survey)  # by which a checkpoint knows X
        return Merged(problem, mode, places, shares)

    def split(self, solution: Solution) -> Solution:
        """Return a solution of the merged problem as one of the whole."""
        if not (factors := list(solution.arrays)):
            return solution
        own = factors[self.mode][self.places]
        factors[self.mode] = np.multiply(own, self.shares[:, None], out=own, casting="same_kind")
        return replace(solution, arrays=factors)
