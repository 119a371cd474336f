"""The choice of moves: which further runs join a search, and from which minima they start.

The moves form *chains*, as in iterated local search. A chain has a best run, its *incumbent*, and
tries local moves on it. Its runs compete only with each other. When it has gone without a gain for
as long as a new chain would take to grow, a new one begins: from random starts, or rank by rank.

Each choice between moves is made by Thompson sampling (Thompson 1933) of their gains per iteration.
"""

import math
import time
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from chitorch.engine.search import Search
from chitorch.engine.stages.growth import LENGTH
from chitorch.engine.starts import Derived, Start
from chitorch.moves import LOCAL_MOVES, grow
from chitorch.result import Status
from chitorch.scheduling import RunTable
from chitorch.scheduling.table import OPEN

_FEWEST_OPEN, _MOST_OPEN = 8, 64  # within this range, as many runs are open as there were starts
_CANDIDATES = 8  # short runs at each rank of a growing model
_POOL = 12  # the best runs, whose factors are kept
_GAIN = 1e-5  # of f: less is the same minimum again
_CATCHING_UP = 0.3  # of its distance from the best run, for a chain that is behind
_PRIOR = 300  # iterations in which a move is expected to gain once, before it has been tried
_RESERVE, _MOST_RESERVE = 0.1, 300  # of the budget, and in iterations, for finishing the best run
_RESERVE_IN_RACE = 0.6  # of the time, since that run must then still get all the rows


