"""One alternating iteration of a batch: the updates of all free modes, one after another."""

import math
from collections.abc import Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

from chitorch.data.anchored import Anchored
from chitorch.kernels import Block, Method, backend
from chitorch.kernels.interface.scales import ColumnScales
from chitorch.losses import Entrywise
from chitorch.problems import CP
from chitorch.problems.normal import plan_row_grams
from chitorch.solvers.base import State
from chitorch.solvers.constrained import ProjectedNewtonUpdate, ProjectedUpdate
from chitorch.solvers.mode_updates import (
    LeastSquaresUpdate,
    LossSums,
    ModeUpdate,
    NewtonUpdate,
    SummedNewtonUpdate,
)
from chitorch.solvers.row_update import ColumnSums, RowProblem, RowUpdate

_PASS_SHARE = 0.4
"""A mode's inner passes may cost this fraction of an iteration's matrix products."""

_FEWEST_PASSES, _MOST_PASSES = 2, 12
_ACTIVE_PASSES = 2
_CALL_COST = 4000  # of starting the products at all, in entries of X


class Updates:
    """The updates of a batch, which work in place on copies of its state's tensors.

    Attributes:
        state: those copies, by their names.
        penalty: `[runs, 2, rank]`, the l1 and l2 of every block that is given none of its own.
        modes: the update of each free mode, in the order in which they are applied.
    """

    def __init__(
        self, problem: CP, state: State, greedy: bool, products: Anchored | None = None
    ) -> None:
        """`products` plans the MTTKRPs in the place of the problem's data."""
        self.state = {name: state[name].clone() for name in ("point", "grams", "momentum")}
        self.point, self.grams, self.momentum = point, grams, _ = self.state.values()
        self.kernels, self.factors = backend(point.device), problem.model.factors(point)
        self.penalty = point.new_zeros(len(point), 2, problem.model.rank)
        self._problem, self._greedy = problem, greedy
        active = not greedy and _affords_exact_steps(problem)
        blocks = [
            Block(
                point=point,
                rows=problem.model.rows[mode],
                grams=grams,
                mode=mode,
                rhs=self.factors[mode],  # a placeholder of the right shape, until `prepare`
                penalty=self.penalty,
                spare=problem.spare,
                nonnegative=problem.model.constraints[mode].nonnegative,
                method=Method.GREEDY if greedy else method_of(problem, mode, active),
                passes=_ACTIVE_PASSES if active else _inner_passes(problem, mode),
                held=problem.model.held[mode],
            )
            for mode in problem.model.free
        ]
        self._rows: RowUpdate | None = None
        self.modes = self._updates_of(blocks, products)

    def _updates_of(self, blocks: list[Block], products: Anchored | None) -> list[ModeUpdate]:
        data, model, loss = self._problem.data, self._problem.model, self._problem.loss
        terms = loss.terms if isinstance(loss, Entrywise) else None
        by_mode: dict[int, ModeUpdate] = {}
        plain = {block.mode: block for block in blocks if block.mode not in model.projected}
        if data.streamed and data.has_whole_rows and (first := plain.get(0)):
            settings = terms, first.nonnegative, first.method, first.passes, first.held
            by_mode[0] = rows = RowUpdate(first, data, RowProblem(*settings))
            if len(data.shape) == 2 and 1 in plain:
                by_mode[1], self._rows = self._column_update(plain[1], rows), rows
        if rest := [block for block in blocks if block.mode not in by_mode]:
            others = (
                self._newton(rest, loss)
                if isinstance(loss, Entrywise)
                else self._squared(rest, products)
            )
            by_mode |= {update.block.mode: update for update in others}
        return [by_mode[block.mode] for block in blocks]

    def _column_update(self, block: Block, rows: RowUpdate) -> ModeUpdate:
        """Return the update of a matrix's columns, from the sums that the rows' passes make."""
        if terms := rows.problem.terms:
            data, loss = rows.data, self._problem.loss
            provable = loss.self_concordant and not (data.varies or data.weights)
            least = data.least_positive if provable else 0
            return SummedNewtonUpdate(block, ColumnSums(data, terms, self.factors, 1, rows, least))
        row_grams = partial(rows.column_sums, 1) if rows.data.weights else None
        return LeastSquaresUpdate(block, partial(rows.column_sums, 0), row_grams, self.kernels)

    def _newton(self, blocks: list[Block], loss: Entrywise) -> Iterator[ModeUpdate]:
        problem, data = self._problem, self._problem.data
        for block in blocks:
            sums = LossSums(data, loss.terms, self.factors, block.mode)
            if block.mode in problem.model.projected:
                yield ProjectedNewtonUpdate(block, problem, sums, loss)
            elif data.streamed:
                yield SummedNewtonUpdate(block, sums)
            else:
                yield NewtonUpdate(block, data.by_rows(block.mode), loss.terms)

    def _squared(self, blocks: list[Block], products: Anchored | None) -> Iterator[ModeUpdate]:
        problem, modes = self._problem, [block.mode for block in blocks]
        mttkrps, weights = (
            (products or problem.data).plan(self.factors, modes),
            problem.data.weights,
        )
        grams = plan_row_grams(weights, self.factors, modes) if weights else [None] * len(modes)
        for block, mttkrp, row_grams in zip(blocks, mttkrps, grams, strict=True):
            if block.mode in problem.model.projected:
                yield ProjectedUpdate(block, problem, mttkrp, row_grams)
            else:
                yield LeastSquaresUpdate(block, mttkrp, row_grams, self.kernels)

    def iterate(self, changes: Iterable[Tensor], count: int) -> None:
        """Do `count` iterations, and add f's changes in each to one of the `[runs]` tensors."""
        needs_grams = not self._problem.loss.entrywise
        try:
            for done, change in enumerate(changes, 1):
                if self._rows:
                    self._rows.continues = done < count
                self.update_all(change, needs_grams)
        finally:
            if self._rows:
                self._rows.finish()
        for update in () if needs_grams else self.modes:
            update.update_gram()

    def update_all(self, change: Tensor, with_grams: bool = True) -> None:
        """Do one iteration, and add each run's change of f to `change`."""
        for update in self.modes:
            update.prepare()
            update.solve(self.momentum, change)
            if with_grams:
                update.update_gram()
        self.adapt(change)

    def update_all_penalised(self, columns: ColumnScales, change: Tensor) -> None:
        """Do one iteration under a penalty, which ends with the columns at their best scales."""
        every_mode = range(len(self.factors))
        self._measure(columns, every_mode)
        columns.save()
        for update in self.modes:
            block = update.prepare()
            self.kernels.majorize_penalty(columns, block.mode)
            block.penalty = columns.surrogate[block.mode]
            update.solve(self.momentum, change)
            update.update_gram()
            self._measure(columns, every_mode[block.mode : block.mode + 1])
        self.kernels.rebalance(columns, change)
        self.adapt(change)

    def _measure(self, columns: ColumnScales, modes: range) -> None:
        """Fill `columns.sizes` for these modes, with their roughness if it is penalised."""
        self.kernels.measure_columns(columns, modes)
        if penalty := self._problem.penalty:
            for mode in penalty.smooth.keys() & modes:
                columns.sizes[mode] = penalty.sizes(mode, self.factors[mode])

    def adapt(self, change: Tensor) -> None:
        """Set the extrapolation for the next iteration. The paper's greedy descent has none."""
        if len(self.modes) > 1 and not self._greedy:
            self.kernels.adapt(self.momentum, change)

    def with_rare_restarts(self, age: Tensor, changes: Tensor) -> Iterator[Tensor]:
        """Yield each row of `changes`, and let zero components restart at iterations 1, 2, 4, …

        Under a penalty a restart can raise f, and the iteration is then undone. If every iteration
        tried one, the run would never advance.
        """
        ages = age + torch.arange(len(changes), device=age.device)[:, None]
        allowed = self.point.new_empty(self.point.shape)
        for update in self.modes:
            update.block.spare = allowed
        for change, due in zip(changes, ((ages & (ages - 1)) == 0)[:, :, None, None], strict=True):
            torch.mul(self._problem.spare, due, out=allowed)
            yield change


