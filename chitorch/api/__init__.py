"""The five functions: each checks its input, builds a problem, runs the search, wraps the result."""

from chitorch.api.factorize import cp, ncp, nmf, symnmf
from chitorch.api.general import least_squares
from chitorch.api.graphs import similarity

__all__ = ["cp", "least_squares", "ncp", "nmf", "similarity", "symnmf"]
