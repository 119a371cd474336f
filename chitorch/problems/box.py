"""The bounds of a general problem, and random points within them."""

from typing import NamedTuple

import numpy as np

from chitorch.problems.model import Matrix

_DECADES = 30.0  # the ratio of the bounds from which a box is filled on a logarithmic scale
_SPREAD = 2.5  # decades: the typical distance of a free parameter from 1
_POSITIVE = 0.7  # the share of free parameters that are


class Box(NamedTuple):
    lower: Matrix
    upper: Matrix

    @property
    def closed(self) -> bool:
        return bool(np.isfinite(self).all())

    def unit(self, uniform: Matrix) -> Matrix:
        """Numbers in [0, 1] themselves where the box allows, and otherwise next to a bound."""
        first = np.clip(0, self.lower, np.maximum(self.upper - 1, self.lower))
        return first + uniform * np.minimum(self.upper - first, 1)

    def draw(self, generator: np.random.Generator, count: int) -> Matrix:
        """`[count, size]`. What no bound settles, sign and magnitude, is spread widely."""
        lower, upper = self
        place, side, scale = generator.random((3, count, len(lower)))
        size = 10 ** generator.normal(0, _SPREAD, place.shape)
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
        points = np.where(np.isfinite(upper - lower), closed, np.where(inside, signed, beyond))
        return points.clip(lower, upper)
