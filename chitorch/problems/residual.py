"""The general problem: ‖residual(x)‖² within a box."""

import copy
from collections.abc import Sequence
from functools import cached_property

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


class Residual(Problem):
    """`probe` is a point that the function takes. It sets the size, device and dtype."""

    unit, size, has_one_dtype = 1.0, 0.0, True

    def __init__(self, function: Function, probe: Tensor, box: Box, init: Sequence[Matrix]) -> None:
        self.function, self.box, self.init = function, box, init
        self.shape, self.device = tuple(probe.shape), probe.device
        self.dtype = self.result_dtype = probe.dtype

    def on(self, device: torch.device, dtype: torch.dtype) -> "Residual":
        moved = copy.copy(self)
        vars(moved).pop("bounds", None)
        moved.device, moved.dtype = (
            torch.device("cpu") if self.function.takes_numpy else device,
            dtype,
        )
        return moved

    @cached_property
    def bounds(self) -> Tensor | None:
        """`[2, size]`, or None if there are none."""
        if not np.isfinite(self.box).any():
            return None
        return self._tensor(np.array(self.box))

    def start(self, run: int, generator: np.random.Generator) -> Matrix:
        if run < len(self.init):
            return self.init[run]
        if run % _PLAIN == 0 and not self.box.is_bounded:
            return self.box.from_unit_cube(generator.random(self.shape))
        return self.box.draw(generator, 1)[0]

    def starts(self, seed: int, runs: Sequence[int]) -> Tensor:
        """Where no box tells the parameters' sizes, a blind draw is mostly so far off that f is
        flat around it. So it is first improved, by trying other values for a few at a time."""
        generators = [generator_of(seed, run) for run in runs]
        points = np.array(list(map(self.start, runs, generators)))
        blind = [row for row, run in enumerate(runs) if run >= len(self.init) and run % _PLAIN]
        for generation in range(_GENERATIONS if blind and not self.box.is_bounded else 0):
            trials = np.array(
                [self._offspring(points[b], generators[b], generation) for b in blind]
            )
            values = self.value(self._tensor(trials)).nan_to_num(torch.inf, torch.inf)
            points[blind] = trials[np.arange(len(blind)), values.argmin(1).cpu().numpy()]
        if blind and not self.box.is_bounded:
            points[blind] = self._lifted(points[blind])
        return self._tensor(points)

    def _lifted(self, points: Matrix) -> Matrix:
        """A tiny value often wins just by standing for zero, and no difference would see its slope.
        So each is made as large as it can be without mattering."""
        for index in np.flatnonzero((np.abs(points) < 1 / _LIFTS[1]).any(0)):
            trials, own = np.repeat(points[:, None], len(_LIFTS), 1), points[:, [index]]
            raised = own.clip(-1, 1) * _LIFTS
            trials[:, :, index] = np.where(np.abs(raised) < 1, raised, own)
            values = self.value(self._tensor(trials := trials.clip(*self.box))).cpu().numpy()
            harmless = (values <= values[:, :1] * (1 + _HARMLESS)) & (np.abs(raised) < 1)
            points = trials[np.arange(len(points)), harmless[:, 1:].cumprod(1).sum(1)]
        return points

    def _offspring(self, point: Matrix, generator: np.random.Generator, generation: int) -> Matrix:
        """The last is the point itself, so that it wins no tie."""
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
        """Jᵀ, `[runs, size, m]`, in one call. Steps are in proportion to `sizes`, and stay within
        the bounds. Where only one side has a value it is used alone, and where none, J is zero."""
        step = torch.finfo(x.dtype).eps ** (1 / 3 if central else 1 / 2) * sizes
        if central:
            ends = torch.stack([x + step, x - step])
        else:
            ends = (
                x + step
                if self.bounds is None
                else x + step.where(x + step <= self.bounds[1], -step)
            )[None]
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
        """Jᵀ as exactly as it can be had. 0·log 0 and its like leave gaps that differences fill."""
        exact = self.function.derivatives(x)
        if exact is not None and x.is_cpu and exact.isfinite().all():
            return exact
        estimate = self.differences(x, residual, sizes, central=True)
        return estimate if exact is None else exact.where(exact.isfinite(), estimate)

    def differences_hold(self) -> bool:
        """Not if a step of 1e-8 times the user's start is already long, as with a date."""
        if not self.init:
            return True
        x = self._tensor(np.array(self.init[:1]))
        residual, sizes = self.function(x), x.abs().where(x != 0, 1)
        long, short = (self.differences(x, residual, part * sizes, False) for part in (30, 1))
        return bool(
            ((long - short).norm(dim=2) * sizes).max() <= 1e-3 * (short.norm(dim=2) * sizes).max()
        )

    def conclude(self, points: Tensor) -> list[Solution]:
        pairs = zip(points.cpu().numpy(), self.value(points).tolist(), strict=True)
        return [Solution([point.copy()], value) for point, value in pairs]

    def workspace(self, linearized: bool) -> int:
        size, m = self.shape[0], len(self.function.sample)
        return max(8 * size * (size + m), 2 * _OFFSPRING * (size + m))

    def _tensor(self, array: Matrix) -> Tensor:
        return torch.from_numpy(array).to(self.device, self.dtype)
