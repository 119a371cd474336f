"""The Levenberg–Marquardt method for a general residual, as a trust region (Moré 1978).

Each parameter is scaled by its column of the Jacobian J, so its unit does not matter. Geodesic
acceleration (Transtrum and Sethna 2012) adds a second-order correction to each step, and a step
whose correction is too large is rejected. That also keeps a run from jumping onto a plateau.
"""

import torch
from torch import Tensor

from chitorch.kernels.reference.nnls import cholesky_solve
from chitorch.problems import Residual
from chitorch.solvers.base import Solver, State, choose_runs, common_state
from chitorch.solvers.precision import product_eps

_DECAY = 0.5  # the least part of a parameter's scale and size that the next iteration keeps
_LEAST_SHARE = 0.1  # doubling any parameter counts as at least this part of the point's length
_LENGTH_CAP = 1e3  # for that, the length is capped at this many times the residual's norm
_PROBE = 0.1  # the part of the step at which the second derivative is estimated
_MOST_ACCELERATION = 0.75  # the largest ratio of acceleration to velocity in an accepted step
_SECULAR_STEPS = 2  # Newton steps for the damping μ, after the first


class TrustRegion(Solver):
    """Levenberg–Marquardt within box constraints, for a batch of runs.

    J comes from forward differences, or with `exact` from automatic differentiation where possible
    and central differences elsewhere. The state adds each parameter's recent magnitude (`sizes`),
    the recent norm of its column of J (`scale`), and the trust region's `radius`, which is −1
    before the first step and 0 once the run has stopped.
    """

    problem: Residual

    def __init__(self, problem: Residual, exact: bool) -> None:
        self.problem, self.bounds = problem, problem.bounds
        self.exact = exact or problem.function.eps > 0  # too few digits for forward differences
        self.product_eps = product_eps(problem.device, problem.dtype)
        self.eps = max(self.product_eps, problem.eps)

    def start(self, points: Tensor) -> State:
        residual = self.problem.function(points)
        state = common_state(points, residual.double().square().sum(1))
        zeros = torch.zeros_like(points)
        return state | {"sizes": points.abs(), "scale": zeros, "radius": zeros[:, :1] - 1}

    def advance(self, state: State, iterations: int) -> tuple[State, Tensor]:
        residual, values = self.problem.function(state["point"]), [state["value"]]
        for _ in range(iterations):
            if not (residual.is_cpu and (state["radius"] == 0).all()):  # else all have stopped
                state, residual = self._iterate(state, residual)
            values.append(state["value"])
        return state, torch.stack(values, 1).diff(dim=1)

    def _iterate(self, state: State, residual: Tensor) -> tuple[State, Tensor]:
        """Try one step in each run, and return the new state and the residual at its point."""
        problem, x, value = self.problem, state["point"], state["value"]
        # Scale the parameters by the norms of J's columns. For finite differences, one that
        # passes through zero keeps some of its size, and one that was always zero has size 1.
        sizes = torch.maximum(x.abs(), _DECAY * state["sizes"])
        steps = sizes.where(sizes > 0, 1)
        if self.exact:
            jacobian = problem.jacobian(x, residual, steps)
        else:
            jacobian = problem.differences(x, residual, steps, central=False)
        norms = torch.linalg.vector_norm(jacobian, dim=2)
        scale = torch.maximum(norms, _DECAY * state["scale"])
        length = torch.linalg.vector_norm(scale * x, dim=1, keepdim=True)
        capped = torch.minimum(length, _LENGTH_CAP * value.sqrt()[:, None].to(x.dtype))
        metric = torch.maximum(scale, (_LEAST_SHARE * capped / sizes).nan_to_num_(0, 0))
        inverse = (1 / metric).nan_to_num_(0, 0)
        first_radius = length.where(length > 0, torch.inf)
        radius = torch.where(state["radius"] < 0, first_radius, state["radius"])

        # The Levenberg–Marquardt step in the scaled parameters is the velocity.
        jacobian = jacobian * inverse[:, :, None]
        gradient = jacobian @ residual[:, :, None]
        if self.bounds is not None:
            blocked = self._blocked(x, -gradient)
            jacobian, gradient = jacobian.masked_fill(blocked, 0), gradient.masked_fill(blocked, 0)
        velocity, lower, free = self._step(x, jacobian, gradient, radius[:, :, None])
        speed = torch.linalg.vector_norm(velocity, dim=1)

        # The correction is half of the geodesic acceleration, from a finite difference.
        near = self._inside(torch.addcmul(x, inverse, velocity[:, :, 0], value=_PROBE))
        linear = ((near - x) * metric)[:, None] @ jacobian
        curvature = (problem.function(near) - residual)[:, None] - linear
        correction = cholesky_solve(lower, free * (jacobian @ curvature.mT)) * (-1 / _PROBE**2)
        relative = torch.linalg.vector_norm(correction, dim=1) / speed
        # The curvature measured over a very short step is only rounding error, and is ignored.
        straight = speed < self.eps**0.4 * length
        step = velocity + correction.nan_to_num_(0, 0, 0).masked_fill(straight[:, :, None], 0)
        moved = self._inside(torch.addcmul(x, inverse, step[:, :, 0]))
        trial = problem.function(moved)
        trial_value = trial.double().square().sum(1)

        # Compare the actual with the predicted decrease, to accept the step and set the radius.
        if self.bounds is not None:
            velocity = ((self._inside(x + inverse * velocity[:, :, 0]) - x) * metric)[:, :, None]
        change = (velocity.mT @ jacobian)[:, 0]
        predicted = -(change * torch.add(change, residual, alpha=2)).sum(1).double()
        # Rounding in the residual's terms makes f uncertain by `floor`. A step with a smaller
        # predicted decrease is accepted too, since it settles digits of x that f cannot show.
        noise = self.eps * torch.linalg.vector_norm(norms * x, dim=1).double()
        floor = 4 * self.eps * value + noise * (value.sqrt() + 4 * noise)
        decrease = value - trial_value
        improved = (decrease > 0) | ((predicted < floor) & (decrease > -floor) & straight[:, 0])
        gentle = straight | (2 * relative < _MOST_ACCELERATION)
        accepted = improved & gentle[:, 0] & (radius[:, 0] > 0)
        ratio = torch.where(accepted, decrease / predicted, 0)[:, None]
        shrunk = speed.nan_to_num(0) * torch.where(accepted, 0.5, 0.3)[:, None]
        kept_or_grown = torch.maximum(radius.clamp(max=8 * speed), 2 * speed * (ratio > 0.7))
        radius = torch.where(ratio > 0.25, kept_or_grown, shrunk)

        # A run stops, with radius 0, once no decrease beyond rounding is expected.
        slopes = (gradient[:, :, 0] * metric / norms).nan_to_num_(0, 0, 0)
        expected = torch.maximum(slopes.square().amax(1).double(), predicted.nan_to_num(0))
        active = (expected > floor) & (radius > self.eps * length)[:, 0]
        return state | {
            "point": choose_runs(accepted, moved, x),
            "value": torch.where(accepted & (decrease > 0), trial_value, value),
            "floor": floor,
            "promise": expected * active,
            "radius": radius.masked_fill(~active[:, None], 0),
            "scale": scale,
            "sizes": sizes,
        }, choose_runs(accepted, trial, residual)

    def _step(
        self, x: Tensor, jacobian: Tensor, gradient: Tensor, radius: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Solve the trust-region subproblem in the scaled parameters.

        The damping μ comes from Newton's method on 1/‖step‖, which approaches it from below.

        Returns:
            The step, the Cholesky factor of JᵀJ + μI, and a mask of the parameters that no bound
            blocks.
        """
        matrix, free = jacobian @ jacobian.mT, torch.ones_like(gradient)
        identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        damping = torch.full_like(radius, 4 * x.shape[1] * self.product_eps)
        for attempt in range(_SECULAR_STEPS + 2):
            lower = torch.linalg.cholesky_ex(torch.addcmul(matrix, damping, identity)).L
            step = -cholesky_solve(lower, gradient)
            length = torch.linalg.vector_norm(step, dim=1, keepdim=True)
            may_end_early = x.is_cpu and self.bounds is None
            if attempt > _SECULAR_STEPS or (may_end_early and (length < 1.2 * radius).all()):
                break
            inner = torch.linalg.solve_triangular(lower, step / length, upper=False)
            rise = (length / radius - 1) / inner.square().sum(1, keepdim=True)
            damping = damping + rise.where(length >= 1.2 * radius, 0)
            if self.bounds is not None and attempt:
                free = free.masked_fill(self._blocked(x, step), 0)
                matrix, gradient = matrix * (free * free.mT), gradient * free
        return (step * (radius / length).clamp(max=1)).nan_to_num_(0, 0, 0), lower, free

    def _blocked(self, x: Tensor, direction: Tensor) -> Tensor:
        """Return which parameters, `[runs, size, 1]`, are on a bound that `direction` crosses."""
        assert self.bounds is not None
        lower, upper = self.bounds
        return torch.where(direction[:, :, 0] < 0, x <= lower, x >= upper)[:, :, None]

    def _inside(self, x: Tensor) -> Tensor:
        """Project x onto the box."""
        return x if self.bounds is None else x.clamp(*self.bounds)
