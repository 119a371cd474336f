"""The alternating updates of a batch: the blocks, and the products that feed them."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from chitorch.data.base import Step, split_of
from chitorch.kernels import Block, Method, backend, backend_for
from chitorch.kernels.interface.block import Segment
from chitorch.kernels.interface.scales import ColumnScales
from chitorch.losses import Entrywise
from chitorch.problems import CP
from chitorch.problems.normal import plan_row_grams
from chitorch.solvers.base import State

_PASS_SHARE = 0.4
"""A mode's inner passes may cost this fraction of an iteration's matrix products."""

_FEWEST_PASSES, _MOST_PASSES = 2, 12
_ACTIVE_PASSES = 2
_CALL_COST = 4000  # of starting the products at all, in entries of X
_OWN = ("point", "grams", "momentum")


class Updates:
    """Works in place on its own `point`, `grams` and `momentum`, which are copies of the state's.

    On small problems, planning the products costs as much as several iterations. So a solver keeps
    its updates, and loads the next state into them, for as long as the batch has the same size.
    """

    def __init__(self, problem: CP, state: State, greedy: bool) -> None:
        self.point, self.grams, self.momentum = point, grams, _ = [state[k].clone() for k in _OWN]
        self.kernels, self.factors = backend(point.device), problem.model.factors(point)
        self._data, self._modes, self._greedy = problem.data, problem.model.free, greedy
        self.penalty = point.new_zeros(len(point), 2, problem.model.rank)
        active = not greedy and _affords_exact_steps(problem)
        self.blocks = [
            Block(
                point=point,
                rows=problem.model.rows[mode],
                grams=grams,
                mode=mode,
                rhs=self.factors[mode],  # stands in until `prepare`
                penalty=self.penalty,
                spare=problem.spare,
                nonnegative=problem.model.nonnegative[mode],
                method=Method.GREEDY if greedy else _method(problem, mode, active),
                passes=_ACTIVE_PASSES if active else _inner_passes(problem, mode),
                held=problem.model.held[mode],
            )
            for mode in problem.model.free
        ]

    @cached_property
    def _mttkrps(self) -> list[Step]:
        return self._data.plan(self.factors, self._modes)

    @cached_property
    def _row_grams(self) -> list[Step] | None:
        weights = self._data.weights
        return plan_row_grams(weights, self.factors, self._modes) if weights else None

    @cached_property
    def _segment(self) -> Segment | None:
        """A compiled loop, where calls would cost more than the arithmetic."""
        data, (runs, rank, _) = self._data, self.point.shape
        split, weighted = split_of(data.shape), data.weights is not None
        able = data.dtype == torch.float64 and not self._greedy
        worth = able and self.kernels.segment_pays(data.shape, split, runs, rank, weighted)
        if not worth or (matrix := data.unfolded()) is None:
            return None
        weights = data.weights.unfolded() if data.weights else None
        return self.kernels.segment(self.blocks, self.momentum, data.shape, split, matrix, weights)

    def load(self, state: State) -> None:
        for name in _OWN:
            getattr(self, name).copy_(state[name])

    def unload(self) -> State:
        return {name: getattr(self, name).clone() for name in _OWN}

    def prepare(self, place: int) -> Block:
        """The block at this place in the order, with its normal equations."""
        block = self.blocks[place]
        block.rhs = self._mttkrps[place]()
        if self._row_grams:
            block.row_grams = self._row_grams[place]()
        return block

    def update(self, block: Block, change: Tensor) -> None:
        self.kernels.update(block, self.momentum, change)

    def update_all(self, change: Tensor) -> None:
        for place in range(len(self.blocks)):
            self.update(self.prepare(place), change)

    def iterate(self, changes: Tensor) -> None:
        """One plain iteration for each row of `changes`."""
        if self._segment:
            self._segment(changes)
            return
        for change in changes:
            self.update_all(change)
            self.adapt(change)

    def adapt(self, change: Tensor) -> None:
        """Set the extrapolation for the next iteration. The paper's greedy descent has none."""
        if len(self.blocks) > 1 and not self._greedy:
            self.kernels.adapt(self.momentum, change)

    def rationed(self, spare: Tensor, age: Tensor, changes: Tensor) -> Iterator[Tensor]:
        """Each row of `changes`. A revival can raise f, so only ages that are powers of two try."""
        ages = age + torch.arange(len(changes), device=age.device)[:, None]
        for change, due in zip(changes, ((ages & (ages - 1)) == 0)[:, :, None, None], strict=True):
            allowed = spare * due
            for block in self.blocks:
                block.spare = allowed
            yield change

    def iterate_penalised(self, ledger: ColumnScales, change: Tensor) -> None:
        """An iteration that ends at the best scales, and is undone if a revival has raised f."""
        modes = range(len(self.factors))
        self.kernels.measure_columns(ledger, modes)
        ledger.save()
        for place, mode in enumerate(self._modes):
            block = self.prepare(place)
            self.kernels.majorize_penalty(ledger, mode)
            block.penalty = ledger.surrogate[mode]
            self.update(block, change)
            self.kernels.measure_columns(ledger, modes[mode : mode + 1])
        self.kernels.rebalance(ledger, change)
        self.adapt(change)


