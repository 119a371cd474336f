"""The least-squares problem of one factor (`Block`), and the kernels that a `Backend` offers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any, Protocol

import torch
from torch import Tensor

from chitorch.kernels.interface.coupling import Coupling, Snapshot
from chitorch.kernels.interface.csr import CSR
from chitorch.kernels.interface.entries import Entries, Terms
from chitorch.kernels.interface.scales import ColumnScales

GREEDY_FRACTION = 1e-3
"""Greedy descent leaves a row once its best gain is this fraction of the largest first gain."""

GREEDY_STEPS = 8
"""Greedy descent takes at most this many steps per component, so that it has a fixed cost."""


class Method(IntEnum):
    """How a block's least-squares problem is solved."""

    CYCLIC = 0
    """Passes of coordinate descent over the components (HALS; Cichocki and Phan 2009)."""
    GREEDY = 1
    """Per row, always the coordinate that gains most (Hsieh and Dhillon 2011)."""
    EXACT = 2
    """A Cholesky solve, for a factor without constraint or l1 penalty."""
    ACTIVE = 3
    """Passes of coordinate descent, and between them exact steps in the components that are not
    zero. Where components are much alike, one such step does the work of dozens of passes."""


@dataclass(slots=True)
class Block:
    """The problem of one factor A, the others being fixed, in every run of a batch.

    Each row a of A has its own small problem: minimise aᵀ G a − 2 bᵀ a + l1ᵀ|a| + l2ᵀ a².
    G is the elementwise product of the other modes' `grams`, or the row's own in `row_grams`.

    Attributes:
        point: `[runs, rank, total]`, the transposed factors side by side.
        rows: the part of `total` that is A.
        grams: `[runs, modes, rank, rank]`, the Gram matrix of every factor.
        mode: which of the modes A is.
        rhs: `[runs, rank, n]`, the vectors b.
        penalty: `[runs, 2, rank]`, l1 and l2.
        spare: `[1 or runs, rank, total]`. A component that is zero in another mode has no effect
            here, so it takes these values, from which the other mode can bring it back.
        row_grams: `[runs, rank, rank, n]`, for weighted data.
        held: how many of the first components are given, and stay as they are.
        slopes: `[runs, entries]`. If it is given, `newton_update` of sparse entries on the CPU
            fills it with the loss's slope at each after the update, less that of a zero.
        cache: for what a backend can reuse between calls, while `point` and `grams` stay the same.
    """

    point: Tensor
    rows: slice
    grams: Tensor
    mode: int
    rhs: Tensor
    penalty: Tensor
    spare: Tensor
    nonnegative: bool
    method: Method
    passes: int
    row_grams: Tensor | None = None
    held: int = 0
    slopes: Tensor | None = None
    cache: Any = None

    @property
    def factor(self) -> Tensor:
        """A, as a `[runs, rank, n]` view of `point`."""
        return self.point[:, :, self.rows]


Call = Callable[[], object]
"""A kernel or a torch call with its inputs and outputs bound, to be repeated in every iteration."""


class Backend(Protocol):
    """A module of kernels. All work in place, and none waits for the host."""

    @property
    def NAME(self) -> str: ...

    def update(self, block: Block, momentum: Tensor, change: Tensor) -> None:
        """Solve the block, and extrapolate by β = `momentum[:, 0]` times the step.

        A row that the longer step would make worse restarts from the plain solution, so the
        objective never rises. The factor and its Gram matrix are overwritten, and the objective's
        change is added to `change` (`[runs]`, float64). It is computed as ⟨a′ − a, G(a′ + a) − 2b⟩,
        whose error shrinks with the step, where a difference of two values of f would cancel.
        """

    def newton_update(
        self, block: Block, entries: Entries, loss: Terms, momentum: Tensor, change: Tensor
    ) -> None:
        """Do as `update` for any loss, with each row's G and b from Newton's method.

        The step is shortened if need be, so the objective never rises. The block's `rhs` and
        `grams` are left alone.
        """

    def total(self, entries: Entries, loss: Terms, point: Tensor) -> Tensor:
        """Return the loss of each run, in float64."""

    def derivatives(self, loss: Terms, entries: Entries, point: Tensor) -> Tensor:
        """Return each row's Hessian and then its gradient, as `[runs, rank + 1, rank, n]`."""

    def remainders(self, loss: Terms, entries: Entries, point: Tensor, steps: Tensor) -> Tensor:
        """Return the change of each row's loss beyond first order, for several steps.

        `steps` are `[trials, runs, rank, n]`, and the result is `[trials, runs, n]`.
        """

    def adapt(self, momentum: Tensor, change: Tensor) -> None:
        """Apply `momentum.next_momentum` to every run, after an iteration."""

    def measure_columns(self, columns: ColumnScales, modes: range) -> None:
        """Fill `columns.sizes` for these modes."""

    def majorize_penalty(self, columns: ColumnScales, mode: int) -> None:
        """Set `columns.surrogate[mode]`: the l1 and l2 of this mode at the best scales.

        They give a bound on the penalty that is tight here, so the update cannot raise f.
        """

    def rebalance(self, columns: ColumnScales, change: Tensor) -> None:
        """Move to the best scales, and replace the surrogate penalty in `change` by the true one.

        Restarting a zero component can raise f. Such a run goes back to its old point.
        """

    def couple(self, coupling: Coupling, old: Snapshot, new: Snapshot, change: Tensor) -> None:
        """Add the symmetric f(new) − f(old) to `change`, and update the coupling's β.

        That is ⟨H′ − H, (G′ + G)(H′ + H) − 2(P′ + P)⟩, with any symmetric weights too.
        """

    def sparse_mttkrp(
        self, indices: Tensor, values: Tensor, factors: Sequence[Tensor], mode: int, out: Tensor
    ) -> None:
        """Fill `out` (`[width, n]`) with the MTTKRP of a sparse tensor.

        `indices` are `[modes, nnz]`, and each factor is `[width, n_mode]`.
        """

    def plan_sparse_product(
        self, matrix: CSR, factors: Sequence[Tensor], mode: int, out: Tensor, scale: float
    ) -> Call:
        """Return a call that fills `out` with the MTTKRP of scale·matrix, as `sparse_mttkrp` does.

        The call reads the factors as they are then.
        """

    def transpose(self, matrix: CSR, n: int, scale: float, dtype: torch.dtype) -> CSR:
        """Return the transpose of scale·matrix, which has n columns, with values in `dtype`.

        Its rows are sorted, its `starts` are int64, and its other arrays end in `PADDING` zeros.
        """

    def plan_product(self, left: Tensor, right: Tensor, out: Tensor, scale: float) -> Call:
        """Return a call that writes scale·left·right to `out`, which is contiguous.

        The three are matrices, or batches of them with a scale of 1. The rows of `left` are
        contiguous, and the rows or the columns of `right`, which may be a matrix of another dtype.
        """


@cache
def negligible(dtype: torch.dtype) -> float:
    """Return the diagonal entry of G at or below which a component counts as zero ("dead")."""
    return float(torch.finfo(dtype).tiny ** 0.75)


@cache
def proximal_ridge(dtype: torch.dtype) -> float:
    """Return the relative ridge that keeps an exact step solvable when G is singular.

    It penalises the step and not the factor, so it does not move the minimum.
    """
    return float(torch.finfo(dtype).eps ** (2 / 3))
