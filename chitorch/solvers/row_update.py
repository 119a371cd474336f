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
from chitorch.problems.normal import plan_row_grams
from chitorch.solvers.mode_updates import (
    LeastSquaresUpdate,
    LossSums,
    ModeUpdate,
    NewtonUpdate,
    derivatives_of,
    remainders_of,
)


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
        row_grams = data.weights and plan_row_grams(data.weights, factors, [0])[0]
        return LeastSquaresUpdate(
            block, data.plan(factors, [0])[0], row_grams, backend(data.device)
        )


@dataclass
class RowUpdate(ModeUpdate):
    """The update of the first mode, in one pass over the blocks.

    Attributes:
        continues: an update of the matrix's columns comes next. The pass then makes its sums, and
            leaves the rows where the blocks are. Otherwise it brings them back to `block.factor`.
    """

    data: Data
    problem: RowProblem
    continues: bool = False
    _rows: RowFactor | None = None
    _sums: list[Tensor] = field(default_factory=list)
    keeps_gram = True

    def solve(self, momentum: Tensor, change: Tensor) -> None:
        self._move(momentum, change)

    def move_to(self, factor: Tensor, change: Tensor) -> None:
        self._move(change[:, None], change, factor)

    def _move(self, momentum: Tensor, change: Tensor, *goal: Tensor) -> None:
        block, task = self.block, partial(_moved, self.problem, self.continues)
        gain, gram, *self._sums = self.apply(task, block.grams, block.penalty, momentum, rows=goal)
        change += gain
        block.grams[:, 0] = gram
        if not self.continues:
            self.finish()

    def apply(self, task: RowTask, *shared: Tensor, rows: tuple[Tensor, ...] = ()) -> list[Tensor]:
        """Make a pass of `task(block, its rows, the other factors, *shared, *rows)`."""
        self._rows = self._rows or self.data.row_factor(self.block.factor)
        others = self.block.point[:, :, self.block.rows.stop :]
        return self._rows.apply(task, [others, *shared], *rows)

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
    """The `LossSums` of a matrix's columns, which the passes of its `RowUpdate` make."""

    rows: RowUpdate

    def derivatives(self) -> Tensor:
        return self.rows.column_sums(0)

    def remainders(self, steps: Tensor) -> Tensor:
        return self.rows.apply(partial(_column_remainders, self.terms), steps)[0]

    def norms(self) -> Tensor:
        return self.rows.block.grams[:, 0].diagonal(0, 1, 2)


def _moved(
    problem: RowProblem,
    with_sums: bool,
    data: Data,
    own: Tensor,
    others: Tensor,
    grams: Tensor,
    penalty: Tensor,
    momentum: Tensor,
    goal: Tensor | None = None,
) -> list[Tensor]:
    """Update a block's rows, or set them to `goal`. Return f's change, WᵀW and any sums."""
    update = problem.update(data, torch.cat([own, others], 2), grams, penalty)
    block, change = update.block, own.new_zeros(len(own), dtype=torch.float64)
    if goal is None:
        update.prepare()
        update.solve(momentum, change)
        update.update_gram()
    else:
        update.move_to(goal, change)
    own.copy_(block.factor)
    sums = _column_sums(problem.terms, data, own, others) if with_sums else []
    return [change, block.grams[:, 0], *sums]


def _column_sums(terms: Terms | None, data: Data, *factors: Tensor) -> list[Tensor]:
    """Return a block's share of the columns' derivatives, or of their MTTKRP and row Grams."""
    if terms:
        return [derivatives_of(terms, 1, data, factors)]
    steps = data.plan(factors, [1])
    steps += plan_row_grams(data.weights, factors, [1]) if data.weights else []
    return [step() for step in steps]


def _column_remainders(
    terms: Terms, data: Data, own: Tensor, others: Tensor, steps: Tensor
) -> list[Tensor]:
    return [remainders_of(terms, 1, data, [own, others], steps)]


def _factors(data: Data, point: Tensor) -> list[Tensor]:
    return list(point.split_with_sizes(data.shape, 2))
