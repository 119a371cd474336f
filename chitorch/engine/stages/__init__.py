"""The stages that a run may go through. Each says what it runs, and when a run comes and goes."""

import torch

from chitorch.engine.stages.base import Main, Plan, Stage
from chitorch.engine.stages.coarse import Coarse
from chitorch.engine.stages.compression import Compression
from chitorch.engine.stages.differences import Differences
from chitorch.engine.stages.exact import ExactFit
from chitorch.engine.stages.polish import LastDigits, Polish
from chitorch.options import Settings
from chitorch.problems import Problem
from chitorch.problems.replicates import Replicates
from chitorch.solvers import main_solver

__all__ = ["STAGES", "Plan", "Stage", "choose", "resumed"]

STAGES: dict[str, type[Stage]] = {
    "compression": Compression,
    "differences": Differences,
    "coarse": Coarse,
    "main": Main,
    "exact fit": ExactFit,
    "polish": Polish,
    "last digits": LastDigits,
}
"""In the order of a run's life, by the names that checkpoints have for them."""


def choose(
    problem: Problem, options: Settings, device: torch.device, replicates: Replicates | None
) -> list[Stage]:
    """The stages that suit this search. Every run begins in the first."""
    main = main_solver(problem, options, device)
    kinds = list(STAGES.values())
    if replicates:  # which have no one winner to take further
        kinds = [
            k for k in kinds if k.takes_all and not (k.needs_same_data and replicates.resamples)
        ]
    solvers = {kind: kind.solver_for(problem, options, device, main) for kind in kinds}
    return [kind(solver) for kind, solver in solvers.items() if solver]


def resumed(stored: list[Stage], chosen: list[Stage]) -> list[Stage]:
    """A stored search keeps its stages, and gains those that new options add for the winner."""
    known = set(map(type, stored))
    return [*stored, *(s for s in chosen if type(s) not in known and not s.takes_all)]
