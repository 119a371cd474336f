"""The update of the first mode's factor for data that comes in blocks of its rows.

Given the other factors, a block's rows depend on that block alone. In a matrix, the columns' update
then needs only sums over the blocks: XᵀW, or under another loss each column's derivatives. So one
pass updates each block's rows and adds its share of those sums, while the block is at hand.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from chitorch.data import Data
from chitorch.data.base import RowFactor, RowTask
from chitorch.kernels import Block, Method, backend
from chitorch.kernels.interface.entries import Terms
from chitorch.kernels.reference.nnls import times
from chitorch.problems.normal import plan_row_grams
from chitorch.solvers.mode_updates import (
    LeastSquaresUpdate,
    LossSums,
    ModeUpdate,
    NewtonUpdate,
    derivatives_of,
    remainders_of,
)

_GRADUAL, _ABRUPT = 0.2, 0.4  # the bounds on the two parts of a model's relative change
_NEGLIGIBLE = 0.2  # of an iteration's gain


class RowProblem(NamedTuple):
    """What a block's rows minimise, and how. `terms` is None for least squares."""

    terms: Terms | None
    nonnegative: bool
    method: Method
    passes: int
    held: int

    def update(self, data: Data, point: Tensor, grams: Tensor, penalty: Tensor) -> ModeUpdate:
        """Return the update of the first factor of a `point` of this block.

        A component that is zero in the other modes becomes zero here too, and restarts there.
        """
        factors, spare = _factors(data, point), torch.zeros_like(point[:1])
        arrays = point, slice(0, data.shape[0]), grams.clone(), 0, factors[0], penalty, spare
        block = Block(*arrays, self.nonnegative, self.method, self.passes, held=self.held)
        if self.terms:
            return NewtonUpdate(block, data.by_rows(0), self.terms)
        row_grams = plan_row_grams(data.weights, factors, [0])[0] if data.weights else None
        return LeastSquaresUpdate(
            block, data.plan(factors, [0])[0], row_grams, backend(data.device)
        )


@dataclass
class RowUpdate(ModeUpdate):
    """The update of the first mode, in one pass over the blocks.

    Attributes:
        continues: an update of the matrix's columns comes next. The pass then makes its sums, and
            leaves the rows where the blocks are. Otherwise it brings them back to `block.factor`.
        settled: the columns' last steps were short, so that their Hessians still hold. For sparse
            data the pass then renews only their gradients, which takes no transpose.
    """

    data: Data
    problem: RowProblem
    continues: bool = False
    settled: bool = False
    _rows: RowFactor | None = None
    _sums: list[Tensor] = field(default_factory=list)
    keeps_gram = True

    def solve(self, momentum: Tensor, change: Tensor) -> None:
        block, data = self.block, self.data
        sparse = data.implicit_zeros and data.device.type == "cpu" and not data.remote
        gradients_only = self.settled and self.continues and sparse
        task = partial(_update_rows, self.problem, self.continues, gradients_only)
        gain, gram, *sums = self.apply(task, block.grams, block.penalty, momentum)
        if gradients_only:
            self._sums[0][:, -1] = sums[0]
        else:
            self._sums = sums
        change += gain
        block.grams[:, 0] = gram
        if not self.continues:
            self.finish()

    def apply(self, task: RowTask, *shared: Tensor) -> list[Tensor]:
        """Make a pass of `task(block, its rows, the other factors, *shared)`."""
        self._rows = self._rows or self.data.row_factor(self.block.factor)
        others = self.block.point[:, :, self.block.rows.stop :]
        return self._rows.apply(task, [others, *shared])

    def finish(self) -> None:
        """Bring the rows back to `block.factor`, where others may change them."""
        if self._rows:
            self._rows.store()
        self._rows, self._sums = None, []

    def column_sums(self, place: int) -> Tensor:
        """Return one of `_column_sums`, by a pass of their own unless the last has made them."""
        self._sums = self._sums or self.apply(partial(_column_sums, self.problem.terms))
        return self._sums[place]


