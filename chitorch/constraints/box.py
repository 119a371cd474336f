"""Box constraints on the parameters of `least_squares`, and random starts within them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chitorch.result import Matrix

_LOG_RATIO = 30.0  # bounds that differ by this factor or more are sampled log-uniformly
_SPREAD = 2.5  # the standard deviation of log10 of an unbounded parameter's magnitude
_TAIL, _TAIL_SPREAD = 0.2, 8.0  # the share of draws with a wider spread, as SI units need
_HUGE = 1e8  # a bound beyond this may only stand for infinity
_POSITIVE = 0.7  # the probability that an unbounded parameter is drawn positive


class Box(NamedTuple):
    """A lower and an upper bound for each parameter. Either may be infinite."""

    lower: Matrix
    upper: Matrix

    @property
    def is_bounded(self) -> bool:
        """Whether the bounds tell the order of magnitude of every parameter."""
        return bool(np.isfinite(self).all() and not self._nearly_unbounded.any())

    @property
    def _nearly_unbounded(self) -> NDArray[np.bool_]:
        """Which parameters range from about zero to a huge bound, such as 1e20."""
        return (self.lower < 1) & (self.upper > -1) & (np.abs(self).max(0) > _HUGE)

    def from_unit_cube(self, uniform: Matrix) -> Matrix:
        """Map numbers in [0, 1] into the box: unchanged if they fit, else next to a bound."""
        first = np.clip(0, self.lower, np.maximum(self.upper - 1, self.lower))
        return first + uniform * np.minimum(self.upper - first, 1)

    def draw(self, generator: np.random.Generator, count: int) -> Matrix:
        """Return `[count, size]` random points in the box.

        Where the bounds leave a parameter's sign or magnitude open, the draws cover both signs and
        many orders of magnitude.
        """
        lower, upper = self
        place, side, scale, tail, way = generator.random((5, count, len(lower)))
        size = 10 ** generator.normal(0, np.where(tail < _TAIL, _TAIL_SPREAD, _SPREAD))
        with np.errstate(all="ignore"):
            even, signed = lower + place * (upper - lower), np.where(side < _POSITIVE, size, -size)
            wide = np.maximum(upper / lower, lower / upper) >= _LOG_RATIO
            within = np.where(wide, lower * (upper / lower) ** place, even)
            # A range that includes zero spans all magnitudes, so half of the draws are shrunk
            # by up to six powers of ten.
            small = even * 10 ** (-6 * (2 * scale - 1).clip(min=0))
            within = np.where((lower <= 0) & (upper >= 0), small, within)
            bound = np.where(np.isfinite(lower), lower, upper)
            sign = np.where(lower > -np.inf, 1, -1)
            beyond = bound + sign * size * np.where(bound, abs(bound), 1)
        inside = (lower < signed) & (signed < upper)
        bounded = np.isfinite(within) & ~(self._nearly_unbounded & inside & (way < 0.8))
        points = np.where(bounded, within, np.where(inside, signed, beyond))
        return points.clip(lower, upper)
