"""The public functions: each checks its input, builds a problem, searches, and wraps the result."""

from chitorch.api.curve_fit import least_squares
from chitorch.api.factorize import cp, ncp, nmf, symnmf
from chitorch.api.graphs import similarity
from chitorch.api.parafac2 import Parafac2Options, parafac2

__all__ = [
    "Parafac2Options",
    "cp",
    "least_squares",
    "ncp",
    "nmf",
    "parafac2",
    "similarity",
    "symnmf",
]
