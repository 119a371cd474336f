"""Huber's loss: r² up to |r| = δ, and 2δ|r| − δ² beyond, where r = √weight·(x − m)."""

from torch import Tensor

from chitorch.kernels.elementwise import clip, if_above, sqrt
from chitorch.kernels.interface.entries import Terms
from chitorch.losses.entrywise import Entrywise


def value(x: Tensor, m: Tensor, w: Tensor, delta: float) -> Tensor:
    r = sqrt(w) * (x - m)
    return clip(r, delta) * (2 * r - clip(r, delta))


def derivatives(x: Tensor, m: Tensor, w: Tensor, delta: float) -> tuple[Tensor, Tensor]:
    """Return the slope, and the curvature of a parabola above the loss, so full steps descend."""
    root = sqrt(w)
    r = root * (x - m)
    pull = clip(r, delta)
    return -2 * root * pull, 2 * w * if_above(r * r, pull * pull, pull / r, 1)


def remainder(x: Tensor, m: Tensor, d: Tensor, w: Tensor, delta: float) -> Tensor:
    root = sqrt(w)
    r = root * (x - m)
    before, after = clip(r, delta), clip(r - root * d, delta)
    return (after - before) * (2 * (r - root * d) - after - before)


class Huber(Entrywise):
    """Least squares for small residuals, and linear for outliers (Huber 1964)."""

    name, option = "huber", "delta"
    degree, curvature = 2, 2.0

    def __init__(self, delta: float | None = None) -> None:
        if delta is None:
            raise ValueError(
                "loss='huber' needs delta, the residual beyond which an entry counts as an "
                "outlier: about 1.35 times the standard deviation of the noise"
            )
        super().__init__(delta)
        self.terms = Terms(value, derivatives, remainder, delta)

    def in_units(self, scale: float, weight: float = 1.0) -> "Huber":
        return Huber(self.terms.parameter / (scale * weight**0.5))
