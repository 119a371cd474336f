"""A first stage for a general residual: finite differences, which cost far less than autograd."""

import torch

from chitorch.engine.stages.base import Stage
from chitorch.options import Settings
from chitorch.problems import Problem
from chitorch.solvers import SolverSpec


class Differences(Stage):
    """The stage in which the Jacobian of a residual comes from finite differences.

    Every run begins and ends here. The winner is then polished with exact derivatives.
    """

    takes_all = True

    @staticmethod
    def solver_for(
        problem: Problem, options: Settings, device: torch.device, main: SolverSpec
    ) -> SolverSpec | None:
        precise = main.dtype == torch.float64  # float32 would leave them three digits
        wanted = precise and problem.differences_hold()
        return main._replace(method="differences") if wanted else None
