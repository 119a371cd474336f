"""Choosing a rank from the held-out losses and the stability of each rank."""

from collections.abc import Mapping, Sequence

import numpy as np

from chitorch.analysis.holdout import Trial
from chitorch.result import Matrix

_NEGLIGIBLE = 0.02  # a gain, as a fraction of the gain from the previous component
_EXACT = 1e-9  # the smallest difference of held-out losses that the replicates resolve
_STABLE = 0.7  # the least similarity of a stable component to its partners in the replicates
_OBVIOUS = 1.0  # twice the best loss is worse, however unequal the blocks are


def suggest(
    trials: Mapping[int, Trial], ranks: Sequence[int], errors: float = 1.0, stable: float = _STABLE
) -> int:
    """Return the lowest of `ranks` that predicts about as well as the best stable rank.

    A rank is stable if its `least_stable` is at least `stable`. It predicts about as well if the
    best is better by at most `errors` standard errors of the difference: the one-standard-error
    rule of Breiman et al. (1984). On real data every further component gains a little, so it is
    also enough that all of them together gain a negligible part of what this rank's last
    component gained. That does not apply to the first component, which is mostly the mean.

    For counts, the rank then rises while thinned counts show a further component that the
    held-out blocks neither confirm nor rule out.
    """
    totals = {rank: float(trial.losses.sum()) for rank, trial in trials.items()}
    candidates = [rank for rank in ranks if trials[rank].least_stable >= stable] or ranks[:1]
    best = min(candidates, key=totals.__getitem__)
    for rank in candidates:
        excess = trials[rank].losses - trials[best].losses
        margin = min(errors * _standard_error(excess), _OBVIOUS * totals[best]) + _EXACT
        if rank - 1 in totals:
            margin = max(margin, _NEGLIGIBLE * (totals[rank - 1] - totals[rank]))
        if excess.sum() <= margin:
            break
    while rank + 1 in candidates and _thinning_favours(trials[rank], trials[rank + 1], errors):
        rank += 1
    return rank


def _thinning_favours(lower: Trial, higher: Trial, errors: float) -> bool:
    """Return whether `higher` predicts thinned counts better, and the blocks hardly worse."""
    if lower.thinned is None or higher.thinned is None:
        return False
    gain, loss = lower.thinned - higher.thinned, higher.losses - lower.losses
    return bool(
        gain.sum() > errors * _standard_error(gain) and loss.sum() < _standard_error(loss) / 2
    )


def _standard_error(differences: Matrix) -> float:
    """Return the standard error of the sum of `differences`."""
    return float(differences.std() * np.sqrt(differences.size))


def plausible(trials: Mapping[int, Trial], ranks: Sequence[int]) -> list[int]:
    """Return the ranks between those that a strict and a lenient criterion suggest."""
    criteria = (3.0, _STABLE + 0.15), (1.0, _STABLE), (0.0, _STABLE - 0.15)
    found = [suggest(trials, ranks, *criterion) for criterion in criteria]
    return [rank for rank in ranks if min(found) <= rank <= max(found)]
