"""What is minimised: the starts, the objective, and what the solvers need to know of it."""

from chitorch.problems.base import Linearization, Problem, Solution
from chitorch.problems.cp import CP
from chitorch.problems.residual import Residual
from chitorch.problems.symmetric import Symmetric

__all__ = ["CP", "Linearization", "Problem", "Residual", "Solution", "Symmetric"]
