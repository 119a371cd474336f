"""The bounds of a general problem, and random points within them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chitorch.result import Matrix

_DECADES = 30.0  # the ratio of the bounds from which a box is filled on a logarithmic scale
_SPREAD = 2.5  # decades: the typical distance of a free parameter from 1
_TAIL, _TAIL_SPREAD = 0.2, 8.0  # the share that lie further off, as SI units put them, and how far
_VAST = 1e8
_POSITIVE = 0.7  # the share of free parameters that are


class Box(NamedTuple):
    lower: Matrix
    upper: Matrix

    @property
    def is_bounded(self) -> bool:
        """Whether it tells the size of every parameter."""
        return bool(np.isfinite(self).all() and not self._vast.any())

    @property
    def _vast(self) -> NDArray[np.bool_]:
        """From about zero to a bound such as 1e20, which may only stand for infinity."""
        return (self.lower < 1) & (self.upper > -1) & (np.abs(self).max(0) > _VAST)

    def from_unit_cube(self, uniform: Matrix) -> Matrix:
        """Numbers in [0, 1] themselves where the box allows, and otherwise next to a bound."""
        first = np.clip(0, self.lower, np.maximum(self.upper - 1, self.lower))
        return first + uniform * np.minimum(self.upper - first, 1)

    def draw(self, generator: np.random.Generator, count: int) -> Matrix:
        """`[count, size]`. What no bound settles, sign and magnitude, is spread widely."""
        lower, upper = self
        place, side, scale, tail, way = generator.random((5, count, len(lower)))
        size = 10 ** generator.normal(0, np.where(tail < _TAIL, _TAIL_SPREAD, _SPREAD))
        with np.errstate(all="ignore"):
            even, signed = lower + place * (upper - lower), np.where(side < _POSITIVE, size, -size)
            wide = np.maximum(upper / lower, lower / upper) >= _DECADES
            closed = np.where(wide, lower * (upper / lower) ** place, even)
            # Toward zero a box spans all decades. Half of its points take up the six nearest.
            small = even * 10 ** (-6 * (2 * scale - 1).clip(min=0))
            closed = np.where((lower <= 0) & (upper >= 0), small, closed)
            bound, sign = (
                np.where(np.isfinite(lower), lower, upper),
                np.where(lower > -np.inf, 1, -1),
            )
            beyond = bound + sign * size * np.where(bound, abs(bound), 1)
        inside = (lower < signed) & (signed < upper)
        bounded = np.isfinite(closed) & ~(self._vast & inside & (way < 0.8))
        points = np.where(bounded, closed, np.where(inside, signed, beyond))
        return points.clip(lower, upper)
