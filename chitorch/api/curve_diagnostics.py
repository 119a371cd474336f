"""What J at the end of a general least-squares run tells: whether that is a minimum, how sharp."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chitorch.problems import Residual
from chitorch.result import Matrix

_IDLE = 1e-5  # of the residual's norm: a change that is none
_FAR = 1e3  # times the start, or times what is left of terms that cancel
_NEAR = 1e-4  # of a parameter: a step over which a smooth residual changes, even at its extreme
_ON_BOUND = 1e-9  # of the residual's norm: what is left of the way to a bound
_STEEP = 1e-3  # the cosine between the residual and a column of J


class Verdict(NamedTuple):
    """Of one run.

    Attributes:
        fault: why it is not at a minimum, if it is not.
        confounded: the parameters that can change together without changing the residual.
        rounding: the value of f that rounding alone explains.
    """

    fault: str | None
    covariance: Matrix
    confounded: list[int]
    rounding: float


def judge(problem: Residual, points: Matrix, starts: Matrix) -> list[Verdict]:
    """For `[runs, size]` ends and beginnings. In halves, if a GPU has no room for them all."""
    if len(points) == 1:
        return _judged(problem, points, starts)
    with suppress(torch.cuda.OutOfMemoryError):
        return _judged(problem, points, starts)
    halves = zip(np.array_split(points, 2), np.array_split(starts, 2), strict=True)
    return [verdict for half in halves for verdict in judge(problem, *half)]


def _judged(problem: Residual, points: Matrix, starts: Matrix) -> list[Verdict]:
    sizes = np.maximum(np.abs(points), np.where(starts != 0, np.abs(starts), 1) * (points == 0))
    reach = np.maximum(sizes, np.abs(starts))
    x, steps = (
        torch.from_numpy(a).to(problem.device, problem.dtype)
        for a in (points, sizes + 1e-3 * reach)
    )
    residuals = problem.function(x)
    jacobians = problem.jacobian(x, residuals, steps)
    # J cannot tell a plateau from a parameter that is rightly zero. A long step outward can: as
    # long as the parameter has been, or as it takes to matter if its slope were to last.
    effects = jacobians.double().norm(dim=2)
    enough = (residuals.norm(dim=1, keepdim=True) / effects).nan_to_num(0, 0).cpu().numpy()
    long, longer, short = (
        _moves(problem, points, length, residuals)
        for length in (reach, np.maximum(reach, enough), _NEAR * reach)
    )
    level = (short == 0) & (effects == 0).cpu().numpy() & (points != 0)
    moves = np.where(level, 0, np.fmax(long, longer))
    arrays = (tensor.double().cpu().numpy() for tensor in (residuals, jacobians))
    with np.errstate(all="ignore"):
        return [_verdict(problem, *run) for run in zip(points, starts, moves, *arrays, strict=True)]


def _moves(problem: Residual, points: Matrix, length: Matrix, residuals: Tensor) -> Matrix:
    """How far the residual moves when each parameter alone goes outward, or off its bound."""
    ends = (points + np.where(points < 0, -length, length)).clip(*problem.box)
    inward = (points - np.sign(points) * length / 2).clip(*problem.box)
    ends = np.where(ends == points, inward, ends)
    probes = np.where(np.eye(points.shape[1], dtype=bool), ends[:, None], points[:, None])
    moves = problem.function(torch.from_numpy(probes).to(residuals)) - residuals[:, None]
    return np.where(ends == points, np.inf, moves.norm(dim=2).double().cpu().numpy())


def named(parameters: "list[int] | np.ndarray") -> str:
    names = [f"x[{index}]" for index in parameters]
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)


def _verdict(
    problem: Residual, x: Matrix, start: Matrix, moves: Matrix, residual: Matrix, jacobian: Matrix
) -> Verdict:
    (lower, upper), eps = problem.box, torch.finfo(problem.dtype).eps
    effect, misfit = np.linalg.norm(jacobian, axis=1), float(np.linalg.norm(residual))
    rounding = 64 * eps * float(np.linalg.norm(effect * x))
    scale = np.where((effect > 0) & (lower < upper), effect, np.inf)
    left, values, _ = np.linalg.svd(jacobian / scale[:, None], full_matrices=False)
    seen = values > eps**0.6 * values[0]
    root = left[:, seen] / values[seen] / scale[:, None]  # of (JᵀJ)⁻¹
    lost = (np.square(left[:, seen]).sum(1) < 1 - eps**0.4) & (lower < upper)
    spare = problem.function.observed - int((lower < upper).sum())
    covariance = root @ root.T * (misfit**2 / max(spare, 1))
    covariance[lost | (spare <= 0)] = covariance[:, lost | (spare <= 0)] = np.inf

    slope = jacobian @ residual
    room = np.where(slope > 0, x - lower, upper - x)
    open_way = (room > 0) & ~(room * effect < _ON_BOUND * misfit)
    free = np.where(open_way, scale, np.inf)
    newton = -np.linalg.lstsq((jacobian / free[:, None]).T, residual, eps**0.6)[0] / free
    idle = moves <= _IDLE * misfit
    drifting = (np.abs(x) > _FAR * np.abs(start)) & (start != 0) & open_way
    drifting &= lost | (newton * np.sign(x) > np.abs(x) / 2)
    # Large terms that cancel, and can no longer be told apart, have drifted as well.
    terms, net = np.linalg.norm(lost * effect * x), np.linalg.norm((lost * x) @ jacobian)
    drifting |= lost & open_way & (terms > _FAR * net) & (net > misfit / 10)
    steep = open_way & (np.abs(slope) / scale > _STEEP * misfit + rounding)
    fault, blind = None, np.linalg.norm(problem.function.sample)
    if misfit <= rounding and lost.any() and not problem.init and _FAR * misfit > blind > 0:
        fault = f"{named(np.flatnonzero(lost))} grew so large that rounding hides f"
    elif misfit > rounding:
        for parameters, cause in (
            (
                steep,
                "f still has a slope in {}, but no step lowers it: the residual may not be smooth",
            ),
            (drifting, "{} went off toward infinity, where f only levels out"),
            (idle, "the residual does not depend on {} there"),
        ):
            fault = cause.format(named(np.flatnonzero(parameters))) if parameters.any() else fault
    confounded = np.flatnonzero(lost).tolist() if spare > 0 else []
    return Verdict(fault, covariance, confounded, rounding**2)
