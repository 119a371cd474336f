"""Flat to ε can still be far more than ε from the minimum, and one run is cheap."""

import numpy as np
import torch

from chitorch.engine.stages.base import Plan, Stage
from chitorch.engine.stages.exact import ExactFit
from chitorch.options import Settings
from chitorch.problems import Problem
from chitorch.result import Status
from chitorch.scheduling.table import LEAST_TOL
from chitorch.solvers import SolverSpec

_EPS = float(np.finfo(float).eps)
_LEAST_TURN = 30  # iterations
_ESCAPE = 10  # times tol: a decrease that shows the winner was not at a minimum after all
_DEMANDING_TOL = 1e-10


class Polish(Stage):
    """A winner that has converged goes on in full precision, under `"auto"` to a tighter tol.

    A slow run could polish for as long as it searched, for more than `tol` asked. So it has
    converged when its turn is over, at the age `due`, unless it has found a way down meanwhile.
    """

    def takes_winner(self, plan: Plan, run: int) -> bool:
        table, further = plan.table, _goes_further(plan.options)
        fresh = table.status_of(run) == Status.CONVERGED and not _polished(plan, run)
        if wanted := fresh and (further or plan.before_main(run)):
            cheap = plan.stage_of(run).solver.dtype == self.solver.dtype  # beside its search
            self.due[run] = int(table.age[run] + max(_LEAST_TURN, cheap * table.age[run] // 4))
            if further:
                table.tol[run] = max(table.tol[run] ** 1.5, _EPS)
            plan.move(run, Polish)
        return wanted

    def move_on(self, plan: Plan) -> None:
        for run, age in list(self.due.items()):
            here = plan.stage_of(run) is self and plan.table.status_of(run) is None
            if here and plan.table.age[run] >= age:
                self._end_turn(plan, run)

    def wind_up(self, plan: Plan) -> None:
        for run in plan.runs_in(self).tolist():
            if run in self.due and plan.table.status_of(run) in (Status.STOPPED, Status.MAX_ITER):
                self._end_turn(plan, run)

    def _end_turn(self, plan: Plan, run: int) -> None:
        table, tol = plan.table, plan.options.tol
        table.tol[run] = _ESCAPE * max(tol, _EPS)
        if table.flat(np.array([run]))[0]:
            table.end(run, Status.CONVERGED)
        else:
            del self.due[run]
        table.tol[run] = max(tol, LEAST_TOL)


class LastDigits(Polish):
    """Then barely damped Levenberg–Marquardt steps, for valleys too flat for the main solver."""

    @staticmethod
    def solver_for(
        problem: Problem, options: Settings, device: torch.device, main: SolverSpec
    ) -> SolverSpec | None:
        solver = ExactFit.solver_for(problem, options, device, main)
        wanted = options.tol <= _DEMANDING_TOL and _goes_further(options)
        return solver._replace(damping=1e-6) if solver and wanted else None

    def takes_winner(self, plan: Plan, run: int) -> bool:
        if wanted := _polished(plan, run) and plan.stage_of(run) is not self:
            self.due[run] = int(plan.table.age[run]) + _LEAST_TURN
            plan.move(run, LastDigits)
        return wanted


def _goes_further(options: Settings) -> bool:
    return options.solver == "auto" and options.discard != "paper"


def _polished(plan: Plan, run: int) -> bool:
    stage = plan.stage_of(run)
    return isinstance(stage, Polish) and run in stage.due
