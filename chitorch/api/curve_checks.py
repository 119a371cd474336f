"""Numerical checks of a residual function: its real precision, and its automatic derivatives."""

import numpy as np
import torch

from chitorch.problems import Residual
from chitorch.result import Matrix

_SPACINGS = 0.83 * 10.0 ** np.array([-7, -6, -5, -4, -3, -2.5, -2])  # relative to x
_POINTS = 8  # how many are evaluated at each spacing
_LEAST_NOISE = 1e-11  # noise below this leaves differences for float64 three digits
_AGREEMENT = 1e-4  # the relative error of a derivative that is of no consequence


def measured_eps(problem: Residual, x: Matrix) -> float:
    """Return the residual's relative rounding error near x, or 0 if it is that of x's dtype.

    The dtype that it returns does not tell, since any step inside may be in float32 or float16.
    Fourth differences along a line do (Moré and Wild 2011, "Estimating computational noise"): those
    of a smooth function grow with the spacing, while those of noise stay level.
    """
    weights = np.random.default_rng(0).uniform(0.5, 1, len(x))
    direction = _inward(problem, x, np.where(x != 0, np.abs(x), 1) * weights, 0.1)
    offsets = _SPACINGS[:, None, None] * np.arange(1, _POINTS + 1)[:, None]
    values = _values(problem, x + offsets * direction)
    values = values[..., np.isfinite(values).all((0, 1))]
    own = torch.finfo(problem.dtype).eps
    with np.errstate(all="ignore"):
        rise, fourth = (np.square(np.diff(values, n, axis=1)).sum(2).mean(1) ** 0.5 for n in (1, 4))
        noise = fourth / 70**0.5  # a fourth difference has 70 times the variance
        level = (noise[1:] < 2.5 * noise[:-1]) & (noise[:-1] < 2.5 * noise[1:])
        level &= (noise[1:] < rise[1:] / 10) & (rise[1:] > 2 * rise[:-1])
        level &= noise[1:] > 30 * own * np.linalg.norm(values[0, 0])
        relative = noise / rise * _SPACINGS
    eps, assumed = relative[1:][level].max(initial=0), problem.function.eps
    if not eps and rise.any():  # values that vary, yet all fit a shorter format, were rounded to it
        exact = torch.from_numpy(values)
        formats = (torch.bfloat16, torch.float16, torch.float32)
        eps = next((torch.finfo(f).eps / 4 for f in formats if (exact.to(f) == exact).all()), 0)
    if not eps and not (relative[4 * assumed < _SPACINGS] < assumed / 100).any():
        return assumed  # nothing here refutes what was found elsewhere
    return float(eps) if eps > max(_LEAST_NOISE, 30 * own) else 0.0


def derivatives_hold(problem: Residual, x: Matrix, sizes: Matrix) -> bool:
    """Return False if automatic derivatives near x contradict differences, as after `detach`.

    The gap between the forward and the backward difference bounds the error of their mean.
    """
    step = _inward(problem, x, problem.eps ** (1 / 3) * sizes, 2)
    middle = (x + step).clip(*problem.box)
    found = problem.function.derivatives(problem.tensor(middle[None]))
    if found is None:
        return True
    behind, here, ahead = _values(problem, middle + np.multiply.outer([-1, 0, 1], np.diag(step)))
    with np.errstate(all="ignore"):
        rise, exact = (ahead - behind) / 2, found[0].double().cpu().numpy() * step[:, None]
        known = np.isfinite(rise + exact)
        error, bend, size, value = (
            np.linalg.norm(np.where(known, part, 0), axis=1)
            for part in (exact - rise, ahead - 2 * here + behind, rise, here)
        )
        noise = problem.eps * value + problem.eps ** (2 / 3) * np.linalg.norm(size)
        return not (error > 2 * bend + _AGREEMENT * size + 4 * noise).any()


def _inward(problem: Residual, x: Matrix, step: Matrix, reach: float) -> Matrix:
    """Return `step`, turned and shortened so that x + reach × step is within the bounds."""
    with np.errstate(over="ignore"):
        below, above = (x - problem.box.lower) / reach, (problem.box.upper - x) / reach
    return np.where(above >= below, np.minimum(step, above), -np.minimum(step, below))


def _values(problem: Residual, points: Matrix) -> Matrix:
    """Return the residuals at `[..., size]` points, on the host."""
    return problem.function(problem.tensor(points.clip(*problem.box))).double().cpu().numpy()
