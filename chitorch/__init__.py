"""The best nonnegative matrix, symmetric or CP factorization, from many starts at once.

The names in `__all__` are public, as are those of `chitorch.plot`, `chitorch.estimators` and
`chitorch.matmul`. Every other module is internal.
"""

from chitorch.api import cp, least_squares, ncp, nmf, similarity, symnmf
from chitorch.errors import (
    ConvergenceWarning,
    DegeneracyWarning,
    DivergenceError,
    FormatError,
    TooLargeError,
)
from chitorch.result import Axis, Result, Run, SearchState, Status, load

__version__ = "0.1.0"

__all__ = [
    "Axis",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "DivergenceError",
    "FormatError",
    "Result",
    "Run",
    "SearchState",
    "Status",
    "TooLargeError",
    "cp",
    "least_squares",
    "load",
    "ncp",
    "nmf",
    "similarity",
    "symnmf",
]
