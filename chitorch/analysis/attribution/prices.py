"""The price of a component: how much it must raise a sample's log-likelihood to be held."""

import numpy as np
from numpy.typing import NDArray

from chitorch.result import Matrix

FIRST_PRICE = 2.0
"""The price of every component while nothing is known of the samples."""

_LEAST = 0.05
_MARGIN = 0.5  # a component of even odds is left out: its amount would be mostly noise
_PRIOR_MEMBERS, _PRIOR_HOLDERS = 2.0, 4.0  # a sample's own guesses count as so many in its group
_VARIANCE, _LEAST_VARIANCE = 1.0, 0.25  # of the logarithm of a component's share of a sample
_TAILS = 8.0  # the degrees of freedom of Student's distribution of that logarithm


def prices_of(
    evidence: Matrix,
    mean: Matrix,
    spread: Matrix,
    allowed: NDArray[np.bool_],
    groups: NDArray[np.intp] | None,
) -> Matrix:
    """Return the `[samples, components]` prices that follow from the last pass's `Choice`.

    The price is the log of the prior odds against the component, less the log of Occam's factor:
    the prior probability of the range of amounts that the sample permits (MacKay 1992). The odds
    follow from how many of its allowed components the sample holds, so they rise with the size of
    the catalogue (Scott and Berger 2010). With `groups`, the odds and the component's usual share
    are learnt from the other members of the group, by empirical Bayes.
    """
    held = evidence.sum(1, keepdims=True)
    total = (evidence * mean).sum(1, keepdims=True) + 1e-280
    chance = prior_of(evidence, allowed, groups)
    measured = np.maximum(mean, spread) + 1e-12 * total
    share, blur = np.log(measured) - np.log(total), np.square(spread / measured) + 1e-16
    centre, variance = -np.log(held + 1), np.full_like(held, _VARIANCE)
    if groups is not None:
        holders = _of_others(evidence, groups)
        first = _of_others(evidence * share, groups) + _PRIOR_HOLDERS * centre
        second = _of_others(evidence * share**2, groups) + _PRIOR_HOLDERS * (centre**2 + variance)
        centre = first / (holders + _PRIOR_HOLDERS)
        variance = np.maximum(second / (holders + _PRIOR_HOLDERS) - centre**2, _LEAST_VARIANCE)
    surprise = (_TAILS + 1) * np.log1p(np.square(share - centre) / (variance + blur) / _TAILS)
    occam = (np.log1p(variance / blur) + surprise) / 2
    return np.maximum(np.log((1 - chance) / chance) + occam + _MARGIN, _LEAST)


def prior_of(
    evidence: Matrix, allowed: NDArray[np.bool_], groups: NDArray[np.intp] | None
) -> Matrix:
    """Return the prior probability that each sample holds each component.

    A sample without evidence is taken to hold as many components as the others do on average.
    """
    held = evidence.sum(1, keepdims=True)
    number = np.where(held > 0, held, held.sum() / max(np.count_nonzero(held), 1))
    chance = np.minimum((number + 1) / (allowed.sum(1, keepdims=True) + 2), 0.5)
    if groups is None:
        return np.broadcast_to(chance, evidence.shape)
    holders, members = (_of_others(a, groups) for a in (evidence, allowed * (held > 0)))
    return (holders + _PRIOR_MEMBERS * chance) / (members + _PRIOR_MEMBERS)


def least_evidence(amounts: Matrix, spread: Matrix, prior: Matrix) -> Matrix:
    """Return the evidence that a component keeps because it could have been missed.

    That is all of the prior if a usual amount is within the noise, and falls quickly beyond.
    """
    usual = amounts.sum(1, keepdims=True) / (prior.sum(1, keepdims=True) + 1) + 1e-280
    return prior * np.square(np.minimum(spread, usual) / usual)


def _of_others(values: Matrix, groups: NDArray[np.intp]) -> Matrix:
    """Return for each sample the sum of `values` over the other members of its group."""
    sums = np.zeros((groups.max() + 1, values.shape[1]))
    np.add.at(sums, groups, values)
    return sums[groups] - values
