"""What a loss must offer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor

from chitorch.data import Data


class Loss(ABC):
    """Σ weight·loss(x, m) over the entries x of the data and m of a model.

    Attributes:
        degree: scaling both x and m by c scales the loss by c to this power.
    """

    degree: ClassVar[int]

    @abstractmethod
    def total(self, data: Data, factors: Sequence[Tensor]) -> Tensor:
        """The sum for each run, in float64, free of cancellation and without waiting."""

    def measure(self, data: Data, factors: Sequence[Tensor], norm2: float) -> Tensor:
        """`total` by the fastest way that is exact, which may wait for the host."""
        return self.total(data, factors)
