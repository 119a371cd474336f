"""The functions that a search minimises. Each joins a model to data, a loss and penalties."""

from chitorch.problems.base import Linearization, Problem, Solution
from chitorch.problems.cp import CP
from chitorch.problems.factorization import Factorization
from chitorch.problems.parafac2 import Parafac2
from chitorch.problems.residual import Residual
from chitorch.problems.symmetric import Symmetric

__all__ = [
    "CP",
    "Factorization",
    "Linearization",
    "Parafac2",
    "Problem",
    "Residual",
    "Solution",
    "Symmetric",
]
