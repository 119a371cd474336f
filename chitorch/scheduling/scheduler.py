"""The scheduler: a priority queue of runs, after Favati, Lotti, Menchi and Romani (2019)."""

import math

import numpy as np
from numpy.typing import NDArray

from chitorch.options import Settings
from chitorch.result import Status
from chitorch.scheduling.log import Log
from chitorch.scheduling.paper import Paper
from chitorch.scheduling.rules import Rule
from chitorch.scheduling.table import LEAST_TOL, OPEN, Floats, Report, Runs, RunTable
from chitorch.scheduling.trend import Trend

RULES: dict[str, type[Rule]] = {"trend": Trend, "paper": Paper, "none": Rule}


class Scheduler:
    """Chooses the runs of each round, records their progress, and ends them."""

    def __init__(
        self, table: RunTable, options: Settings, seed: int, target: float, log: Log | None = None
    ) -> None:
        self.table, self.target, self.log = table, target, log or Log()
        self.segment, self.max_iter, self.tol = options.segment, options.max_iter, options.tol
        self._budget, self._batch_size = options.max_total_iter or math.inf, options.batch_size
        self.rule = RULES[options.discard](options.segment, seed)

    def add(self, values: Floats) -> None:
        """Add new runs, which start at these values of f, to the table and to the queue."""
        table, first = self.table, len(self.table.age)
        table.append(RunTable.of(values, self.tol))
        runs = table.open[table.open >= first]
        self._prioritise(runs, table.best[table.leader_of(runs)])
        table.end(runs[table.best[runs] <= self.target], Status.TARGET)

    def revise_tol(self, target: float) -> None:
        """Judge the runs of a stored search anew, by the present `tol` and this target."""
        table, self.target = self.table, target
        table.tol[:] = max(self.tol, LEAST_TOL)
        ended = table.has(Status.CONVERGED, Status.TARGET, Status.MAX_ITER)
        table.status[ended & ~table.released] = OPEN
        runs = table.open
        table.end(runs[table.converged(runs)], Status.CONVERGED)
        table.end(runs[table.best[runs] <= target], Status.TARGET)

    def revise_max_iter(self) -> None:
        """Let the runs of a stored search go on as far as `max_iter` now allows."""
        table = self.table
        table.status[table.has(Status.MAX_ITER) & ~table.released] = OPEN
        table.end(table.open[table.age[table.open] >= self.max_iter], Status.MAX_ITER)

    @property
    def at_target(self) -> NDArray[np.bool_]:
        """Whether each group has a run at the target, which ends all the runs of the group."""
        return np.asarray(self.table.by_group(self.table.has(Status.TARGET)).any(1))

    @property
    def waiting(self) -> Runs:
        """The open runs whose group has not reached the target."""
        runs = self.table.open
        return runs[~self.at_target[runs // self.table.starts]]

    @property
    def finished(self) -> bool:
        return not len(self.waiting)

    @property
    def iterations_left(self) -> float:
        return self._budget - int(self.table.age.sum())

    def select(self, room: int) -> Runs:
        """Return the next round's runs: the first by priority, less those that the rule ends.

        It takes `batch_size` of them, or else `room`. Earlier groups go first and whole, so that
        few replicates are under way at a time.
        """
        table, runs, limit = self.table, self.waiting, self._batch_size or room
        runs = runs[np.lexsort((table.priority[runs], runs // table.starts))]
        if len(runs) > limit:
            whole = runs // table.starts < runs[limit] // table.starts
            runs = runs[whole] if whole.any() else runs[:limit]
        self.rule.judge(table, runs)
        return runs[table.status[runs] == OPEN]

    def allot(self, runs: Runs, segments: Runs | None = None) -> list[int]:
        """Return the length of each run's next segment, as far as the budgets allow."""
        usual = self.segment if segments is None else segments
        wanted = np.minimum(usual, self.max_iter - self.table.age[runs])
        left = self.iterations_left - (wanted.cumsum() - wanted)
        return np.minimum(wanted, left).clip(min=0).astype(int).tolist()

    def record(self, reports: list[tuple[Runs, Report]]) -> Runs:
        """Record a round, queue its runs again or end them, and return them all."""
        table = self.table
        lowest = table.by_group(table.best).min(1)  # χ uses g_min from before the segment
        for runs, report in reports:
            table.extend(runs, report)
        advanced = np.concatenate([runs for runs, _ in reports])
        largest = np.concatenate([report.largest for _, report in reports])
        self.log.add_round(advanced, table.age[advanced], largest)
        runs = advanced[table.status[advanced] == OPEN]
        self._prioritise(runs, lowest[runs // table.starts])
        spent = table.age[runs] >= self.max_iter
        table.end(runs[spent], Status.MAX_ITER)
        checked = runs[spent] if self.rule.ends_flat_runs else runs
        table.end(checked[table.converged(checked)], Status.CONVERGED)
        table.end(runs[table.best[runs] <= self.target], Status.TARGET)
        return advanced

    def _prioritise(self, runs: Runs, lowest: Floats) -> None:
        """Set the priority χ = log₁₀(f / g_min) + h/λ, which puts good and young runs first."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            behind = np.log10(self.table.value(runs) / lowest)
        self.table.priority[runs] = behind + self.table.age[runs] / self.segment
