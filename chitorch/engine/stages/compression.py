"""A first stage on a compressed X, for a matrix whose products cost far more than the rest."""

import torch

from chitorch.engine.stages.base import Plan, Stage
from chitorch.options import Settings
from chitorch.problems import Problem
from chitorch.result import Status
from chitorch.solvers import SolverSpec

_LEAST_STARTS = 3
_FLAT = 1e-5  # of f over a segment: compression is no more accurate than that
_LONGEST = 100  # iterations


class Compression(Stage):
    """A first stage on a low-rank approximation of X (Halko, Martinsson and Tropp 2011).

    Runs get near their minima cheaply, and duplicates end here. The approximation cannot tell which
    of two close minima is the lower, so every other run goes on with X itself.
    """

    takes_all = needs_same_data = True

    @staticmethod
    def solver_for(
        problem: Problem, options: Settings, device: torch.device, main: SolverSpec
    ) -> SolverSpec | None:
        default = options.solver == "auto" and options.discard == "trend" and not options.dtype
        roomy = options.n_init >= _LEAST_STARTS and options.max_iter >= 2 * _LONGEST
        terms = default and roomy and device.type == "cpu" and problem.compression_rank
        return main._replace(dtype=torch.float32, terms=terms) if terms else None

    def move_on(self, plan: Plan) -> None:
        table, runs = plan.table, plan.runs_in(self)
        if len(runs := runs[~table.has(Status.DUPLICATE, Status.DIVERGED, Status.MAX_ITER)[runs]]):
            gain = table.value(runs, plan.options.segment) - table.value(runs)
            flat = (table.age[runs] > 0) & (gain <= _FLAT * table.value(runs))
            ended = table.has(Status.CONVERGED, Status.TARGET, Status.DISCARDED)[runs]
            done = ended | flat | (table.age[runs] >= _LONGEST)
            plan.move(runs[done], type(plan.stages[1]))
