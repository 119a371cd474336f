"""What is minimised: a model, joined to data, a loss and penalties."""

from chitorch.problems.base import Linearization, Problem, Solution
from chitorch.problems.cp import CP
from chitorch.problems.residual import Residual
from chitorch.problems.symmetric import Symmetric

__all__ = ["CP", "Linearization", "Problem", "Residual", "Solution", "Symmetric"]
