"""The negative binomial loss x·log(x/m) − (x + α)·log((x + α)/(m + α)), for real counts.

It is the likelihood of counts whose variance is m + m²/α, and tends to KL as α grows. As written
above, its two terms cancel where m is far above α. The functions here use the equal form
x·g(m(x + α) / x(m + α)) + α·g((x + α)/(m + α)) with g(r) = r − 1 − log r, whose terms are positive.
"""

import math

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from chitorch.kernels.elementwise import if_above, log_gap
from chitorch.kernels.interface.entries import Terms
from chitorch.losses.entrywise import Entrywise
from chitorch.losses.residuals import Residuals

_FIRST_GUESS = 30.0  # typical of mutation catalogues, and only where the estimate begins
_LEAST, _MOST = 1e-3, 1e2  # the range that is searched; the latter in units of the largest mean
_POISSON = 1e5  # times the largest mean: the α that stands for infinity
_SIGNIFICANT = 2.0  # the gain in log-likelihood over Poisson's law that a finite α must bring


def value(x: Tensor, m: Tensor, w: Tensor, alpha: float) -> Tensor:
    inverse = 1 / (m + alpha)
    excess, ratio = (x - m) * inverse, (x + alpha) * inverse
    first = if_above(
        x, 0, x * log_gap((0 - excess) * alpha / x, ratio * m / x), alpha * m * inverse
    )
    return w * (first + alpha * log_gap(excess, ratio))


def derivatives(x: Tensor, m: Tensor, w: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
    """Return the slope and the curvature, which is raised to zero where the loss is concave."""
    inverse, shifted = 1 / m, 1 / (m + alpha)
    ratio, weight = x * inverse, w * alpha * shifted
    bend = ratio * (inverse + shifted) - shifted
    return weight * (1 - ratio), weight * if_above(bend, 0, bend, 0)


def remainder(x: Tensor, m: Tensor, d: Tensor, w: Tensor, alpha: float) -> Tensor:
    """Return the change beyond first order. As under KL, m may not fall a hundredfold."""
    u, v = if_above(x, 0, d / m, 0), d / (m + alpha)
    q = u * alpha / (m + alpha + d)
    rest = x * (log_gap(q, 1 + q) + q * v) - alpha * log_gap(v, 1 + v)
    return if_above(u, -0.99, if_above(v, -0.99, w * rest, 1e30), 1e30)


class NegativeBinomial(Entrywise):
    """The likelihood of overdispersed counts (Gouvert, Oberlin and Févotte 2020).

    Without a `dispersion` it has a first guess, and asks to be `estimated`.
    """

    name, option = "negative-binomial", "dispersion"
    degree, curvature = 1, 1.0
    positive = for_counts = True
    weights_by_scaling = False

    def __init__(self, dispersion: float | None = None) -> None:
        super().__init__(dispersion or _FIRST_GUESS)
        self.needs_estimate = dispersion is None
        self.terms = Terms(value, derivatives, remainder, dispersion or _FIRST_GUESS)

    def in_units(self, scale: float, weight: float = 1.0) -> "NegativeBinomial":
        return NegativeBinomial(self.terms.parameter / scale)

    def estimated(self, residuals: Residuals) -> "NegativeBinomial":
        return NegativeBinomial(estimate_dispersion(residuals))

    def redraw(self, generator: np.random.Generator, x: NDArray[np.float64]) -> NDArray[np.int64]:
        """Return counts with mean x and variance x + x(x − 1)/(α + 1).

        That is an unbiased estimate of m + m²/α. At α = 1, x + x²/α would be twice as large.
        """
        spread = (1 - 1 / np.maximum(x, 1 + 1e-9)) / (self.terms.parameter + 1)
        return generator.poisson(x * generator.gamma(1 / spread, spread))


def estimate_dispersion(residuals: Residuals) -> float:
    """Return the α that maximises the adjusted profile likelihood (Cox and Reid 1987).

    The adjustment allows for the part of the noise that the fitted model has absorbed. If Poisson's
    law fits as well as any α, the result is so large that the loss is KL to five digits.
    """
    from scipy.optimize import minimize_scalar  # SciPy's larger parts are slow to import
    from scipy.special import gammaln

    x, m, share, leverage = residuals
    counts, which = np.unique(x, return_inverse=True)
    shares = np.bincount(which, share)

    def loss_beside_poisson(log_alpha: float) -> float:
        alpha = math.exp(log_alpha)
        rising = gammaln(counts + alpha) - gammaln(alpha) - counts * log_alpha
        rest = m - (x + alpha - leverage / 2) * np.log1p(m / alpha)
        return -float((shares * rising).sum() + (share * rest).sum())

    largest = max(float(m.max(initial=0)), 1.0)
    bounds = math.log(_LEAST), math.log(_MOST * largest)
    best = minimize_scalar(loss_beside_poisson, bounds=bounds, options={"xatol": 5e-3})
    return float(f"{math.exp(best.x) if best.fun < -_SIGNIFICANT else _POISSON * largest:.3g}")
