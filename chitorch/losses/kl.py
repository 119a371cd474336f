"""The Kullback–Leibler divergence x·log(x/m) − x + m: the Poisson likelihood, for counts."""

from torch import Tensor

from chitorch.kernels.elementwise import if_above, log_gap
from chitorch.kernels.interface.entries import Terms
from chitorch.losses.entrywise import Entrywise


def value(x: Tensor, m: Tensor, w: Tensor, _: float) -> Tensor:
    return w * if_above(x, 0, x * log_gap((m - x) / x, m / x), m)


def derivatives(x: Tensor, m: Tensor, w: Tensor, _: float) -> tuple[Tensor, Tensor]:
    inverse = 1 / m
    ratio = w * x * inverse
    return w - ratio, ratio * inverse


def remainder(x: Tensor, m: Tensor, d: Tensor, w: Tensor, _: float) -> Tensor:
    """Return the change beyond first order, which is vast for a step that divides m by 100.

    That refuses such a step. Newton's method would need many iterations to undo it, since it only
    doubles an m that is too small.
    """
    u = if_above(x, 0, d / m, 0)
    return if_above(u, -0.99, w * x * log_gap(u, 1 + u), 1e30)


class KullbackLeibler(Entrywise):
    """The generalised Kullback–Leibler divergence (Lee and Seung 2001)."""

    name, aliases = "kl", ("kullback-leibler", "poisson")
    degree, curvature = 1, 1.0
    positive = linear_at_zero = self_concordant = for_counts = assumes_poisson = True
    terms = Terms(value, derivatives, remainder, 0.0)
