"""The stage of short runs with fewer components than the rank, from which `moves.grow` builds."""

import torch

from chitorch.engine.stages.base import Plan, Stage
from chitorch.options import Settings
from chitorch.problems import Problem
from chitorch.result import Status
from chitorch.solvers import SolverSpec

LENGTH = 30
"""The iterations of each such run."""


class Growth(Stage):
    """Runs whose zero components stay zero. Each is discarded after a few iterations."""

    @staticmethod
    def solver_for(
        problem: Problem, options: Settings, device: torch.device, main: SolverSpec
    ) -> SolverSpec | None:
        return main._replace(method="partial") if options.n_moves else None

    def move_on(self, plan: Plan) -> None:
        table, runs = plan.table, plan.table.open
        runs = runs[plan.stage_index[runs] == plan.stages.index(self)]
        table.end(runs[table.age[runs] >= LENGTH], Status.DISCARDED)
