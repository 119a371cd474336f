"""A cheap first stage: the main solver in float32, or with a ridge that fades."""

import torch

from chitorch.engine.stages.base import Main, Plan, Stage
from chitorch.options import Settings
from chitorch.problems import CP, Problem
from chitorch.result import Status
from chitorch.solvers import SolverSpec
from chitorch.solvers.fading import Fade

_WORTH_FLOAT32 = 4e5  # entries × rank: below this the calls cost more than the arithmetic
_PER_NEWTON = 5  # the cost of an entry, against that under least squares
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
        if (cp := problem.factorization) is None:
            return None
        work = cp.data.cost * cp.model.rank * (_PER_NEWTON if cp.entrywise else 1)
        large = (device.type != "cpu" or work >= _WORTH_FLOAT32) and cp.suits_float32
        solver = main._replace(dtype=options.dtype or (torch.float32 if large else torch.float64))
        if options.solver == "auto" and _overcomplete(cp) and options.max_iter >= 2 * _FADE.length:
            solver = solver._replace(fade=_FADE)
        return None if solver == main else solver

    def move_on(self, plan: Plan) -> None:
        table, runs = plan.table, plan.runs_in(self)
        at_rounding = table.has(Status.CONVERGED) & (table.floor > table.tol * table.best)
        short = table.has(Status.TARGET) & (table.best > plan.scheduler.target)
        if len(runs := runs[(at_rounding | short)[runs]]):
            table.end(runs, Status.MAX_ITER)
            plan.move(runs[table.age[runs] < plan.options.max_iter], Main)


def _overcomplete(problem: CP) -> bool:
    """Return whether a plain CP model has more components than any mode has rows.

    Most random starts of such a model diverge, if its components can cancel.
    """
    model = problem.model
    plain = not (problem.penalty or model.fixed or model.init)
    return plain and model.can_cancel and len(model.sizes) > 2 and model.rank > max(model.sizes)
