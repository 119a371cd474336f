"""The first stages for a tall matrix: the runs race on samples of its rows.

The sample grows as the field shrinks, as in successive halving (Jamieson and Talwalkar 2016). A
sample finds good minima, but cannot rank close ones, so the last few are compared on all rows.

Values of f on different samples cannot be compared. So the runs of a group move on together, and
those that stay behind are kept from leading until their f on all rows has been measured.
"""

import math

import numpy as np
import torch

from chitorch.engine.stages.base import Plan, Stage
from chitorch.engine.stages.compression import Compression
from chitorch.engine.stages.growth import Growth
from chitorch.engine.stages.polish import Polish
from chitorch.options import Settings
from chitorch.problems import Problem
from chitorch.result import Status
from chitorch.scheduling import Runs
from chitorch.scheduling.table import OPEN, Floats
from chitorch.solvers import SolverSpec

_GROWTH = 8  # from one sample to the next, and from the last to all rows
_LEAST_GROWTH = 4
_FLAT = 2e-3  # of a sample's uncertainty: a run that gains less in an iteration is done with it
_HORIZON = 30  # iterations in which a run that has moved on must be able to catch up
_LONGEST = 200  # iterations on one sample
_FINALISTS = 2
_COSTLY = 2**28  # an `iteration_cost` at which polishing would take as long as the race


class Race(Stage):
    """A stage on a sample of `solver.rows` rows. A search has one for each of its samples.

    A start that the user gave takes no part, and joins the last few runs on all rows.
    """

    takes_all = True

    @staticmethod
    def solver_for(
        problem: Problem, options: Settings, device: torch.device, main: SolverSpec
    ) -> SolverSpec | None:
        return None  # `with_race` adds these stages

    def move_on(self, plan: Plan) -> None:
        table, runs = plan.table, plan.runs_in(self)
        ahead = np.isin(
            runs // table.starts, np.flatnonzero(plan.on_later_rows(self)) // table.starts
        )
        self._keep_behind(plan, runs[ahead])
        if not self._following(plan).solver.rows:
            _drop_finalists(plan)
        if len(runs := runs[~ahead]):
            self._end_finished(plan, runs)
            if not plan.expects_runs:
                self._promote(plan)

    def _following(self, plan: Plan) -> Stage:
        return plan.stages[plan.stages.index(self) + 1]

    def _uncertainty(self, plan: Plan) -> float:
        """Return the relative gap in f that this sample cannot judge: the share that H overfits."""
        return plan.problem.shape[0] / self.solver.rows

    def _end_finished(self, plan: Plan, runs: Runs) -> None:
        table, options = plan.table, plan.options
        table.status[runs[table.has(Status.TARGET)[runs]]] = OPEN  # only all rows can show that
        table.end(runs[runs < plan.problem.given_starts], Status.STOPPED)
        runs = runs[table.status[runs] == OPEN]
        age, spent = table.age[runs], table.age[runs] - table.solver_since[runs]
        flat = _speed(plan, runs) <= _FLAT * self._uncertainty(plan) * table.value(runs)
        old = (spent >= _LONGEST) | (age >= options.max_iter // 2)
        table.end(runs[(flat | old) & (spent > 0)], Status.CONVERGED)

    def _promote(self, plan: Plan) -> None:
        """Move on the best runs of each group that has finished here, and discard the others."""
        table, here = plan.table, plan.stage_index == plan.stages.index(self)
        busy = table.by_group((table.status == OPEN) | plan.on_later_rows(self)).any(1)
        following = self._following(plan)
        for group in np.flatnonzero(table.by_group(here).any(1) & ~busy):
            runs = table.runs_of(np.array([group]))
            given = runs[runs < plan.problem.given_starts]
            runs = np.setdiff1d(runs[here[runs] & ~table.released[runs]], given)
            runs = runs[~table.has(Status.DUPLICATE, Status.DIVERGED)[runs]]
            runs = runs[table.best[runs].argsort(kind="stable")]
            table.end(runs, Status.DISCARDED)
            most = math.ceil(table.starts / 3) if following.solver.rows else _FINALISTS
            close = table.best[runs] <= table.best[runs[:1]] * (1 + self._uncertainty(plan))
            plan.move(runs[close][:most], following)
            if not following.solver.rows:
                plan.move(given, following)
            table.first = 0  # all chains of moves compete again

    def _keep_behind(self, plan: Plan, left: Runs) -> None:
        """Raise the values that are from this sample above those that are from more rows.

        The former belong to the runs that were `left`, and to those yet to advance on the next.
        """
        table, moved = plan.table, plan.runs_in(self._following(plan))
        runs = np.append(left, moved[table.age[moved] == table.solver_since[moved]])
        runs = runs[~plan.measured(runs)]
        later = plan.on_later_rows(self) & np.isfinite(table.best)
        later[runs] = False
        worst = table.by_group(np.where(later, table.best, 0)).max(1)[runs // table.starts]
        values = table.best.copy()
        values[runs] = np.maximum(values[runs], worst * (1 + 1e-6))
        table.correct(values)


def _speed(plan: Plan, runs: Runs) -> Floats:
    """Return how much each run has lately gained in an iteration."""
    table = plan.table
    return (table.value(runs, 2) - table.value(runs) + table.promise[runs]) / 2


def _drop_finalists(plan: Plan) -> None:
    """Discard the runs on all rows that cannot soon catch up. The sample has shown their way."""
    table, runs = plan.table, plan.table.open
    runs = runs[plan.on_all_rows[runs] & (table.age[runs] > table.solver_since[runs])]
    runs = runs[runs >= plan.problem.given_starts]
    reach = table.best[runs] - _HORIZON * _speed(plan, runs).clip(min=0)
    lowest = table.by_group(np.where(plan.on_all_rows, table.best, np.inf)).min(1)
    table.end(runs[reach > lowest[runs // table.starts]], Status.DISCARDED)


def with_race(stages: list[Stage], problem: Problem, options: Settings) -> list[Stage]:
    """Return the stages with a race before them, if the problem and the options suit one."""
    n, least = problem.rows_to_sample
    wanted = options.discard == "trend" and options.solver in ("auto", "anls")
    roomy = options.max_iter >= 10 * options.segment and options.n_init > problem.given_starts
    if not (wanted and roomy and n >= _LEAST_GROWTH * least > 0):
        return stages
    sizes = [max(n // _GROWTH, least)]
    while sizes[0] >= 2 * least and not options.n_moves:  # moves stay on one sample
        sizes.insert(0, max(sizes[0] // _GROWTH, least))
    costly = problem.iteration_cost >= _COSTLY
    stages = [
        s for s in stages if type(s) is not Compression and not (costly and type(s) is Polish)
    ]
    for stage in stages:
        if isinstance(stage, Growth):
            stage.solver = stage.solver._replace(rows=sizes[-1])
    return [*(Race(stages[0].solver._replace(rows=size)) for size in sizes), *stages]
