"""What ties W to H in the symmetric method: the penalty α‖W − H‖², and the rules for β in α."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from chitorch.kernels.elementwise import if_above

_GEOMETRIC = 1.01
_RAISE, _LOWER = 1.25, 0.9
_OPEN, _CLOSED = 4.0, 1.0
_MOST = 1e9

Rule = Callable[[Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
"""The next β and `least`, from those, ‖W − H‖² and the squared step of H. Triton compiles it."""


def adaptive(beta: Tensor, least: Tensor, gap: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """A gap ‖W − H‖² no larger than the step only shows that the run is moving. One that is
    much larger will not close by itself, and would open again if β came back below here."""
    lowered = if_above(beta * _LOWER, least, beta * _LOWER, least)
    raised = if_above(beta * _RAISE, _MOST, _MOST, beta * _RAISE)
    otherwise = if_above(step * _CLOSED, gap, lowered, beta)
    return if_above(gap, step * _OPEN, raised, otherwise), if_above(gap, step * _OPEN, beta, least)


def geometric(beta: Tensor, least: Tensor, gap: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    return if_above(beta * _GEOMETRIC, _MOST, _MOST, beta * _GEOMETRIC), least


class Snapshot(NamedTuple):
    """H, and the normal equations of W that it gives. f follows from these.

    Attributes:
        factor: `[runs, rank, n]`, as is its `product` with M.
        gram: `[runs, rank, rank, 1]`, or with weights `[runs, rank, rank, n]`.
    """

    factor: Tensor
    gram: Tensor
    product: Tensor

    def copy(self) -> "Snapshot":
        return Snapshot(*(part.clone(memory_format=torch.contiguous_format) for part in self))


@dataclass
class Coupling:
    """Each run's β, and what goes with it. `Backend.couple` may overwrite all but `pair`.

    Attributes:
        pair: `[runs, rank, 2n]`, W and H.
        unit: α over β.
        l1, l2: the user's penalties, on each of W and H.
        beta: `[runs]` in float64, as are the next three.
        least: the β below which the rule does not go.
        excess: how far f is above the lowest that it has been.
        promise: the latest α‖W − H‖².
        alpha: `[runs, 1, 1]`.
        penalty: as in a `Block`, with α added to l2.
    """

    pair: Tensor
    rule: Rule
    unit: float
    l1: float
    l2: float
    beta: Tensor
    least: Tensor
    excess: Tensor

    def __post_init__(self) -> None:
        runs, rank, _ = self.pair.shape
        self.promise, self.alpha = torch.zeros_like(self.beta), self.pair.new_empty(runs, 1, 1)
        self.penalty = self.pair.new_full((runs, 2, rank), self.l1)
        self.follow_beta()

    def follow_beta(self) -> None:
        self.alpha[:, 0, 0] = self.beta * self.unit
        self.penalty[:, 1:] = self.alpha + self.l2
