"""A sample of the data's entries beside a model's values there, from which its noise is judged."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chitorch.data import Data
from chitorch.result import Matrix

_MOST_LEVERAGE = 0.9


class Residuals(NamedTuple):
    """Observed entries `x`, and the values `m` of a model at them.

    Attributes:
        share: how much of the data each entry stands for, relative to an average nonzero one.
        leverage: the fraction of the noise's variance that the model has fitted.
    """

    x: Matrix
    m: Matrix
    share: Matrix
    leverage: float

    @staticmethod
    def of(data: Data, factors: Sequence[Matrix], unknowns: int, count: int) -> "Residuals":
        """Sample about `count` entries, for `[n, rank]` factors with so many fitted `unknowns`.

        Entries at which both the data and the model are zero have no noise, and are left out.
        """
        indices, x, times, weights = data.sample(count)
        m = np.prod([factor[at] for factor, at in zip(factors, indices, strict=True)], 0).sum(1)
        noisy = (x > 0) | (m > 0)
        leverage = min(unknowns / max(times[noisy].sum(), 1), _MOST_LEVERAGE)
        # The fit follows the heaviest entries, so their residuals must not outweigh the rest.
        share = times * weights.clip(max=np.median(weights))
        share /= share[x > 0].mean() if x.any() else 1
        return Residuals(x[noisy], m[noisy], share[noisy], leverage)

    def variance_over_poisson(self) -> float:
        """Return the variance of the counts about the model, over what Poisson's law allows.

        This is Pearson's statistic over its expectation, with m + 1 in the denominators, so that a
        single count where the model is nearly zero cannot decide it.
        """
        x, m, share, leverage = self
        expected = (share * (1 - leverage) * m / (m + 1)).sum()
        return float((share * np.square(x - m) / (m + 1)).sum() / expected) if expected else 1.0
