"""The update of one mode's factor, the others being held. Each free mode has one such object.

Under least squares each row a of the factor minimises aᵀ G a − 2 bᵀ a, where G comes from the other
factors' Gram matrices and b from the MTTKRP. A `Block` holds them.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, cast

import torch
from torch import Tensor

from chitorch.data import Step
from chitorch.kernels import Backend, Block, backend_for
from chitorch.kernels.interface.block import negligible
from chitorch.kernels.interface.entries import Entries, Rows, Terms
from chitorch.kernels.reference.nnls import block_gram
from chitorch.models.cp import CPModel


@dataclass
class ModeUpdate:
    """The update of the factor of `block`, in place and for all runs of a batch.

    Attributes:
        keeps_gram: `solve` also brings the factor's Gram matrix up to date.
    """

    block: Block
    keeps_gram: ClassVar[bool] = False

    def prepare(self) -> Block:
        """Set up the block's equations from the other factors, and return the block."""
        return self.block

    def solve(self, momentum: Tensor, change: Tensor) -> None:
        """Lower f by moving the factor, and add each run's change of f to `change`."""
        raise NotImplementedError

    def update_gram(self) -> None:
        """Bring the factor's Gram matrix up to date after `solve`."""
        if not self.keeps_gram:
            self.block.grams[:, self.block.mode] = self.block.factor @ self.block.factor.mT


@dataclass
class NewtonUpdate(ModeUpdate):
    """A projected Newton step for each row, under a loss other than least squares."""

    rows: Rows
    terms: Terms

    def solve(self, momentum: Tensor, change: Tensor) -> None:
        for piece in self.rows.pieces():
            block = self.block
            if piece is not self.rows:
                block = replace(block, rows=cast(Entries, piece).rows)
            kernels = backend_for(piece, momentum.device)
            kernels.newton_update(block, piece, self.terms, momentum, change)


@dataclass
class _NormalEquations(ModeUpdate):
    """An update under least squares, whose equations come from these planned products."""

    mttkrp: Step
    row_grams: Step | None

    def prepare(self) -> Block:
        self.block.rhs = self.mttkrp()
        if self.row_grams:
            self.block.row_grams = self.row_grams()
        return self.block


@dataclass
class LeastSquaresUpdate(_NormalEquations):
    """Nonnegative or unconstrained least squares, by the fused kernel."""

    kernels: Backend
    keeps_gram = True

    def solve(self, momentum: Tensor, change: Tensor) -> None:
        self.kernels.update(self.block, momentum, change)


@dataclass
class ProjectedUpdate(_NormalEquations):
    """Least squares under any constraint that has a projection, in plain torch.

    For a constraint on each column this is HALS with the projection after each column's step,
    which is exact (Bro and Sidiropoulos 1998). Otherwise it is projected gradient descent on the
    whole factor, with the absolute row sums of G as a curvature that bounds the true one.
    """

    model: CPModel

    def solve(self, momentum: Tensor, change: Tensor) -> None:
        block, gram, old = self.block, block_gram(self.block), self.block.factor
        free, least = slice(block.held, old.shape[1]), negligible(old.dtype)
        groups = [free]
        if self.model.constraints[block.mode].by_column:
            groups = [slice(s, s + 1) for s in range(free.start, free.stop)]

        def slope(factor: Tensor, some: slice) -> Tensor:
            return (gram[:, some] * factor[:, None]).sum(2) - block.rhs[:, some]

        new = old.clone()
        for some in groups * block.passes:
            curvature = gram[:, some, some].abs().sum(2).clamp(min=least)
            goal = new[:, some] - slope(new, some) / curvature
            new[:, some] = self.model.project(block.mode, goal, curvature)

        further = new.lerp(old, -momentum[:, 0, None, None].to(old.dtype))  # new + β·(new − old)
        further[:, free] = self.model.project(block.mode, further[:, free])
        extrapolated, plain = (
            ((trial - old)[:, free] * 2 * slope((trial + old) / 2, free)).sum((1, 2))
            for trial in (further, new)
        )
        change += torch.minimum(extrapolated, plain)
        old.copy_(torch.where((extrapolated < plain)[:, None, None], further, new))