def method_of(problem: CP, mode: int, active: bool) -> Method:
    """Return how a mode's least-squares problem is solved. `active` allows exact steps."""
    has_l1 = problem.penalty is not None and problem.penalty.l1[mode] > 0
    if mode in problem.model.signed and not has_l1:
        return Method.EXACT
    return Method.ACTIVE if active else Method.CYCLIC


def _affords_exact_steps(problem: CP) -> bool:
    """Return whether the modes are solved with exact steps between passes of coordinate descent.

    That is done in both modes or in none, since one that is solved far better than the other holds
    it back. With three free modes G is better conditioned, and exact steps find poorer minima.
    """
    free, cost = problem.model.free, 3 + problem.model.rank / 2  # in passes
    able = problem.device.type == "cpu" and len(free) <= 2 and not problem.loss.entrywise
    able &= not problem.model.projected
    return able and all(_affordable_passes(problem, mode) >= cost for mode in free)


def _inner_passes(problem: CP, mode: int) -> int:
    """Return how many passes of coordinate descent an update of this mode makes.

    There are many where they are cheap, because with correlated components each still gains much
    (Gillis and Glineur 2012).
    """
    return int(min(max(_affordable_passes(problem, mode), _FEWEST_PASSES), _MOST_PASSES))


def _affordable_passes(problem: CP, mode: int) -> float:
    """Return how many passes over this mode cost its share of an iteration."""
    if len(problem.model.free) == 1:
        return math.inf
    rank, data = problem.model.rank, problem.data
    cost = data.cost * (1 if data.weights is None else rank / 2 + 1)
    return _PASS_SHARE * 2 * (cost + _CALL_COST) / (data.shape[mode] * rank)


def empty_changes(iterations: int, point: Tensor) -> Tensor:
    """Return `[iterations, runs]` zeros, to which a segment adds its changes of f."""
    return point.new_zeros(iterations, len(point), dtype=torch.float64)
