"""Stages that run the best start on to a tighter tolerance.

A run whose last values agree to `tol` can still be much further than that from its minimum, and
going on with one run costs little beside the search.
"""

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
_LEAST_ITERATIONS = 30
_ESCAPE = 10  # times tol: a decrease that shows the winner was not at a minimum after all
_DEMANDING_TOL = 1e-10


class Polish(Stage):
    """Continues the converged winner in full precision, and under `"auto"` to `tol` ** 1.5.

    A slow run could take as long again to meet a tolerance that nobody asked for. So polishing ends
    at the age `next_check`, unless f has begun to fall clearly again.
    """

    def takes_winner(self, plan: Plan, run: int) -> bool:
        table, further = plan.table, _tightens_tol(plan.options)
        fresh = table.status_of(run) == Status.CONVERGED and not _polished(plan, run)
        if wanted := fresh and (further or plan.before_main(run)):
            cheap = plan.stage_of(run).solver.dtype == self.solver.dtype  # else a step costs more
            age = int(table.age[run])
            self.next_check[run] = age + max(_LEAST_ITERATIONS, cheap * age // 4)
            if further:
                table.tol[run] = max(table.tol[run] ** 1.5, _EPS)
            plan.move(run, Polish)
        return wanted

    def move_on(self, plan: Plan) -> None:
        for run, age in list(self.next_check.items()):
            here = plan.stage_of(run) is self and plan.table.status_of(run) is None
            if here and plan.table.age[run] >= age:
                self._end_polishing(plan, run)

    def finalize(self, plan: Plan) -> None:
        for run in plan.runs_in(self).tolist():
            cut_short = plan.table.status_of(run) in (Status.STOPPED, Status.MAX_ITER)
            if run in self.next_check and cut_short:
                self._end_polishing(plan, run)

    def _end_polishing(self, plan: Plan, run: int) -> None:
        """Mark the run as converged if it is still flat, or else let it go on as usual."""
        table, tol = plan.table, plan.options.tol
        table.tol[run] = _ESCAPE * max(tol, _EPS)
        if table.flat(np.array([run]))[0]:
            table.end(run, Status.CONVERGED)
        else:
            del self.next_check[run]
        table.tol[run] = max(tol, LEAST_TOL)


class LastDigits(Polish):
    """Follows `Polish` with barely damped Levenberg–Marquardt steps, if `tol` is very small.

    They make progress in valleys that are too flat for the main solver.
    """

    @staticmethod
    def solver_for(
        problem: Problem, options: Settings, device: torch.device, main: SolverSpec
    ) -> SolverSpec | None:
        solver = ExactFit.solver_for(problem, options, device, main)
        wanted = options.tol <= _DEMANDING_TOL and _tightens_tol(options)
        return solver._replace(damping=1e-6) if solver and wanted else None

    def takes_winner(self, plan: Plan, run: int) -> bool:
        if wanted := _polished(plan, run) and plan.stage_of(run) is not self:
            self.next_check[run] = int(plan.table.age[run]) + _LEAST_ITERATIONS
            plan.move(run, LastDigits)
        return wanted


def _tightens_tol(options: Settings) -> bool:
    """Return whether the options let the winner be polished beyond `tol`."""
    return options.solver == "auto" and options.discard != "paper"


def _polished(plan: Plan, run: int) -> bool:
    """Return whether the run is being polished, or has ended in that stage."""
    stage = plan.stage_of(run)
    return isinstance(stage, Polish) and run in stage.next_check
