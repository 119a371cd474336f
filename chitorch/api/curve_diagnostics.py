"""Diagnostics of `least_squares` runs: whether each ended at a minimum, and its covariance.

Both come from the Jacobian J of the residual at the run's last point.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.problems import Residual
from chitorch.result import Matrix

_INERT = 1e-5  # a change of the residual below this part of its norm counts as none
_FAR = 1e3  # a parameter that has grown by this factor may be diverging
_NEAR = 1e-4  # a relative step over which a smooth residual changes, even at an extremum
_ON_BOUND = 1e-9  # a bound is reached if the rest of the way changes the residual by this part
_STEEP = 1e-3  # the largest cosine between the residual and a column of J at a minimum
_NOT_SMOOTH = (
    "f still has a slope in {}, but no step lowers it: the residual may not be smooth, "
    "or be NaN or masked just beyond"
)


class Diagnosis(NamedTuple):
    """What the Jacobian tells of the end of one run.

    Attributes:
        fault: why the run is not at a minimum, or None if it is.
        covariance: the estimated `[size, size]` covariance of the parameters.
        confounded: which parameters can change together without changing the residual.
        rounding: the value of f that rounding alone explains.
    """

    fault: str | None
    covariance: Matrix
    confounded: NDArray[np.bool_]
    rounding: float


def diagnose(problem: Residual, points: Matrix, starts: Matrix) -> list[Diagnosis]:
    """Diagnose the runs that began at `starts` and ended at `points`, both `[runs, size]`.

    If a GPU has no room for all of them, they are taken in halves.
    """
    if len(points) == 1:
        return _diagnose_batch(problem, points, starts)
    with suppress(torch.cuda.OutOfMemoryError):
        return _diagnose_batch(problem, points, starts)
    halves = zip(np.array_split(points, 2), np.array_split(starts, 2), strict=True)
    return [diagnosis for half in halves for diagnosis in diagnose(problem, *half)]


def _diagnose_batch(problem: Residual, points: Matrix, starts: Matrix) -> list[Diagnosis]:
    """Evaluate the residual and J for all runs at once, and then diagnose each on the host."""
    sizes = np.maximum(np.abs(points), np.where(starts != 0, np.abs(starts), 1) * (points == 0))
    extent = np.maximum(sizes, np.abs(starts))
    x, steps = (
        torch.from_numpy(a).to(problem.device, problem.dtype)
        for a in (points, sizes + 1e-3 * extent)
    )
    residuals = problem.function(x)
    jacobians = problem.jacobian(x, residuals, steps)
    # J cannot tell a plateau from a parameter that is rightly zero. A long step away from zero
    # can. Two are tried: the parameter's largest magnitude, and the length over which its present
    # slope would change the residual by its whole norm.
    norms = jacobians.double().norm(dim=2)
    enough = (residuals.norm(dim=1, keepdim=True) / norms).nan_to_num(0, 0).cpu().numpy()
    long, longer, short = (
        _sensitivities(problem, points, length, residuals)
        for length in (extent, np.maximum(extent, enough), _NEAR * extent)
    )
    flat = (short == 0) & (norms == 0).cpu().numpy() & (points != 0)
    changes = np.where(flat, 0, np.fmax(long, longer))
    arrays = (tensor.double().cpu().numpy() for tensor in (residuals, jacobians))
    with np.errstate(all="ignore"):
        return [
            _diagnose_run(problem, *run)
            for run in zip(points, starts, changes, *arrays, strict=True)
        ]


def _sensitivities(problem: Residual, points: Matrix, length: Matrix, residuals: Tensor) -> Matrix:
    """Return how much the residual changes when each parameter alone moves by `length`.

    It moves away from zero, or half as far toward zero if a bound is in the way. A parameter that
    cannot move at all gets infinity.
    """
    ends = (points + np.where(points < 0, -length, length)).clip(*problem.box)
    inward = (points - np.sign(points) * length / 2).clip(*problem.box)
    ends = np.where(ends == points, inward, ends)
    probes = np.where(np.eye(points.shape[1], dtype=bool), ends[:, None], points[:, None])
    changes = problem.function(torch.from_numpy(probes).to(residuals)) - residuals[:, None]
    return np.where(ends == points, np.inf, changes.norm(dim=2).double().cpu().numpy())


def parameter_names(chosen: NDArray[np.bool_]) -> str:
    """Return the parameters that a boolean vector chooses as text, such as "x[0], x[2]"."""
    names = [f"x[{index}]" for index in np.flatnonzero(chosen)]
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)


def _diagnose_run(
    problem: Residual, x: Matrix, start: Matrix, changes: Matrix, residual: Matrix, jacobian: Matrix
) -> Diagnosis:
    """Diagnose one run, from its `_sensitivities`, its residual and its `[size, m]` Jᵀ."""
    (lower, upper), eps = problem.box, problem.eps
    norms, misfit = np.linalg.norm(jacobian, axis=1), float(np.linalg.norm(residual))
    error = max(64 * torch.finfo(problem.dtype).eps, 4 * eps)  # a measured eps needs less margin
    rounding = error * float(np.linalg.norm(norms * x))
    # The covariance is σ²(JᵀJ)⁻¹. Parameters that enter the null space of J get infinity.
    scale = np.where((norms > 0) & (lower < upper), norms, np.inf)
    left, values, _ = np.linalg.svd(jacobian / scale[:, None], full_matrices=False)
    kept = values > eps**0.6 * values[0]
    root = left[:, kept] / values[kept] / scale[:, None]  # a square root of (JᵀJ)⁻¹
    null = (np.square(left[:, kept]).sum(1) < 1 - eps**0.4) & (lower < upper)
    observed = problem.function.observed
    if problem.function.is_complex:  # a part that is always zero is no observation
        moves = (np.abs(jacobian) > eps**0.5 * norms[:, None]).any(0)
        nonzero = moves | (np.abs(residual) * len(residual) ** 0.5 > rounding)
        nonzero[::2] |= ~nonzero[1::2]  # an entry of zero is one observation
        observed &= nonzero
    freedom = int(observed.sum() - (lower < upper).sum())
    covariance = root @ root.T * (misfit**2 / max(freedom, 1))
    covariance[null | (freedom <= 0)] = covariance[:, null | (freedom <= 0)] = np.inf

    # Look for signs that this is no minimum, among the parameters that no bound holds.
    slope = jacobian @ residual
    room = np.where(slope > 0, x - lower, upper - x)
    movable = (room > 0) & ~(room * norms < _ON_BOUND * misfit)
    free = np.where(movable, scale, np.inf)
    newton = -np.linalg.lstsq((jacobian / free[:, None]).T, residual, eps**0.6)[0] / free
    inert = changes <= _INERT * misfit
    drifting = (np.abs(x) > _FAR * np.abs(start)) & (start != 0) & movable
    drifting &= null | (newton * np.sign(x) > np.abs(x) / 2)
    # Large terms that cancel, and can no longer be told apart, have drifted as well.
    terms, net = np.linalg.norm(null * norms * x), np.linalg.norm((null * x) @ jacobian)
    drifting |= null & movable & (terms > _FAR * net) & (net > misfit / 10)
    steep = movable & (np.abs(slope) / scale > _STEEP * misfit + rounding)
    at_probe = np.linalg.norm(problem.function.sample)
    hidden = null & (misfit <= rounding and not problem.init and _FAR * misfit > at_probe > 0)
    causes = {"{} grew so large that rounding hides f": hidden}
    if misfit > rounding:
        causes = {
            "the residual does not depend on {} there": inert,
            "{} went off toward infinity, where f only levels out": drifting,
            _NOT_SMOOTH: steep,
        }
    faults = (text.format(parameter_names(at)) for text, at in causes.items() if at.any())
    return Diagnosis(next(faults, None), covariance, null & (freedom > 0), rounding**2)