@dataclass
class ColumnSums(LossSums):
    """The `LossSums` of a matrix's columns, which the passes of its `RowUpdate` make.

    Attributes:
        least: the least positive entry of X if the loss is `self_concordant`, or else 0.
    """

    rows: RowUpdate
    least: float

    def derivatives(self) -> Tensor:
        return self.rows.column_sums(0)

    def remainders(self, steps: Tensor) -> Tensor:
        known = self._quadratic_remainders(steps) if self.least else None
        self.rows.settled = known is not None
        if known is not None:
            return known
        return self.rows.apply(partial(_column_remainders, self.terms), steps)[0]

    def _quadratic_remainders(self, steps: Tensor) -> Tensor | None:
        """Return the remainders from the Hessians, if the steps are short enough to need no pass.

        Let a step multiply an entry's model by 1 + u. The remainder is x·(u²/2 − u³/3 + …), so the
        quadratic term will do if every |u| is small. The components that change by a small share
        add no more than that share to u. The others add at most ‖step‖ / √least in the Hessian's
        norm, since its square is Σ x·u² (Nesterov and Nemirovskii 1994). A step without that proof
        is refused, unless such steps promise a good part of the gain.
        """
        hessian = self.derivatives()[:, :-1]

        def squared_norms(vectors: Tensor) -> Tensor:
            return torch.stack([(own * times(hessian, own)).sum(1) for own in vectors])

        squares = squared_norms(steps)
        abrupt = torch.where(steps.abs() > _GRADUAL * self.factors[1], steps, 0)
        unproven = ~(squared_norms(abrupt) <= _ABRUPT**2 * self.least)
        if not ((squares * unproven)[0].sum(1) <= _NEGLIGIBLE * squares[0].sum(1)).all():
            return None
        return (squares / 2).masked_fill_(unproven, torch.inf)

    def norms(self) -> Tensor:
        return self.rows.block.grams[:, 0].diagonal(0, 1, 2)


def _update_rows(
    problem: RowProblem,
    with_sums: bool,
    gradients_only: bool,
    data: Data,
    own: Tensor,
    others: Tensor,
    grams: Tensor,
    penalty: Tensor,
    momentum: Tensor,
) -> list[Tensor]:
    """Update a block's rows, and return the change of f, their Gram matrix and any sums."""
    update = problem.update(data, torch.cat([own, others], 2), grams, penalty)
    block, change = update.block, own.new_zeros(len(own), dtype=torch.float64)
    if gradients_only:
        block.slopes = own.new_empty(len(own), int(data.by_rows(0).starts[-1]))
    update.prepare()
    update.solve(momentum, change)
    update.update_gram()
    own.copy_(block.factor)
    if block.slopes is not None:
        return [change, block.grams[:, 0], _column_gradients(data, block.slopes, own, others)]
    sums = _column_sums(problem.terms, data, own, others) if with_sums else []
    return [change, block.grams[:, 0], *sums]


def _column_sums(terms: Terms | None, data: Data, *factors: Tensor) -> list[Tensor]:
    """Return a block's share of the columns' derivatives, or of their MTTKRP and row Grams."""
    if terms:
        return [derivatives_of(terms, 1, data, factors)]
    steps = data.plan(factors, [1])
    steps += plan_row_grams(data.weights, factors, [1]) if data.weights else []
    return [step() for step in steps]


def _column_gradients(data: Data, slopes: Tensor, own: Tensor, others: Tensor) -> Tensor:
    """Return a sparse block's share of the columns' gradients. Its zeros have the slope 1."""
    runs = zip(slopes, own[:, None], others[:, None], strict=True)
    products = [data.with_values(values).plan(factors, [1])[0]() for values, *factors in runs]
    return torch.cat(products) + own.sum(2, True)


def _column_remainders(
    terms: Terms, data: Data, own: Tensor, others: Tensor, steps: Tensor
) -> list[Tensor]:
    return [remainders_of(terms, 1, data, [own, others], steps)]


def _factors(data: Data, point: Tensor) -> list[Tensor]:
    return list(point.split_with_sizes(data.shape, 2))
