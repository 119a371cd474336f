"""The penalty α‖W − H‖² of symmetric NMF, and the rules that change it.

M ≈ H Hᵀ is fitted as M ≈ W Hᵀ with this penalty (Kuang, Yun and Park 2015). α is β times a unit
that comes from the data.
"""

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
"""A function from β, `least`, ‖W − H‖² and H's squared step to the next β and `least`.

It is written with `kernels.elementwise`, so that Triton can compile it.
"""


def adaptive(beta: Tensor, least: Tensor, gap: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """Raise β if the gap ‖W − H‖² is much larger than the step, and lower it if it is smaller.

    A gap no larger than the step only shows that the run is moving. A much larger one will not
    close by itself, and would open again at this β, which therefore becomes the `least`.
    """
    lowered = if_above(beta * _LOWER, least, beta * _LOWER, least)
    raised = if_above(beta * _RAISE, _MOST, _MOST, beta * _RAISE)
    otherwise = if_above(step * _CLOSED, gap, lowered, beta)
    return if_above(gap, step * _OPEN, raised, otherwise), if_above(gap, step * _OPEN, beta, least)


def geometric(beta: Tensor, least: Tensor, gap: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """Raise β by one per cent."""
    return if_above(beta * _GEOMETRIC, _MOST, _MOST, beta * _GEOMETRIC), least


class Snapshot(NamedTuple):
    """H at one iteration, with the normal equations of W that it gives. They determine f.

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
    """The state of the penalty in each run. `Backend.couple` may overwrite all but `pair`.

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
        """Recompute `alpha` and `penalty` from β."""
        self.alpha[:, 0, 0] = self.beta * self.unit
        self.penalty[:, 1:] = self.alpha + self.l2
