"""Levenberg–Marquardt for a factorization, with a damping for each run and with bounds."""

import math

import torch
from torch import Tensor

from chitorch.kernels import gpu_kernels
from chitorch.kernels.interface.conjugate import Conjugate
from chitorch.kernels.reference.nnls import cholesky_solve
from chitorch.problems import Factorization, Linearization
from chitorch.solvers.base import Solver, State, choose_runs, common_state
from chitorch.solvers.precision import product_eps

FIRST_DAMPING = 1e-2
_MOST_DAMPING = 1e20
_CG_STEPS = 25
_CG_TOLERANCE = 1e-6
_BOUND_PASSES = 3


class LevenbergMarquardt(Solver):
    """Damped Gauss–Newton steps p, which solve (JᵀJ + μ·metric) p = −Jᵀr.

    μ follows the ratio of the real to the predicted decrease (Nielsen 1999). A rejected step counts
    as an iteration, and leaves its predicted decrease in the state's `promise`.
    """

    problem: Factorization

    def __init__(self, problem: Factorization, damping: float = FIRST_DAMPING) -> None:
        self.damping = damping
        self.problem, self.bounds, self.held = problem, problem.lower_bounds, problem.held
        self.eps = product_eps(problem.device, problem.dtype)

    def start(self, points: Tensor) -> State:
        value = self.problem.value(points)
        state = common_state(points, value)
        state["damping"] = torch.full_like(value, self.damping)
        state["growth"] = torch.full_like(value, 2.0)
        return state

    def advance(self, state: State, iterations: int) -> tuple[State, Tensor]:
        changes = []
        for _ in range(iterations):
            before, state = state["value"], self._iterate(state)
            changes.append(state["value"] - before)
        floor = self.eps * (4 * state["value"] + 50 * self.eps * self.problem.size)
        return state | {"floor": floor}, torch.stack(changes, 1)

    def _iterate(self, state: State) -> State:
        point, value, damping = state["point"], state["value"], state["damping"]
        x, model = point.flatten(1), self.problem.linearize(point)
        shift = damping[:, None].to(x.dtype) * model.metric + torch.finfo(x.dtype).tiny ** 0.5
        moved = self._step(model, x, shift)
        step = moved - x
        predicted = -(step * (2 * model.gradient + model.times(step))).sum(1).double()
        trial = self.problem.value(moved.view_as(point))

        accepted = (trial < value) & (predicted > 0)  # false for NaN, as from a failed solve
        ratio = (value - trial) / predicted
        eased = damping * (1 - (2 * ratio - 1) ** 3).clamp(min=1 / 3)
        damping = torch.where(accepted, eased, damping * state["growth"])
        # A step that says nothing, because it failed or was cut by the bounds, promises all of f.
        unknown = ~(predicted >= 0) & (damping < _MOST_DAMPING)
        promise = torch.where(unknown, value, predicted.nan_to_num(0).clamp(min=0))
        stuck = ~model.gradient.isfinite().all(1)
        return state | {
            "point": choose_runs(accepted, moved.view_as(point), point),
            "value": torch.where(accepted, trial, value).masked_fill(stuck, math.nan),
            "damping": damping.clamp(4 * self.eps, _MOST_DAMPING),
            "growth": torch.where(accepted, 2.0, (2 * state["growth"]).clamp(max=_MOST_DAMPING)),
            "promise": promise.masked_fill(accepted, 0),
        }

    def _step(self, model: Linearization, x: Tensor, shift: Tensor) -> Tensor:
        """Return the new point. Unknowns that cross a bound are put on it, and the rest redone."""
        bounds, held = self.bounds, self.held
        gradient = model.gradient
        if bounds is None:
            return x + _solve(model, shift, -gradient, None if held is None else ~held)
        pinned = (x <= bounds) & (gradient > 0)
        for _ in range(_BOUND_PASSES):
            jump = torch.where(pinned, -x, 0)
            free = ~pinned if held is None else ~(pinned | held)
            moved = x + jump + _solve(model, shift, -gradient - model.times(jump), free)
            pinned = pinned | (moved < bounds)
        return torch.maximum(moved, bounds)


def _solve(model: Linearization, shift: Tensor, rhs: Tensor, free: Tensor | None) -> Tensor:
    """Return (H + shift)⁻¹ rhs for the free unknowns, and zero for the rest. NaN if it fails."""
    keep = torch.ones_like(rhs) if free is None else free.to(rhs.dtype).expand_as(rhs)
    if model.matrix is None:
        return _conjugate_gradients(model, shift, rhs * keep, keep)
    if free is None:
        matrix = model.matrix.clone()
    else:
        matrix = (model.matrix * keep[:, None]).mul_(keep[:, :, None])
    matrix.diagonal(0, 1, 2).add_(shift + (1 - keep))
    lower, failed = torch.linalg.cholesky_ex(matrix.mT)  # symmetric, and LAPACK wants columns
    step = cholesky_solve(lower, (rhs * keep)[:, :, None])[:, :, 0]
    return step.masked_fill(failed[:, None] > 0, math.nan)


def _conjugate_gradients(model: Linearization, shift: Tensor, rhs: Tensor, keep: Tensor) -> Tensor:
    """Solve by preconditioned conjugate gradients, in fixed steps so that the host never waits."""
    assert model.preconditioner is not None
    precondition, kernels = model.preconditioner(shift), gpu_kernels(rhs.device)
    rhs, keep = rhs.contiguous(), keep.contiguous()
    direction = keep * precondition(rhs)
    energy = (rhs * direction).sum(1, keepdim=True)
    enough = _CG_TOLERANCE**2 * energy
    zeros = torch.zeros_like(rhs)
    state = Conjugate(zeros, rhs, direction, keep, shift, energy, enough, energy > enough)
    for _ in range(_CG_STEPS):
        state = kernels.cg_step(state, model.times(state.direction))
        state = kernels.cg_direction(state, precondition(state.residual))
    return state.solution
