"""The local optimisers. Each advances a batch of runs, whose whole memory is in their state."""

from chitorch.solvers.base import Solver, State
from chitorch.solvers.choice import Stage, build, choose

__all__ = ["Solver", "Stage", "State", "build", "choose"]
