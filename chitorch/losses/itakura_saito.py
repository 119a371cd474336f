"""The Itakura–Saito divergence x/m − log(x/m) − 1, for noise in proportion to the signal."""

from torch import Tensor

from chitorch.kernels.elementwise import if_above, log_gap
from chitorch.kernels.interface.entries import Terms
from chitorch.losses.entrywise import Entrywise


def value(x: Tensor, m: Tensor, w: Tensor, _: float) -> Tensor:
    return w * log_gap((x - m) / m, x / m)


def derivatives(x: Tensor, m: Tensor, w: Tensor, _: float) -> tuple[Tensor, Tensor]:
    """Return the slope, and the expected curvature 1/m², raised where m < x so steps descend."""
    inverse = 1 / m
    ratio = x * inverse
    return w * inverse * (1 - ratio), w * inverse * inverse * if_above(ratio, 1, ratio, 1)


def remainder(x: Tensor, m: Tensor, d: Tensor, w: Tensor, _: float) -> Tensor:
    u = d / m
    return if_above(u, -0.99, w * (x * u * u / (m + d) - log_gap(u, 1 + u)), 1e30)


class ItakuraSaito(Entrywise):
    """The likelihood of multiplicative gamma noise (Févotte, Bertin and Durrieu 2009)."""

    name, degree, curvature = "itakura-saito", 0, 1.0
    positive, allows_zeros, weights_by_scaling = True, False, False
    terms = Terms(value, derivatives, remainder, 0.0)
