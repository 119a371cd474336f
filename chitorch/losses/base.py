"""What a loss must offer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor

from chitorch.data import Data


class Loss(ABC):
    """Σ weight·loss(x, m) over the entries x of the data and m of a model.

    Attributes:
        name: as in `Result.loss`.
        degree: scaling both x and m by c scales the loss by c to this power.
        curvature: the second derivative in m, at m = x = 1.
        positive: it needs x ≥ 0, and m > 0 wherever x > 0.
        linear_at_zero: at x = 0 it is m, so that the zeros of sparse data need no visit.
    """

    name: ClassVar[str]
    degree: ClassVar[int]
    curvature: ClassVar[float]
    positive: ClassVar[bool] = False
    linear_at_zero: ClassVar[bool] = False

    def in_units(self, unit: float) -> "Loss":
        """The same loss for data that was scaled so that f is divided by `unit`."""
        return self

    @abstractmethod
    def total(self, data: Data, factors: Sequence[Tensor]) -> Tensor:
        """The sum for each run, in float64, free of cancellation and without waiting."""

    def measure(self, data: Data, factors: Sequence[Tensor], norm2: float) -> Tensor:
        """`total` by the fastest way that is exact, which may wait for the host."""
        return self.total(data, factors)