class NewtonUpdates(Updates):
    """For a loss whose kernel forms each row's equations itself, and needs no Gram matrix."""

    def __init__(self, problem: CP, state: State, greedy: bool) -> None:
        super().__init__(problem, state, greedy)
        assert isinstance(problem.loss, Entrywise)
        self._terms, self._model = problem.loss.terms, problem.model
        self._rows = {mode: problem.data.by_rows(mode) for mode in self._modes}
        self._newton = backend_for(self._rows[self._modes[0]], self.point.device).newton_update

    def prepare(self, place: int) -> Block:
        return self.blocks[place]

    def update(self, block: Block, change: Tensor) -> None:
        self._newton(block, self._rows[block.mode], self._terms, self.momentum, change)
        self.grams[:, block.mode] = block.factor @ block.factor.mT

    def iterate(self, changes: Tensor) -> None:
        for change in changes:
            for block in self.blocks:
                self._newton(block, self._rows[block.mode], self._terms, self.momentum, change)
            self.adapt(change)
        self.grams.copy_(self._model.grams(self.point))


def _method(problem: CP, mode: int, active: bool) -> Method:
    sparse = problem.penalty is not None and problem.penalty.l1[mode] > 0
    if problem.model.nonnegative[mode] or sparse:
        return Method.ACTIVE if active else Method.CYCLIC
    return Method.EXACT


def _affords_exact_steps(problem: CP) -> bool:
    """In both modes or in none: one that is solved far better than the other holds it back.

    With three free modes G is better conditioned, and exact steps only find poorer minima.
    """
    free, cost = problem.model.free, 3 + problem.model.rank / 2  # in passes
    able = problem.device.type == "cpu" and len(free) <= 2 and not problem.entrywise
    return able and all(_budget(problem, mode) >= cost for mode in free)


def _inner_passes(problem: CP, mode: int) -> int:
    """Many where they are cheap: with correlated components, each one still gains much."""
    return int(min(max(_budget(problem, mode), _FEWEST_PASSES), _MOST_PASSES))


def _budget(problem: CP, mode: int) -> float:
    """How many passes over this mode cost its share of an iteration."""
    if len(problem.model.free) == 1:
        return math.inf
    rank, data = problem.model.rank, problem.data
    cost = data.cost * (1 if data.weights is None else rank / 2 + 1)
    return _PASS_SHARE * 2 * (cost + _CALL_COST) / (data.shape[mode] * rank)


def empty_changes(iterations: int, point: Tensor) -> Tensor:
    return point.new_zeros(iterations, len(point), dtype=torch.float64)
