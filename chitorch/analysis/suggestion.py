"""From what the replicates tell of each rank to the ranks that the data supports."""

from collections.abc import Mapping, Sequence

import numpy as np

from chitorch.analysis.holdout import Trial
from chitorch.result import Matrix

_NEGLIGIBLE = 0.02
_EXACT = 1e-9  # a held-out loss, which replicates do not resolve any further
_STABLE = 0.7
_OBVIOUS = 1.0  # twice the best loss is worse, however unequal the blocks are


def suggest(
    trials: Mapping[int, Trial], ranks: Sequence[int], errors: float = 1.0, stable: float = _STABLE
) -> int:
    """The lowest of `ranks` beyond which nothing more is worth having.

    That is so if no `stable` rank is better by more than some standard `errors` of the difference,
    as with noise. On real data each further component gains a little for ever. So it is also so if
    all of them together gain a negligible part of what this rank's last component did. The first
    component does not count for that: it is mostly the mean. Thinned counts may then show a
    further component that the blocks can neither confirm nor deny.
    """
    totals = {rank: float(trial.losses.sum()) for rank, trial in trials.items()}
    steady = [rank for rank in ranks if trials[rank].least_stable >= stable] or ranks[:1]
    best = min(steady, key=totals.__getitem__)
    for rank in steady:
        excess = trials[rank].losses - trials[best].losses
        worthless = min(errors * _error(excess), _OBVIOUS * totals[best]) + _EXACT
        if rank - 1 in totals:
            worthless = max(worthless, _NEGLIGIBLE * (totals[rank - 1] - totals[rank]))
        if excess.sum() <= worthless:
            break
    while rank + 1 in steady and _is_faint_gain(trials[rank], trials[rank + 1], errors):
        rank += 1
    return rank


def _is_faint_gain(lower: Trial, higher: Trial, errors: float) -> bool:
    if lower.thinned is None or higher.thinned is None:
        return False
    gain, loss = lower.thinned - higher.thinned, higher.losses - lower.losses
    return bool(gain.sum() > errors * _error(gain) and loss.sum() < _error(loss) / 2)


def _error(differences: Matrix) -> float:
    """The standard error of their sum."""
    return float(differences.std() * np.sqrt(differences.size))


def plausible(trials: Mapping[int, Trial], ranks: Sequence[int]) -> list[int]:
    """All from what a stricter judge would suggest to what a more lenient one would."""
    judges = (3.0, _STABLE + 0.15), (1.0, _STABLE), (0.0, _STABLE - 0.15)
    found = [suggest(trials, ranks, *judge) for judge in judges]
    return [rank for rank in ranks if min(found) <= rank <= max(found)]