@dataclass
class Chains:
    """A `RunSource` of moves. All its fields are JSON's types, and a checkpoint stores them.

    Attributes:
        moves: for each run after the initial starts, the name of the move that made it.
        parents: for each of those, the run that it came from, or None.
        wins: how often each local move has given a new incumbent.
        size: the number of components that a growing model has reached, or None.
        beginning: the chain's first runs are under way, and nothing joins until they have ended.
        incumbent, value: the chain's best run, and its f at the latest gain.
        gained_at: the iterations of all runs together at that gain.
        begun_by: the move that began each chain. The first is the initial starts'.
        ends: f at the end of each earlier chain.
    """

    moves: list[str] = field(default_factory=list)
    parents: list[int | None] = field(default_factory=list)
    wins: dict[str, int] = field(default_factory=dict)
    size: int | None = None
    beginning: bool = True
    incumbent: int = 0
    value: float | None = None
    gained_at: int = 0
    begun_by: list[str] = field(default_factory=lambda: ["restart"])
    ends: list[float] = field(default_factory=list)

    def __call__(self, search: Search, began: float) -> list[Start]:
        """Return the starts of the runs that should join now."""
        scheduler, plan, executor = search
        table, options = scheduler.table, plan.options
        left = options.n_moves - len(self.moves)
        if left <= 0 or not np.isfinite(table.best.min()):
            return []
        if self.beginning and not scheduler.finished:
            return []
        if _must_finish(search, began):
            table.end(table.open[table.open != table.leader], Status.STOPPED)
            return []
        width = min(max(options.n_init, _FEWEST_OPEN), _MOST_OPEN)
        if len(table.open) > width // 2:  # runs join in groups, since each call has its overhead
            return []
        generator = np.random.default_rng([len(table.age), 4, executor.job.seed])
        if self.size is not None:
            starts = self._grow(search, min(left, _CANDIDATES))
        elif not self._stalled(search):
            starts = self._local_moves(search, min(left, width - len(table.open)), generator)
        else:
            starts = self._new_chain(search, left, width, generator) if scheduler.finished else []
        if starts:
            self._release(search, starts)
        return starts

    def _stalled(self, search: Search) -> bool:
        """Note any gain of the chain, and return whether it has gone too long without one."""
        table, best = search.scheduler.table, _best_of_chain(search.scheduler.table)
        spent, self.beginning = int(table.age.sum()), False
        if self.value is None or table.best[best] < _to_beat(self.value, table.best.min()):
            if self.value is not None and best != self.incumbent:
                name = self.moves[best - len(table.age)]
                self.wins[name] = self.wins.get(name, 0) + 1
            self.incumbent, self.value, self.gained_at = best, float(table.best[best]), spent
        return spent - self.gained_at > search.plan.problem.shape[0] * _CANDIDATES * LENGTH

    def _local_moves(
        self, search: Search, count: int, generator: np.random.Generator
    ) -> list[Start]:
        """Return moves from the incumbent, and restarts, each as often as it has paid."""
        table, best = search.scheduler.table, _best_of_chain(search.scheduler.table)
        names = ["restart", *(LOCAL_MOVES if _unknown_components(search) else ())]
        ages, made_by = table.age[len(table.age) - len(self.moves) :], np.array(self.moves, str)
        costs = [_PRIOR + ages[made_by == name].sum() for name in names]
        wins = [1 + self.wins.get(name, 0) for name in names]
        others = np.flatnonzero(~table.released & (table.status != OPEN) & np.isfinite(table.best))
        others = np.setdiff1d(others, best) if len(others) > 1 else np.array([best])
        starts: list[Start] = []
        for choice in (generator.gamma(wins, size=(count, len(wins))) / costs).argmax(1):
            if (name := names[choice]) == "restart":
                starts += self._record(name, None, 1)
            else:
                make, mates = LOCAL_MOVES[name]
                parents = best, *generator.choice(others, mates).tolist()
                starts += self._record(name, Derived(parents, make), 1)
        return starts

    def _new_chain(
        self, search: Search, left: int, width: int, generator: np.random.Generator
    ) -> list[Start]:
        """End the chain, and return the first runs of the next.

        A way to begin counts as having paid whenever its chain ended in the better half.
        """
        table, unknown = search.scheduler.table, _unknown_components(search)
        self.ends.append(float(table.best[_best_of_chain(table)]))
        good = np.array(self.ends) <= np.median(self.ends)
        grown, restarted = (good[np.array(self.begun_by) == way] for way in ("grow", "restart"))
        odds = [generator.beta(1 + own.sum(), 1 + (~own).sum()) for own in (grown, restarted)]
        self.value = None
        if 1 < unknown <= left / _CANDIDATES and (not len(grown) or odds[0] > odds[1]):
            self.begun_by.append("grow")
            self.size = search.plan.problem.shape[0] - unknown
            return self._grow(search, 1)  # all runs find the same first component
        self.begun_by.append("restart")
        table.first, self.beginning = len(table.age), True
        return self._record("restart", None, min(left, width))

    def _grow(self, search: Search, count: int) -> list[Start]:
        """Return short runs that each add a component to the best run of the previous rank."""
        table, size = search.scheduler.table, (self.size or 0) + 1
        whole = size == search.plan.problem.shape[0]
        start = Derived((_best_of_chain(table),), partial(grow, size), partial=not whole)
        table.first, self.beginning, self.size = len(table.age), True, None if whole else size
        starts = self._record("grow", start, count)
        if size == search.plan.problem.shape[0] - _unknown_components(search) + 1:
            self.parents[-count:] = [None] * count  # it takes only the known components from there
        return starts

    def _record(self, move: str, start: Derived | None, count: int) -> list[Start]:
        self.moves += [move] * count
        self.parents += [start.parents[0] if start else None] * count
        return [start] * count

    def _release(self, search: Search, joining: list[Start]) -> None:
        """Free the factors of the ended moves that are neither among the best nor still needed."""
        table = search.scheduler.table
        values = np.where(table.released | table.has(Status.DUPLICATE), math.inf, table.best)
        spare = ~table.released & (table.status != OPEN)
        spare[: search.plan.options.n_init] = spare[np.argsort(values)[:_POOL]] = False
        needed = [run for start in joining if isinstance(start, Derived) for run in start.parents]
        spare[[*needed, table.leader, _best_of_chain(table)]] = False
        table.released |= spare
        search.executor.release(np.flatnonzero(spare).tolist())


def _to_beat(value: float, lowest: float) -> float:
    """Return the f that is a gain for a chain at `value`, where the best run has `lowest`."""
    return value - max(_GAIN * value, _CATCHING_UP * (value - lowest))


def _best_of_chain(table: RunTable) -> int:
    """Return the best run of the present chain that has its factors, or else the best of all."""
    values = table.rivals(table.released)[0]
    return int(values.argmin()) if np.isfinite(values.min()) else table.leader


def _unknown_components(search: Search) -> int:
    """Return how many components a move may change: those that are fixed in no mode."""
    model = search.executor.job.problem.model
    return int(model.rank - max(model.held))


def _must_finish(search: Search, began: float) -> bool:
    """Return whether the rest of a budget that bounds the moves is needed for the best run."""
    options = search.plan.options
    share = _RESERVE_IN_RACE if search.plan.is_race else _RESERVE
    if options.time_limit and time.monotonic() - began > (1 - share) * options.time_limit:
        return True
    budget = options.max_total_iter or math.inf
    reserve = min(_RESERVE * budget, _MOST_RESERVE)
    return (
        options.n_moves * options.segment >= budget and search.scheduler.iterations_left < reserve
    )
