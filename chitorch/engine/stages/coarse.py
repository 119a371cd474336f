"""A cheap first stage: the main solver in float32, or with a ridge that fades."""

import torch

from chitorch.engine.stages.base import Main, Plan, Stage
from chitorch.options import Settings
from chitorch.problems import Problem
from chitorch.result import Status
from chitorch.solvers import SolverSpec
from chitorch.solvers.fading import Fade

_WORTH_FLOAT32 = 4e5  # entries × rank: below this the calls cost more than the arithmetic
_FADE = Fade(first=3e-3, rate=0.972, length=200)


class Coarse(Stage):
    """A first stage in float32, or with a fading ridge that keeps components from diverging.

    A run moves to the main stage only if rounding or the ridge is what ended it here.
    """

    takes_all = True

    @staticmethod
    def solver_for(
        problem: Problem, options: Settings, device: torch.device, main: SolverSpec
    ) -> SolverSpec | None:
        if not problem.portable:
            return None
        costly = device.type != "cpu" or problem.iteration_cost >= _WORTH_FLOAT32
        large = costly and problem.suits_float32
        solver = main._replace(dtype=options.dtype or (torch.float32 if large else torch.float64))
        has_time = options.max_iter >= 2 * _FADE.length
        if options.solver == "auto" and problem.overcomplete and has_time:
            solver = solver._replace(fade=_FADE)
        return None if solver == main else solver

    def move_on(self, plan: Plan) -> None:
        table, runs = plan.table, plan.runs_in(self)
        at_rounding = table.has(Status.CONVERGED) & (table.floor > table.tol * table.best)
        short = table.has(Status.TARGET) & (table.best > plan.scheduler.target)
        if len(runs := runs[(at_rounding | short)[runs]]):
            table.end(runs, Status.MAX_ITER)
            plan.move(runs[table.age[runs] < plan.options.max_iter], Main)
