"""Levenberg–Marquardt for a general residual, as a trust region (Moré 1978).

Each parameter is measured by its effect on the residual, so no unit matters. The step bends with
the valley (geodesic acceleration; Transtrum and Sethna 2012), and one that would bend too much is
refused. That also keeps a run from leaping onto a plateau.
"""

import torch
from torch import Tensor

from chitorch.kernels.reference.nnls import cholesky_solve
from chitorch.problems import Residual
from chitorch.solvers.base import Solver, State, choose_runs, common_state
from chitorch.solvers.precision import product_eps

_MEMORY = 0.5  # what an iteration keeps of a parameter's earlier scale
_LEAST_SHARE = 0.1  # of the point's scaled length: how much doubling any parameter costs at least
_MOST_STAKE = 1e3  # but of at most so many residuals, for a parameter may be far from zero
_PROBE = 0.1  # the part of the step at which its curvature is taken
_MOST_BEND = 0.75
_SECULAR_STEPS = 2


class TrustRegion(Solver):
    """J comes from forward differences, or if `exact` from the best source that there is."""

    problem: Residual

    def __init__(self, problem: Residual, exact: bool) -> None:
        self.problem, self.exact, self.bounds = problem, exact, problem.bounds
        self.eps = product_eps(problem.device, problem.dtype)

    def start(self, points: Tensor) -> State:
        residual = self.problem.function(points)
        state = common_state(points, residual.double().square().sum(1))
        zeros = torch.zeros_like(points)
        return state | {"sizes": points.abs(), "scale": zeros, "radius": zeros[:, :1] - 1}

    def advance(self, state: State, iterations: int) -> tuple[State, Tensor]:
        residual, values = self.problem.function(state["point"]), [state["value"]]
        for _ in range(iterations):
            if not (residual.is_cpu and (state["radius"] == 0).all()):  # all stand still for good
                state, residual = self._iterate(state, residual)
            values.append(state["value"])
        return state, torch.stack(values, 1).diff(dim=1)

    def _iterate(self, state: State, residual: Tensor) -> tuple[State, Tensor]:
        problem, x, value = self.problem, state["point"], state["value"]
        # A parameter that passes zero keeps some of its size, and one that was never else has 1.
        sizes = torch.maximum(x.abs(), _MEMORY * state["sizes"])
        steps = sizes.where(sizes > 0, 1)
        if self.exact:
            jacobian = problem.jacobian(x, residual, steps)
        else:
            jacobian = problem.differences(x, residual, steps, central=False)
        effect = torch.linalg.vector_norm(jacobian, dim=2)
        scale = torch.maximum(effect, _MEMORY * state["scale"])
        length = torch.linalg.vector_norm(scale * x, dim=1, keepdim=True)
        stake = torch.minimum(length, _MOST_STAKE * value.sqrt()[:, None].to(x.dtype))
        metric = torch.maximum(scale, (_LEAST_SHARE * stake / sizes).nan_to_num_(0, 0))
        inverse = (1 / metric).nan_to_num_(0, 0)
        radius = torch.where(
            state["radius"] < 0, length.where(length > 0, torch.inf), state["radius"]
        )

        jacobian = jacobian * inverse[:, :, None]
        gradient = jacobian @ residual[:, :, None]
        if self.bounds is not None:
            blocked = self._blocked(x, -gradient)
            jacobian, gradient = jacobian.masked_fill(blocked, 0), gradient.masked_fill(blocked, 0)
        velocity, lower, free = self._step(x, jacobian, gradient, radius[:, :, None])
        speed = torch.linalg.vector_norm(velocity, dim=1)

        near = self._inside(torch.addcmul(x, inverse, velocity[:, :, 0], value=_PROBE))
        linear = ((near - x) * metric)[:, None] @ jacobian
        curvature = (problem.function(near) - residual)[:, None] - linear
        bend = cholesky_solve(lower, free * (jacobian @ curvature.mT)) * (-1 / _PROBE**2)
        bent = torch.linalg.vector_norm(bend, dim=1) / speed
        # So short a step is straight, and its curvature only rounding.
        straight = speed < self.eps**0.4 * length
        step = velocity + bend.nan_to_num_(0, 0, 0).masked_fill(straight[:, :, None], 0)
        moved = self._inside(torch.addcmul(x, inverse, step[:, :, 0]))
        trial = problem.function(moved)
        trial_value = trial.double().square().sum(1)

        if self.bounds is not None:
            velocity = ((self._inside(x + inverse * velocity[:, :, 0]) - x) * metric)[:, :, None]
        change = (velocity.mT @ jacobian)[:, 0]
        predicted = -(change * torch.add(change, residual, alpha=2)).sum(1).double()
        # Rounding the residual's terms, of about this length, makes f uncertain by `floor`. A step
        # that is to gain less is taken on trust, and settles the digits that f cannot show.
        noise = self.eps * torch.linalg.vector_norm(effect * x, dim=1).double()
        floor = 4 * self.eps * value + noise * (value.sqrt() + 4 * noise)
        gain = value - trial_value
        lower_f = (gain > 0) | ((predicted < floor) & (gain > -floor) & straight[:, 0])
        accepted = lower_f & (straight | (2 * bent < _MOST_BEND))[:, 0] & (radius[:, 0] > 0)
        ratio = torch.where(accepted, gain / predicted, 0)[:, None]
        shrunk = speed.nan_to_num(0) * torch.where(accepted, 0.5, 0.3)[:, None]
        radius = torch.where(
            ratio > 0.25,
            torch.maximum(radius.clamp(max=8 * speed), 2 * speed * (ratio > 0.7)),
            shrunk,
        )

        slopes = (gradient[:, :, 0] * metric / effect).nan_to_num_(0, 0, 0)
        promise = torch.maximum(slopes.square().amax(1).double(), predicted.nan_to_num(0))
        going = (promise > floor) & (radius > self.eps * length)[:, 0]
        return state | {
            "point": choose_runs(accepted, moved, x),
            "value": torch.where(accepted & (gain > 0), trial_value, value),
            "floor": floor,
            "promise": promise * going,
            "radius": radius.masked_fill(~going[:, None], 0),
            "scale": scale,
            "sizes": sizes,
        }, choose_runs(accepted, trial, residual)

    def _step(
        self, x: Tensor, jacobian: Tensor, gradient: Tensor, radius: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The best scaled step within `radius`, the Cholesky factor of its JᵀJ + μ, and which
        parameters are free. μ comes from Newton's method on 1/‖step‖, which rises from below."""
        matrix, free = jacobian @ jacobian.mT, torch.ones_like(gradient)
        identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        damping = torch.full_like(radius, 4 * x.shape[1] * self.eps)
        for turn in range(_SECULAR_STEPS + 2):
            lower = torch.linalg.cholesky_ex(torch.addcmul(matrix, damping, identity)).L
            step = -cholesky_solve(lower, gradient)
            length = torch.linalg.vector_norm(step, dim=1, keepdim=True)
            if turn > _SECULAR_STEPS or (
                x.is_cpu and self.bounds is None and (length < 1.2 * radius).all()
            ):
                break
            inner = torch.linalg.solve_triangular(lower, step / length, upper=False)
            rise = (length / radius - 1) / inner.square().sum(1, keepdim=True)
            damping = damping + rise.where(length >= 1.2 * radius, 0)
            if self.bounds is not None and turn:
                free = free.masked_fill(self._blocked(x, step), 0)
                matrix, gradient = matrix * (free * free.mT), gradient * free
        return (step * (radius / length).clamp(max=1)).nan_to_num_(0, 0, 0), lower, free

    def _blocked(self, x: Tensor, direction: Tensor) -> Tensor:
        """`[runs, size, 1]`: which parameters are on a bound that `direction` would cross."""
        assert self.bounds is not None
        lower, upper = self.bounds
        return torch.where(direction[:, :, 0] < 0, x <= lower, x >= upper)[:, :, None]

    def _inside(self, x: Tensor) -> Tensor:
        return x if self.bounds is None else x.clamp(*self.bounds)
