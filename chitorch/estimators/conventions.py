"""Calls to chitorch's functions with scikit-learn's warnings and seeds."""

from collections.abc import Callable
from typing import Unpack

import numpy as np
import sklearn.exceptions

from chitorch import checks
from chitorch.errors import ConvergenceWarning, collecting_warnings, warn
from chitorch.options import Options, Seed
from chitorch.result import Result


def fit(
    function: Callable[..., Result],
    X: object,
    rank: int,
    reword: Callable[[str], str] = str,
    **options: Unpack[Options],
) -> Result:
    """Return `function(X, rank, **options)`, and reissue its warnings as scikit-learn's.

    Users' filters know scikit-learn's own `ConvergenceWarning`. `reword` puts a warning's advice in
    terms of the estimator's arguments.
    """
    with collecting_warnings() as collected:
        result = function(X, rank, **options)
    for warning in collected:
        ours = type(warning) is ConvergenceWarning
        category = sklearn.exceptions.ConvergenceWarning if ours else type(warning)
        warn(reword(str(warning)), category)
    return result


def as_seed(random_state: Seed) -> int:
    """Return one integer seed for a whole fit, from any form of `random_state`."""
    if random_state is None:
        return int(np.random.default_rng().integers(2**32))
    return checks.seed("random_state", random_state)
