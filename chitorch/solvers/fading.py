"""A ridge that fades, for ranks at which runs drift off toward fits that do not exist.

While it lasts, the run minimises and reports f + ridge·‖point‖², which only falls. It keeps the
components small until the run has found a valley that has a bottom.
"""

from typing import NamedTuple

from torch import Tensor


class Fade(NamedTuple):
    """The ridge is `first` at the start, shrinks by `rate`, and is zero after `length` iterations.

    It is in the problem's units, in which ‖X‖ is 1.
    """

    first: float
    rate: float
    length: int

    def at(self, age: Tensor) -> Tensor:
        return self.first * self.rate ** age.double() * (age < self.length)
