"""The price of a component: how much it must raise a sample's log-likelihood to be held."""

import numpy as np
from numpy.typing import NDArray

from chitorch.result import Matrix

FIRST_PRICE = 2.0
"""The price of every component while nothing is known of the samples."""

_LEAST = 0.05
_PRIOR_SAMPLES = 2.0  # a sample's own guess counts as so many members of its group
_WIDTH = 0.5
_BASE = 0.0


def prices_of(
    evidence: Matrix,
    mean: Matrix,
    spread: Matrix,
    allowed: NDArray[np.bool_],
    groups: NDArray[np.intp] | None,
) -> Matrix:
    """Return the `[samples, components]` prices that follow from the last round's `Choice`.

    The price is the log of the prior odds against the component, plus the log of Occam's factor:
    the range of its likely amounts over the precision with which the sample measures it (MacKay
    1992). The odds are those of the sample's other components, so they rise with the size of the
    catalogue (Scott and Berger 2010). With `groups`, the odds and the likely amounts are learnt
    from the other members of the group, by empirical Bayes.
    """
    held = evidence.sum(1, keepdims=True)
    total = (evidence * mean).sum(1, keepdims=True) + 1e-300
    chance = np.minimum((held + 1) / (allowed.sum(1, keepdims=True) + 2), 0.5)
    share = 1 / (held + 1)
    if groups is not None:
        holders = _of_others(evidence, groups)
        members = _of_others(allowed * (held > 0), groups)
        chance = (holders + _PRIOR_SAMPLES * chance) / (members + _PRIOR_SAMPLES)
        shares = _of_others(evidence * mean / total, groups)
        share = (shares + _PRIOR_SAMPLES * share) / (holders + _PRIOR_SAMPLES)
    width = _WIDTH * share * total
    occam = np.log(np.hypot(1, width / np.where(spread > 0, spread, width)))
    return np.maximum(_BASE + np.log((1 - chance) / chance) + occam, _LEAST)


def _of_others(values: Matrix, groups: NDArray[np.intp]) -> Matrix:
    """Return for each sample the sum of `values` over the other members of its group."""
    sums = np.zeros((groups.max() + 1, values.shape[1]))
    np.add.at(sums, groups, values)
    return np.maximum(sums[groups] - values, 0)
