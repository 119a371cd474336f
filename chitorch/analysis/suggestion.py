"""Choosing a rank: by what it predicts, and by what it fits beyond the noise.

Held-out blocks need no assumption about the noise, but they are blind to a component that lies in a
few rows or columns. The fit's own deviance sees those, but only if the noise is as the loss says.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chitorch.analysis.holdout import Trial
from chitorch.result import Matrix

_NEGLIGIBLE = 0.02  # a gain, as a fraction of the gain from the previous component
_EXACT = 1e-9  # the smallest difference of losses that the replicates resolve, over the data's size
_OBVIOUS = 1.0  # twice the best loss is worse, however unequal the blocks are
_NEAR_ONE = 1.1  # a variance, over the one that the loss assumes, that still confirms it


class Criterion(NamedTuple):
    """How much evidence a further component needs.

    Attributes:
        errors: its gain on held-out blocks, in standard errors.
        capped: whether the largest held-out losses are capped.
        stable: the `least_stable` of a rank whose predictions count.
        known_noise: its gain in deviance, over the most that noise of the known level would give.
        other_noise: the same for noise that may be uneven, whose level the fit has to tell.
    """

    errors: float
    capped: bool
    stable: float
    known_noise: float
    other_noise: float


_STRICT = Criterion(3.0, False, 0.85, 2.0, 10.0)
_USUAL = Criterion(1.0, True, 0.7, 1.1, 3.0)
_LENIENT = Criterion(0.0, True, 0.55, 0.95, 2.0)


@dataclass(frozen=True)
class Evidence:
    """The trials of a sweep, and the ranks that follow from them.

    Attributes:
        ranks: the candidates, in ascending order.
        variances: if the loss states the level of the noise, then for each rank the variance about
            the fit over that level.
        narrow: the rows are too short to be fitted without some of their entries.
    """

    trials: Mapping[int, Trial]
    ranks: Sequence[int]
    variances: Mapping[int, float] | None
    narrow: bool

    def suggested(self, criterion: Criterion = _USUAL) -> int:
        """Return the rank that predicts well, raised by the components that stand out of noise."""
        rank = self._predicting(criterion)
        if self.noise_is_known:
            return self._fitting(rank, criterion.known_noise, 1.0)
        if self.narrow or (self.variances and criterion is _LENIENT):
            return self._fitting(rank, criterion.other_noise, 1.0 if self.variances else 0.0)
        return rank

    def plausible(self) -> list[int]:
        """Return the ranks between those that a strict and a lenient criterion suggest."""
        found = [self.suggested(criterion) for criterion in (_STRICT, _USUAL, _LENIENT)]
        return [rank for rank in self.ranks if min(found) <= rank <= max(found)]

    @property
    def noise_is_known(self) -> bool:
        """Whether the noise has the stated level, at the rank that this level would suggest."""
        rank = self._fitting(self._predicting(_USUAL), _USUAL.known_noise, 1.0)
        if not self.variances or not (freedom := self.trials[rank].freedom):
            return False
        return self.variances[rank] <= _NEAR_ONE + 2 * math.sqrt(2 / freedom)

    def _predicting(self, criterion: Criterion) -> int:
        """Return the lowest stable rank that predicts about as well as the best stable one.

        That is the one-standard-error rule of Breiman et al. (1984). On real data every further
        component gains a little, so it is also enough that all of them together gain a negligible
        part of what this rank's last component gained. That does not apply to the first component,
        which is mostly the mean.
        """
        trials = self.trials
        losses = {r: t.capped if criterion.capped else t.losses for r, t in trials.items()}
        totals = {rank: float(blocks.sum()) for rank, blocks in losses.items()}
        stable = [rank for rank in self.ranks if trials[rank].least_stable >= criterion.stable]
        best = min(stable or self.ranks[:1], key=totals.__getitem__)
        for rank in stable:
            excess = losses[rank] - losses[best]
            margin = min(criterion.errors * _standard_error(excess), _OBVIOUS * totals[best])
            if rank - 1 in totals:
                margin = max(margin, _NEGLIGIBLE * (totals[rank - 1] - totals[rank]))
            if excess.sum() <= margin + _EXACT * trials[rank].size:
                return rank
        return best

    def _fitting(self, lowest: int, times: float, least_variance: float) -> int:
        """Return the first rank from `lowest` on, beyond which components fit only noise.

        They do if no higher rank lowers the deviance by over `times` what noise would give. The
        variance of the noise is that which the higher rank leaves, but at least `least_variance`.
        """

        def gains(lower: int, higher: int) -> bool:
            trial = self.trials[higher]
            variance = max(float(np.median(trial.deviances)) / trial.freedom, least_variance)
            noise = (higher - lower) * trial.noise_gain * variance
            gain = np.median(self.trials[lower].deviances - trial.deviances)
            return bool(gain > times * noise + _EXACT * trial.size)

        ranks = [lowest, *(r for r in self.ranks if r > lowest and self.trials[r].freedom)]
        return next(r for r in ranks if not any(gains(r, s) for s in ranks if s > r))


def _standard_error(blocks: Matrix) -> float:
    """Return the standard error of the sum of `[replicates, blocks]`.

    A replicate's blocks share one fit, which may be a poor minimum, so its total counts too.
    """
    return max(math.sqrt(each.size * each.var(ddof=1)) for each in (blocks, blocks.sum(1)))
