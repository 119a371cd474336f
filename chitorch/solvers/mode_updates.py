"""The update of one mode's factor, the others being held. Each free mode has one such object.

Under least squares each row a of the factor minimises aᵀ G a − 2 bᵀ a, where G comes from the other
factors' Gram matrices and b from the MTTKRP. A `Block` holds them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from chitorch import kernels
from chitorch.data import Data, Step
from chitorch.kernels import Backend, Block, Method
from chitorch.kernels.interface.entries import ROUNDS, Entries, Terms
from chitorch.kernels.interface.momentum import initial_momentum
from chitorch.kernels.reference.newton import newton_point, newton_step
from chitorch.kernels.reference.nnls import times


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

    entries: Entries
    terms: Terms

    def solve(self, momentum: Tensor, change: Tensor) -> None:
        kernels.backend(momentum.device).newton_update(
            self.block, self.entries, self.terms, momentum, change
        )


@dataclass
class LossSums:
    """The sums over the entries of each row of `mode` that a Newton step needs, at `factors`."""

    data: Data
    terms: Terms
    factors: Sequence[Tensor]
    mode: int

    def derivatives(self) -> Tensor:
        """See `Backend.derivatives`."""
        task = partial(derivatives_of, self.terms, self.mode)
        return self.data.sum_blocks(task, self.factors, self.mode)

    def remainders(self, steps: Tensor) -> Tensor:
        """See `Backend.remainders`."""
        task = partial(remainders_of, self.terms, self.mode)
        return self.data.sum_blocks(task, self.factors, self.mode, steps)

    def norms(self) -> Tensor:
        """Return each component's squared norm in the other modes, `[runs, rank]`."""
        others = (factor for mode, factor in enumerate(self.factors) if mode != self.mode)
        return torch.stack([factor.square().sum(2) for factor in others]).prod(0)


def derivatives_of(terms: Terms, mode: int, block: Data, factors: Sequence[Tensor]) -> Tensor:
    return kernels.backend(block.device).derivatives(
        terms, block.by_rows(mode), torch.cat([*factors], 2)
    )


def remainders_of(
    terms: Terms, mode: int, block: Data, factors: Sequence[Tensor], steps: Tensor
) -> Tensor:
    point = torch.cat([*factors], 2)
    return kernels.backend(block.device).remainders(terms, block.by_rows(mode), point, steps)


@dataclass
class SummedNewtonUpdate(ModeUpdate):
    """The same step for a mode whose rows have their entries in several blocks.

    It takes one pass for the derivatives, and one to judge the steps.
    """

    sums: LossSums

    def solve(self, momentum: Tensor, change: Tensor) -> None:
        block, sums, system = self.block, self.sums, self.sums.derivatives()
        solved = self._compiled_point(system) if system.is_cpu else newton_point(block, system)
        newton_step(block, system, solved, sums.remainders, sums.norms(), momentum, change)

    def _compiled_point(self, system: Tensor) -> Tensor:
        """Return the `newton_point` by the least-squares kernel, which needs far less memory."""
        block, point, hessians = self.block, self.block.factor.clone(), system[:, :-1]
        quadratic = replace(
            block,
            point=point,
            rows=slice(None),
            grams=torch.ones_like(block.grams),
            rhs=(times(hessians, point) - system[:, -1]).contiguous(),
            penalty=2 * block.penalty,
            spare=point,
            method=Method.ACTIVE,
            passes=ROUNDS + 1,
            row_grams=hessians,
        )
        still = initial_momentum(len(point), point.device)
        kernels.backend(point.device).update(quadratic, still, still[:, 0].clone())
        return point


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
