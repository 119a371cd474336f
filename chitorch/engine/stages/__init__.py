"""The stages of a search. Each is a solver with rules for when runs enter and leave it."""

import torch

from chitorch.engine.stages.base import Main, Plan, Stage
from chitorch.engine.stages.coarse import Coarse
from chitorch.engine.stages.compression import Compression
from chitorch.engine.stages.differences import Differences
from chitorch.engine.stages.exact import ExactFit
from chitorch.engine.stages.growth import Growth
from chitorch.engine.stages.polish import LastDigits, Polish
from chitorch.engine.stages.race import Race, with_race
from chitorch.options import Settings
from chitorch.problems import Problem
from chitorch.problems.replicates import Replicates
from chitorch.solvers import main_solver

__all__ = ["STAGES", "Main", "Plan", "Race", "Stage", "choose", "resumed"]

STAGES: dict[str, type[Stage]] = {
    "race": Race,
    "compression": Compression,
    "differences": Differences,
    "coarse": Coarse,
    "main": Main,
    "exact fit": ExactFit,
    "polish": Polish,
    "last digits": LastDigits,
    "growth": Growth,
}
"""All stages in the order in which a run meets them, under their names in a checkpoint."""


def choose(
    problem: Problem, options: Settings, device: torch.device, replicates: Replicates | None
) -> list[Stage]:
    """Return the stages that suit this search. Every run begins in the first."""
    main = main_solver(problem, options, device)
    kinds = list(STAGES.values())
    if replicates:  # they have no single winner to refine
        kinds = [
            k for k in kinds if k.takes_all and not (k.needs_same_data and replicates.resamples)
        ]
    solvers = {kind: kind.solver_for(problem, options, device, main) for kind in kinds}
    stages = [kind(solver) for kind, solver in solvers.items() if solver]
    return with_race(stages, problem, options)


def resumed(stored: list[Stage], chosen: list[Stage]) -> list[Stage]:
    """Return the stored stages, and any that new options add for refining the winner."""
    known = set(map(type, stored))
    return [*stored, *(s for s in chosen if type(s) not in known and not s.takes_all)]
