"""Double-double arithmetic: pairs of float64 that hold about 32 digits (Dekker 1971).

Data that has no dense form has no residual array either. Its f is a difference of large sums,
and twice the digits keep that right when the fit is exact.
"""

from typing import NamedTuple

import torch
from torch import Tensor

SPLITTER = 2.0**27 + 1


class Pair(NamedTuple):
    """The number `high + low`."""

    high: Tensor
    low: Tensor

    @staticmethod
    def of(value: Tensor) -> "Pair":
        value = value.double()
        return Pair(value, torch.zeros_like(value))

    def plus(self, other: "Pair") -> "Pair":
        high = self.high + other.high
        moved = high - self.high
        error = (self.high - (high - moved)) + (other.high - moved)
        return Pair(high, error + self.low + other.low)

    def minus(self, other: "Pair") -> Tensor:
        """Return the difference, rounded to float64."""
        high, low = self.plus(Pair(-other.high, -other.low))
        return high + low

    def times(self, other: "Pair") -> "Pair":
        (a, b), (c, d) = _halves(self.high), _halves(other.high)
        high = self.high * other.high
        error = ((a * c - high) + a * d + b * c) + b * d
        return Pair(high, error + self.high * other.low + self.low * other.high)

    def sum(self, dim: int) -> "Pair":
        """Return the sum along `dim`, taken pairwise."""
        high, low = self.high.movedim(dim, 0), self.low.movedim(dim, 0)
        while (n := len(high)) > 1:
            half = n // 2
            both = Pair(high[:half], low[:half]).plus(Pair(high[n - half :], low[n - half :]))
            high = torch.cat([both.high, high[half : n - half]])
            low = torch.cat([both.low, low[half : n - half]])
        return Pair(high[0], low[0])


def _halves(value: Tensor) -> tuple[Tensor, Tensor]:
    """Split a float64 into two numbers of 26 bits each, whose products are exact."""
    spread = SPLITTER * value
    high = spread - (spread - value)
    return high, value - high
