"""The general least-squares problem: minimise ‖residual(x)‖² within a box."""

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor

from chitorch.constraints.box import Box
from chitorch.models.residual import Function
from chitorch.problems.base import Problem, Solution, generator_of
from chitorch.result import Matrix

_PLAIN = 5  # one start in so many is uniform in [0, 1]
_GENERATIONS, _OFFSPRING = 12, 48
_LIFTS, _HARMLESS = 1e3 ** np.arange(9), 1e-3
_STEP_FACTORS = 4.0 ** np.arange(2, -5, -1)  # the steps compared for an imprecise residual
_UNSTEADY = 0.003  # differences that vary by more than this part are tried with longer steps too


class Residual(Problem):
    """The problem f = ‖function(x)‖², with x inside `box`.

    `probe` is any point that the function accepts. It sets the size, the device and the dtype.
    """

    unit, size = 1.0, 0.0

    def __init__(self, function: Function, probe: Tensor, box: Box, init: Sequence[Matrix]) -> None:
        self.function, self.box, self.init = function, box, init
        self.shape, self.device = tuple(probe.shape), probe.device
        self.dtype = self.result_dtype = probe.dtype

    def on(self, device: torch.device, dtype: torch.dtype) -> Self:
        moved = copy.copy(self)
        vars(moved).pop("bounds", None)
        moved.device = torch.device("cpu") if self.function.takes_numpy else device
        moved.dtype = dtype
        return moved

    def method(self, solver: str) -> str:
        if solver not in ("auto", "lm"):
            raise ValueError(f"solver={solver!r} is for factorizations: use 'lm' or 'auto'")
        return "trust region"

    @property
    def eps(self) -> float:
        """The relative rounding error of the residual."""
        return max(torch.finfo(self.dtype).eps, self.function.eps)

    @cached_property
    def bounds(self) -> Tensor | None:
        """The lower and upper bounds, `[2, size]`, or None if all are infinite."""
        if not np.isfinite(self.box).any():
            return None
        return self.tensor(np.array(self.box))

    def start(self, run: int, generator: np.random.Generator) -> Matrix:
        if run < len(self.init):
            return self.init[run]
        if run % _PLAIN == 0 and not self.box.is_bounded:
            return self.box.from_unit_cube(generator.random(self.shape))
        return self.box.draw(generator, 1)[0]

    def starts(self, seed: int, runs: Sequence[int]) -> Tensor:
        """Return the starts of these runs, improved by a short random search if they are blind.

        Where no box tells the sizes of the parameters, a random draw is mostly so far off that f
        is flat around it. So other values are tried, for a few parameters at a time.
        """
        generators = [generator_of(seed, run) for run in runs]
        points = np.array(list(map(self.start, runs, generators)))
        blind = [row for row, run in enumerate(runs) if run >= len(self.init) and run % _PLAIN]
        for generation in range(_GENERATIONS if blind and not self.box.is_bounded else 0):
            trials = np.array(
                [self._offspring(points[b], generators[b], generation) for b in blind]
            )
            values = self.value(self.tensor(trials)).nan_to_num(torch.inf, torch.inf)
            points[blind] = trials[np.arange(len(blind)), values.argmin(1).cpu().numpy()]
        if blind and not self.box.is_bounded:
            points[blind] = self._lifted(points[blind])
        return self.tensor(points)

    def _lifted(self, points: Matrix) -> Matrix:
        """Return the points with each tiny parameter made as large as it can be without harm.

        A tiny value often wins only by standing for zero, and no finite difference sees its slope.
        """
        for index in np.flatnonzero((np.abs(points) < 1 / _LIFTS[1]).any(0)):
            trials, own = np.repeat(points[:, None], len(_LIFTS), 1), points[:, [index]]
            raised = own.clip(-1, 1) * _LIFTS
            trials[:, :, index] = np.where(np.abs(raised) < 1, raised, own)
            values = self.value(self.tensor(trials := trials.clip(*self.box))).cpu().numpy()
            harmless = (values <= values[:, :1] * (1 + _HARMLESS)) & (np.abs(raised) < 1)
            points = trials[np.arange(len(points)), harmless[:, 1:].cumprod(1).sum(1)]
        return points

    def _offspring(self, point: Matrix, generator: np.random.Generator, generation: int) -> Matrix:
        """Return random variations of a point, and last the point itself, which wins no tie."""
        fresh = self.box.draw(generator, _OFFSPRING)
        which, how = generator.random((2, *fresh.shape))
        with np.errstate(over="ignore"):
            near = (point * 10 ** generator.normal(0, 0.5, fresh.shape)).clip(*self.box)
        changed = which <= np.maximum(which.min(1, keepdims=True), 0.7 / len(point))
        trials = np.where(changed, np.where(how < 0.5, fresh, near), point) if generation else fresh
        trials[-1] = point
        return trials

    def value(self, points: Tensor) -> Tensor:
        return self.function(points).double().square().sum(-1)

    def differences(self, x: Tensor, residual: Tensor, sizes: Tensor, central: bool) -> Tensor:
        """Return Jᵀ, `[runs, size, m]`, by finite differences from one call of the function.

        The steps are in proportion to `sizes`, and stay within the bounds. Where only one side has
        a value it is used alone, and where neither has, J is zero.
        """
        step = self.eps ** (1 / 3 if central else 1 / 2) * sizes
        if central:
            ends = torch.stack([x + step, x - step])
        elif self.bounds is None:
            ends = (x + step)[None]
        else:
            ends = (x + step.where(x + step <= self.bounds[1], -step))[None]
        ends = ends if self.bounds is None else ends.clamp(*self.bounds)
        own = torch.eye(x.shape[1], dtype=torch.bool, device=x.device)
        rises = self.function(torch.where(own, ends[..., None], x[:, None])) - residual[:, None]
        runs = (ends - x)[..., None]
        if not central:
            return (rises[0] / runs[0]).nan_to_num_(0, 0, 0)
        known = rises.isfinite()
        rises, runs = rises.where(known, 0), runs * known
        return ((rises[0] - rises[1]) / (runs[0] - runs[1])).nan_to_num_(0, 0, 0)

    def jacobian(self, x: Tensor, residual: Tensor, sizes: Tensor) -> Tensor:
        """Return Jᵀ by automatic differentiation, and by differences where that gives NaN."""
        exact = self.function.derivatives(x)
        if exact is not None and x.is_cpu and exact.isfinite().all():
            return exact
        if exact is None and self.eps > torch.finfo(torch.float64).eps:
            return self._steadiest_differences(x, residual, sizes)
        estimate = self.differences(x, residual, sizes, central=True)
        return estimate if exact is None else exact.where(exact.isfinite(), estimate)

    def _steadiest_differences(self, x: Tensor, residual: Tensor, sizes: Tensor) -> Tensor:
        """Return Jᵀ by central differences, each parameter at the step where they vary least.

        With few digits, the range between too much rounding and too much curvature is narrow, and
        a parameter's size does not tell where it lies.
        """
        best, least = None, torch.full_like(x, torch.inf)[..., None]
        for stretch in (1, _STEP_FACTORS[0] / _STEP_FACTORS[-1]):  # the second is for x near zero
            steps = (float(stretch * factor) * sizes for factor in _STEP_FACTORS)
            estimates = (self.differences(x, residual, step, central=True) for step in steps)
            for longer, shorter in pairwise(estimates):
                change = ((shorter - longer).norm(dim=2) / longer.norm(dim=2))[..., None]
                change = change.where(change > 0, torch.inf)  # as when bounds cut both steps
                best = longer if best is None else best
                best = torch.where(change < least, (longer + shorter) / 2, best)
                least = torch.minimum(least, change)
            if x.is_cpu and (least < max(_UNSTEADY, 10 * self.eps ** (2 / 3))).all():
                break
        assert best is not None
        return best

    def differences_hold(self) -> bool:
        """Return False if a step of 1e-8 times the user's start is already long, as for a date."""
        if not self.init:
            return True
        x = self.tensor(np.array(self.init[:1]))
        residual, sizes = self.function(x), x.abs().where(x != 0, 1)
        long, short = (self.differences(x, residual, part * sizes, False) for part in (30, 1))
        gap, slope = ((part.norm(dim=2) * sizes).max() for part in (long - short, short))
        return bool(gap <= 1e-3 * slope)

    def conclude(self, points: Tensor) -> list[Solution]:
        pairs = zip(points.cpu().numpy(), self.value(points).tolist(), strict=True)
        return [Solution([point.copy()], value) for point, value in pairs]

    def workspace(self, linearized: bool) -> int:
        size, m = self.shape[0], len(self.function.sample)
        return max(8 * size * (size + m), 2 * _OFFSPRING * (size + m))

    def tensor(self, array: Matrix) -> Tensor:
        """Return the array on the problem's device, in its dtype."""
        return torch.from_numpy(array).to(self.device, self.dtype)
