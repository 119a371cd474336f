"""The best nonnegative matrix, symmetric or CP factorization, from many starts at once.

The names in `__all__` are public, as are those of `chitorch.plot`, `chitorch.estimators` and
`chitorch.matmul`. Every other module is internal.
"""

import importlib
from types import ModuleType

from chitorch import matmul, plot
from chitorch.analysis import (
    Bootstrap,
    Consensus,
    ModelOptions,
    RankSweep,
    SweepOptions,
    bootstrap,
    consensus,
    core_consistency,
    load,
    match_score,
    sweep_ranks,
)
from chitorch.api import cp, least_squares, ncp, nmf, similarity, symnmf
from chitorch.errors import (
    ConvergenceWarning,
    DegeneracyWarning,
    DivergenceError,
    FormatError,
    TooLargeError,
)
from chitorch.options import BasicOptions, Options, SearchOptions, SymmetricOptions
from chitorch.result import Axis, Result, Run, SearchState, Status

__version__ = "0.1.0"

__all__ = [
    "Axis",
    "BasicOptions",
    "Bootstrap",
    "Consensus",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "DivergenceError",
    "FormatError",
    "ModelOptions",
    "Options",
    "RankSweep",
    "Result",
    "Run",
    "SearchOptions",
    "SearchState",
    "Status",
    "SweepOptions",
    "SymmetricOptions",
    "TooLargeError",
    "bootstrap",
    "consensus",
    "core_consistency",
    "cp",
    "least_squares",
    "load",
    "match_score",
    "matmul",
    "ncp",
    "nmf",
    "plot",
    "similarity",
    "sweep_ranks",
    "symnmf",
]


def __getattr__(name: str) -> ModuleType:
    if name == "estimators":  # imports scikit-learn, so only when it is asked for
        return importlib.import_module("chitorch.estimators")
    raise AttributeError(f"module 'chitorch' has no attribute {name!r}")
