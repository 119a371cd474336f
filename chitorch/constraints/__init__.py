"""The sets that a factor, or the parameters of a curve, must lie in.

Each constraint on a factor is one file. Importing that file here registers it under its name.
"""

from chitorch.constraints import shape, sum_to_one  # noqa: F401
from chitorch.constraints.base import CONSTRAINTS, Constraint
from chitorch.constraints.custom import Custom
from chitorch.constraints.nonnegative import NONNEGATIVE, UNCONSTRAINED

__all__ = ["CONSTRAINTS", "NONNEGATIVE", "UNCONSTRAINED", "Constraint", "Custom"]
