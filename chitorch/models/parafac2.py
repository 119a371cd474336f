"""The PARAFAC2 model, apart from any data (Harshman 1972; Kiers, ten Berge and Bro 1999)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from chitorch.result import Matrix

_FAINT = 1e-7  # of the largest amount


@dataclass(frozen=True, eq=False)
class Parafac2Model:
    """Slice k is Pₖ·B·diag(A[k])·Cᵀ with PₖᵀPₖ = I. The columns of Pₖ·B are its *profiles*.

    A point is `[rank, Σ sizes]`: A, B, C and all the profiles, transposed. Between iterations the
    columns of B and C have unit length, and A carries the scale.

    Attributes:
        sizes: the number of slices, the rank, the number of columns, and that of all slices' rows
            when they are padded to one height.
        nonnegative: whether A, the profiles and C are.
        init: the user's starts, as points.
        refits: only A and the Pₖ are fitted, and B and C stay as they start.
    """

    sizes: tuple[int, int, int, int]
    nonnegative: tuple[bool, ...]
    init: Sequence[Matrix] = ()
    refits: bool = False
    held = (0, 0, 0)  # no component is fixed

    @property
    def rank(self) -> int:
        return self.sizes[1]

    def factors(self, points: Tensor) -> list[Tensor]:
        """Return views of A, B, C and the stacked profiles, each `[runs, rank, n]`."""
        return list(points.split_with_sizes(self.sizes, 2))

    def by_slice(self, rows: Tensor) -> Tensor:
        """Return stacked `[runs, rank, n]` rows as `[runs, slices, rank, height]`."""
        return rows.unflatten(2, (self.sizes[0], -1)).transpose(1, 2)

    def as_matrix(self, points: Tensor) -> list[Tensor]:
        """Return the two factors of the stacked slices: the profiles times their amounts, and C."""
        A, _, C, profiles = self.factors(points)
        return [(profiles.unflatten(2, (self.sizes[0], -1)) * A[..., None]).flatten(2), C]

    def start(self, run: int, generator: np.random.Generator) -> Matrix:
        """Return the user's start with this index, or else random A and C with B = I."""
        if run < len(self.init):
            return self.init[run]
        slices, rank, columns, rows = self.sizes
        A, C = generator.random((rank, slices)), generator.random((rank, columns))
        C -= 0 if any(self.nonnegative[1:]) else 0.5
        return np.hstack([A / np.linalg.norm(A), np.eye(rank), C, np.zeros((rank, rows))])

    def normalise(self, points: Tensor) -> Tensor:
        """Move the scale of B and C into A, in place, and return the points."""
        A, B, C, profiles = self.factors(points)
        b, c = (vector_norm(factor, dim=2, keepdim=True) for factor in (B, C))
        A *= b * c
        b, c = b.clamp(min=1e-150), c.clamp(min=1e-150)
        B /= b
        profiles /= b
        C /= c
        return points


def polar(matrices: Tensor) -> Tensor:
    """Return the nearest matrices with orthonormal rows. On a GPU the SVD waits for the host."""
    left, _, right = torch.linalg.svd(matrices.mT.nan_to_num(0, 0, 0), full_matrices=False)
    return right.mT @ left.mT


def lifted(A: Tensor) -> Tensor:
    """Return the amounts with a faint one for each zero.

    A component that is absent from a slice leaves its profile there open. This picks the profile
    with which it would gain most by coming back.
    """
    return torch.where(A == 0, _FAINT * A.abs().amax((1, 2), keepdim=True), A)


def root(crossproducts: Tensor) -> Tensor:
    """Return the symmetric B whose BᵀB is given."""
    values, vectors = torch.linalg.eigh(crossproducts)
    return (vectors * values.clamp(min=0).sqrt()[..., None, :]) @ vectors.mT
