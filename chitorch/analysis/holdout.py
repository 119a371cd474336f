"""Judging a rank by entries that the fit has not seen."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from chitorch.analysis.models import factors_of
from chitorch.api.inputs import Input
from chitorch.data import Dense, Masked
from chitorch.result import Result

_FRACTION = 0.15
_NEGLIGIBLE = 0.02
_EXACT = 1e-12


@dataclass(frozen=True)
class Holdout:
    """A split of the observed entries.

    Attributes:
        X: the data, without labels.
        mask: the weights for fitting, with zeros at the held-out entries.
        index: of the held-out entries, whose `values` and `weights` follow.
    """

    X: Tensor
    mask: NDArray[np.float64]
    index: tuple[NDArray[np.intp], ...]
    values: NDArray[np.float64]
    weights: NDArray[np.float64]

    @staticmethod
    def of(given: Input, symmetric: bool, seed: int) -> "Holdout | None":
        """None for data whose mask could be far larger than itself, or that has too few entries."""
        data = given.data
        if isinstance(data, Masked):
            values = data.values.array
            weights = data.weights.array.cpu().numpy() * given.weight_unit
        elif isinstance(data, Dense):
            values, weights = data.array, np.ones(data.shape)
        else:
            return None
        hidden = np.random.default_rng([0, 4, seed]).random(data.shape) < _FRACTION
        if symmetric:
            hidden = np.triu(hidden) | np.triu(hidden).T
        index = np.nonzero(hidden & (weights > 0))
        held = values.cpu().numpy()[index].astype(float)
        mask = np.where(hidden, 0.0, weights)
        usable = held.any() and len(held) > 1 and mask.any()
        return Holdout(values, mask, index, held, weights[index]) if usable else None

    def errors(self, result: Result) -> NDArray[np.float64]:
        """Each held-out entry's share of the squared relative error."""
        rows = zip(factors_of("result", result), self.index, strict=True)
        predicted = np.prod([factor[at] for factor, at in rows], axis=0).sum(1)
        return self.weights * (predicted - self.values) ** 2 / (self.weights * self.values**2).sum()


def suggest(errors: dict[int, np.ndarray | float], ranks: list[int]) -> int:
    """The lowest of `ranks` beyond which nothing more is worth having.

    That is so if no rank is better by more than the standard error of the difference, as with
    noise. On real data each further component gains a little for ever. So it is also so if all
    of them together gain a negligible part of what this rank's last component did. The first
    component does not count for that: it is mostly the mean.
    """
    totals = {rank: float(np.sum(shares)) for rank, shares in errors.items()}
    best = min(ranks, key=totals.__getitem__)
    for rank in ranks:
        excess = np.atleast_1d(errors[rank] - errors[best])
        worthless = excess.std() * np.sqrt(excess.size) + _EXACT
        if rank - 1 in totals:
            worthless = max(worthless, _NEGLIGIBLE * (totals[rank - 1] - totals[rank]))
        if excess.sum() <= worthless:
            return rank
    return best
