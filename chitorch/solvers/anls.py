"""Alternating (nonnegative) least squares for the CP model, or Newton steps for another loss.

Each update is extrapolated (Ang and Gillis 2019). f is kept as a running sum of its changes, which
the kernels give accurately and for free. That lets float32 resolve a flatness of 1e-8, and float64
an exact fit. The sum drifts by rounding, and is measured anew when the drift could matter.
"""

import math

import torch
from torch import Tensor

from chitorch import stopping
from chitorch.data.anchored import Anchored
from chitorch.kernels.interface.block import proximal_ridge
from chitorch.kernels.interface.momentum import initial_momentum
from chitorch.kernels.interface.scales import ColumnScales
from chitorch.problems import CP, Factorization
from chitorch.solvers.base import Solver, State, common_state
from chitorch.solvers.fading import Fade
from chitorch.solvers.precision import product_eps
from chitorch.solvers.updates import Updates, empty_changes

_NOISE, _MOST_NOISE = 50.0, 2e6
"""The range of the change of f that rounding alone causes in an iteration, in eps²·‖X‖².

It is a few units for most data, but up to a million where the errors of a long sum all point the
same way. So the longer a run's changes stay below the upper figure, the more counts as rounding.
"""

_NEWTON_NOISE = 2e3
"""The upper figure for Newton's update, which sums the slopes themselves, in short pieces."""

_LONG = 1e8
"""The cost of a batch's iteration from which a segment can be stopped after any iteration.

A shorter segment is done whole or not at all, so that a resumed search goes as an unbroken one.
"""

_LOPSIDED = 2.0**30
"""A squared column length at which the modes are evened out, well before float32 overflows."""


class Alternating(Solver):
    """The base of the alternating solvers, which keeps the running sum for f."""

    def __init__(self, problem: Factorization, greedy: bool) -> None:
        self.problem, self.greedy = problem, greedy
        _ = problem.untied.spare  # made now, so that no segment waits for its transfer
        self.eps = product_eps(problem.device, problem.dtype)
        self._noise = _NEWTON_NOISE if problem.loss.entrywise else _MOST_NOISE

    def running_sum(
        self, state: State, changes: Tensor, amplification: Tensor | float = 1.0
    ) -> State:
        """Return f, and the bounds on its rounding, after these `[iterations, runs]` changes."""
        size = self.problem.size
        total, travel = changes.sum(0), changes.abs().sqrt().sum(0)
        drift = state["drift"] + self.eps * (math.sqrt(size) * travel + total.abs())
        unit, iterations = self.eps**2 * size, len(changes)
        quiet = (state["quiet"] + iterations) * (total.abs() < self._noise * unit * iterations)
        floor = (_NOISE * (1 + quiet / 5) ** 2).clamp(max=2 * self._noise) * unit * amplification
        return {"value": state["value"] + total, "drift": drift, "floor": floor, "quiet": quiet}


class ANLS(Alternating):
    """Alternating least squares, which updates one factor at a time (Kim, He and Park 2014)."""

    problem: CP

    def __init__(self, problem: CP, greedy: bool, fade: Fade | None = None) -> None:
        super().__init__(problem, greedy)
        self.fade, penalty = fade, problem.penalty if problem.penalised else None
        self._weights = penalty.weights(problem.model, problem.device) if penalty else None
        own = torch.eye(len(problem.model.rows), dtype=torch.bool, device="cpu")[problem.model.free]
        self._own = own[:, :, None, None].to(problem.device)  # each free mode, among all modes

    def start(self, points: Tensor) -> State:
        return self._measured(points, points.new_zeros(len(points), dtype=torch.int64))

    def _measured(self, points: Tensor, age: Tensor) -> State:
        points = self.problem.balance(points)
        state = common_state(points, self.problem.measure(points))
        if self.fade:
            state["value"] += self.fade.at(age) * points.square().sum((1, 2))
        return state | {
            "grams": self.problem.model.grams(points),
            "momentum": initial_momentum(len(points), points.device),
            "age": age,
            "quiet": torch.zeros_like(state["value"]),
        }

    def advance(
        self, state: State, iterations: int, products: Anchored | None = None
    ) -> tuple[State, Tensor]:
        """See `Solver.advance`. `products` makes the MTTKRPs in the place of the data."""
        changes = empty_changes(iterations, state["point"])
        updates = Updates(self.problem, state, self.greedy, products)
        long = self.problem.data.streamed or self.problem.iteration_cost * changes.shape[1] > _LONG
        with stopping.Steps(interruptible=long) as steps:
            self._iterate(updates, state["age"], changes, steps)
        if cut := steps.done < iterations:
            iterations, changes = steps.done, changes[: steps.done]
        new = state | updates.state | {"age": state["age"] + iterations}
        new["promise"] = torch.full_like(state["promise"], math.inf if cut else 0)
        new |= self.running_sum(state, changes, self._amplification(new["grams"]))
        lopsided = new["grams"].diagonal(0, 2, 3).amax((1, 2)) > _LOPSIDED
        new["drift"].masked_fill_(lopsided | cut, math.inf)  # a part of an iteration is in no sum
        return new, changes.T

    def _iterate(
        self, updates: Updates, age: Tensor, changes: Tensor, steps: stopping.Steps
    ) -> None:
        if self.fade:
            for iteration, change in enumerate(steps.over(changes)):
                self._fading_iteration(updates, self.fade, age + iteration, change)
        elif self._weights:
            columns = ColumnScales(self._weights, updates.point, updates.grams)
            for change in steps.over(updates.with_rare_restarts(age, changes)):
                updates.update_all_penalised(columns, change)
        else:
            updates.iterate(steps.over(changes), len(changes))

    def refresh(self, state: State) -> State:
        fresh = self._measured(state["point"], state["age"])
        return state | {name: fresh[name] for name in ("point", "grams", "value", "drift")}

    def _fading_iteration(self, updates: Updates, fade: Fade, age: Tensor, change: Tensor) -> None:
        ridge = fade.at(age + 1)
        change += (ridge - fade.at(age)) * updates.grams.diagonal(0, 2, 3).sum((1, 2))
        updates.penalty[:, 1] = ridge[:, None]
        updates.update_all(change)

    def _amplification(self, grams: Tensor) -> Tensor | float:
        """Return how much exact solves, and components that cancel, magnify the rounding of X."""
        if not self.problem.model.signed:
            return 1.0
        matrices = grams[:, None].masked_fill(self._own, 1).prod(2)
        diagonal = matrices.diagonal(0, 2, 3)
        ridge = proximal_ridge(grams.dtype)
        shifted = matrices + torch.diag_embed(ridge * diagonal + (diagonal == 0))
        pivots = torch.linalg.cholesky_ex(shifted).L.diagonal(0, 2, 3).square()
        condition = (diagonal / pivots).nan_to_num(1 / ridge).clamp(1, 1 / ridge).mean((1, 2))
        return condition * grams.diagonal(0, 2, 3).prod(1).sum(1).clamp(min=1)
