"""Arithmetic on pairs of float64 (Dekker 1971), good to about 32 digits.

Data that has no dense form has no residual array either. Its f is a difference of large sums,
and twice the digits keep that right when the fit is exact.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

SPLITTER = 2.0**27 + 1


def chunk_length(device: torch.device, width: int) -> int:
    """How many items of `width` numbers to take at once. A dozen such temporaries are alive."""
    return max(1, (2**23 if device.type == "cuda" else 2**20) // width)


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
        """The difference, rounded to float64."""
        high, low = self.plus(Pair(-other.high, -other.low))
        return high + low

    def times(self, other: "Pair") -> "Pair":
        (a, b), (c, d) = _halves(self.high), _halves(other.high)
        high = self.high * other.high
        error = ((a * c - high) + a * d + b * c) + b * d
        return Pair(high, error + self.high * other.low + self.low * other.high)

    def sum(self, dim: int) -> "Pair":
        high, low = self.high.movedim(dim, 0), self.low.movedim(dim, 0)
        while (n := len(high)) > 1:
            half = n // 2
            both = Pair(high[:half], low[:half]).plus(Pair(high[n - half :], low[n - half :]))
            high = torch.cat([both.high, high[half : n - half]])
            low = torch.cat([both.low, low[half : n - half]])
        return Pair(high[0], low[0])


def product(terms: Iterable[Pair]) -> Pair:
    result, *rest = terms
    for term in rest:
        result = result.times(term)
    return result


def _gram(left: Tensor, right: Tensor) -> Pair:
    runs = max(len(left), len(right))
    step = chunk_length(left.device, runs * left.shape[1] * right.shape[1])
    gram = Pair.of(left.new_zeros(()))
    for a, b in zip(left.split(step, 2), right.split(step, 2), strict=True):
        gram = gram.plus(Pair.of(a[:, :, None]).times(Pair.of(b[:, None])).sum(3))
    return gram


def inner(
    left: Iterable[Tensor], right: Iterable[Tensor], gram: Callable[[Tensor, Tensor], Pair] = _gram
) -> Pair:
    """The inner product of two CP models with factors `[runs or 1, rank, n]`, per run."""
    return product(gram(a, b) for a, b in zip(left, right, strict=True)).sum(2).sum(1)


def _halves(value: Tensor) -> tuple[Tensor, Tensor]:
    """Two numbers of 26 bits each, whose products are exact."""
    spread = SPLITTER * value
    high = spread - (spread - value)
    return high, value - high
