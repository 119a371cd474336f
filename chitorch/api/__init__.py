"""The five functions: check the input, build a problem, run the search, wrap the result."""

from chitorch.api.curve_fit import least_squares
from chitorch.api.factorize import cp, ncp, nmf, symnmf
from chitorch.api.graphs import similarity

__all__ = ["cp", "least_squares", "ncp", "nmf", "similarity", "symnmf"]
