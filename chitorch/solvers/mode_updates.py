"""The update of one mode's factor, the others being held. Each free mode has one such object.

Under least squares each row a of the factor minimises aᵀ G a − 2 bᵀ a, where G comes from the other
factors' Gram matrices and b from the MTTKRP. A `Block` holds them.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, cast

from torch import Tensor

from chitorch.data import Step
from chitorch.kernels import Backend, Block, backend_for
from chitorch.kernels.interface.entries import Entries, Rows, Terms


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
class NormalEquations(ModeUpdate):
    """An update under least squares, whose equations come from these planned products."""

    mttkrp: Step
    row_grams: Step | None

    def prepare(self) -> Block:
        self.block.rhs = self.mttkrp()
        if self.row_grams:
            self.block.row_grams = self.row_grams()
        return self.block


@dataclass
class LeastSquaresUpdate(NormalEquations):
    """Nonnegative or unconstrained least squares, by the fused kernel."""

    kernels: Backend
    keeps_gram = True

    def solve(self, momentum: Tensor, change: Tensor) -> None:
        self.kernels.update(self.block, momentum, change)
