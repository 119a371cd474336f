"""A ridge penalty that decays to zero over a run's first iterations.

At some ranks CP has no best fit (de Silva and Lim 2008), and runs drift off with ever larger
components. The penalty keeps them small until the run is near a true minimum. While it lasts, the
run minimises and reports f + ridge·‖point‖², which never rises.
"""

from typing import NamedTuple

from torch import Tensor


class Fade(NamedTuple):
    """The schedule of the ridge: first·rateᵏ at iteration k, and zero from iteration `length` on.

    The ridge is in the problem's units, in which ‖X‖ is 1.
    """

    first: float
    rate: float
    length: int

    def at(self, age: Tensor) -> Tensor:
        """Return the ridge of runs that have made `age` iterations."""
        return self.first * self.rate ** age.double() * (age < self.length)
