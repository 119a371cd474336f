"""Search for the best nonnegative matrix, symmetric or CP factorization, from many starts.

Fit with `nmf`, `symnmf`, `ncp`, `cp`, `parafac2` or `least_squares`, which return a `Result`.
Choose a rank with `sweep_ranks`, and judge a fit with `bootstrap`. `attribute` finds the
components of a known catalogue that each sample holds.

The names in `__all__` are public, as are those of `chitorch.plot`, `chitorch.estimators` and
`chitorch.matmul`. Every other module is internal.
"""

import importlib
import sys
from types import ModuleType

from chitorch import matmul, plot
from chitorch.analysis import (
    Attribution,
    Bootstrap,
    Consensus,
    Identification,
    ModelOptions,
    RankSweep,
    SweepOptions,
    attribute,
    bootstrap,
    consensus,
    core_consistency,
    identify,
    load,
    match_score,
    sweep_ranks,
)
from chitorch.api import Parafac2Options, cp, least_squares, ncp, nmf, parafac2, similarity, symnmf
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
    "Attribution",
    "Axis",
    "BasicOptions",
    "Bootstrap",
    "Consensus",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "DivergenceError",
    "FormatError",
    "Identification",
    "ModelOptions",
    "Options",
    "Parafac2Options",
    "RankSweep",
    "Result",
    "Run",
    "SearchOptions",
    "SearchState",
    "Status",
    "SweepOptions",
    "SymmetricOptions",
    "TooLargeError",
    "attribute",
    "bootstrap",
    "consensus",
    "core_consistency",
    "cp",
    "identify",
    "least_squares",
    "load",
    "match_score",
    "matmul",
    "ncp",
    "nmf",
    "parafac2",
    "plot",
    "similarity",
    "sweep_ranks",
    "symnmf",
]

# A pickle names the module of each class. These are the modules that a release had such a class
# in and that are gone, with the modules that have it now.
_MOVED = {
    "chitorch.analysis.recurrence": "chitorch.analysis.bootstrap_result",
}
sys.modules.update({old: sys.modules[new] for old, new in _MOVED.items()})


def __getattr__(name: str) -> ModuleType:
    if name == "estimators":  # imports scikit-learn, so only when it is asked for
        return importlib.import_module("chitorch.estimators")
    raise AttributeError(f"module 'chitorch' has no attribute {name!r}")
