"""What the estimators share: scikit-learn's warnings and seeds, and their pickles."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Unpack

import numpy as np
import sklearn.exceptions
from sklearn.base import BaseEstimator

from chitorch import checks
from chitorch.errors import ConvergenceWarning, collecting_warnings, warn
from chitorch.options import Options, Seed
from chitorch.result import Result


class Estimator(BaseEstimator):
    """An estimator whose pickle holds `result_` only if `pickle_result` is true."""

    pickle_result: bool = True  # for the pickles of releases that had no such argument

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if not self.pickle_result:
            state.pop("result_", None)
        return state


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


@contextmanager
def stopping_early() -> Iterator[None]:
    """Hold back the warning that `fit` has not converged, for a search that is short by design."""
    with collecting_warnings() as collected:
        yield
    for warning in collected:
        if type(warning) is not sklearn.exceptions.ConvergenceWarning:
            warn(str(warning), type(warning))


def as_seed(random_state: Seed) -> int:
    """Return one integer seed for a whole fit, from any form of `random_state`."""
    if random_state is None:
        return int(np.random.default_rng().integers(2**32))
    return checks.seed("random_state", random_state)
