"""The local optimisers. Each advances a batch of runs, whose whole memory is in their state."""

from chitorch.solvers.base import Solver, State
from chitorch.solvers.choice import SolverSpec, main_solver

__all__ = ["Solver", "SolverSpec", "State", "main_solver"]
