"""A stage that finishes a nearly exact fit with Levenberg–Marquardt steps.

Alternating updates approach an exact fit linearly, and Gauss–Newton steps quadratically.
"""

import torch

from chitorch.engine.stages.base import Main, Plan, Stage
from chitorch.options import Settings
from chitorch.problems import Problem
from chitorch.solvers import SolverSpec

_NEARLY_EXACT = 1e-2  # a relative error
_FIRST_TRY = 50  # iterations before Levenberg–Marquardt is first tried
_TRIAL_LENGTH = 10  # iterations in which it must lower f by `_WORTHWHILE`
_WORTHWHILE = 0.7  # the factor on f that counts as progress


class ExactFit(Stage):
    """Takes the best run if its f is tiny and still falls, and returns it if that does not pay.

    `next_check` is the age at which a run that was returned may be tried again.
    """

    @staticmethod
    def solver_for(
        problem: Problem, options: Settings, device: torch.device, main: SolverSpec
    ) -> SolverSpec | None:
        able = options.solver == "auto" and problem.affords_gauss_newton
        return SolverSpec("lm", torch.float64) if able else None

    def move_on(self, plan: Plan) -> None:
        table = plan.table
        for run in plan.runs_in(self).tolist():
            tried = table.age[run] - table.solver_since[run] >= _TRIAL_LENGTH
            stalled = table.value(run) > _WORTHWHILE * table.value(run, _TRIAL_LENGTH)
            if table.status_of(run) is None and tried and stalled:
                self.next_check[run] = 2 * int(table.age[run])
                plan.move(run, Main)
        run = table.leader
        age, stage = table.age[run], plan.stage_of(run)
        free = stage.solver.method != "lm" and run not in stage.next_check
        if table.status_of(run) is None and free and age >= self.next_check.get(run, _FIRST_TRY):
            # On noisy data f levels off. Toward an exact fit it keeps falling, however slowly.
            falling = _WORTHWHILE * table.value(run, age // 2)
            if table.best[run] < min(plan.problem.exact_fit(_NEARLY_EXACT), falling):
                plan.move(run, ExactFit)
