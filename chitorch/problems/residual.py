"""The general problem: ‖residual(x)‖² for a function written in torch."""

import copy
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.problems.base import Linearization, Problem, Solution

_NOT_VECTORISED = (RuntimeError, NotImplementedError, TypeError, ValueError)


class Residual(Problem):
    """All runs go through `torch.func` at once, or one at a time if the function does not allow it.

    Args:
        probe: a point at which the function can be called. It sets the size, device and dtype.
    """

    unit, size, has_one_dtype = 1.0, 0.0, True

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        probe: Tensor,
        nonnegative: bool,
        init: Sequence[NDArray[np.float64]],
    ) -> None:
        self.function, self.nonnegative, self.init = function, nonnegative, init
        self.shape, self.device = tuple(probe.shape), probe.device
        self.dtype = self.result_dtype = probe.dtype
        self.sample = self._residual(probe).detach().cpu().numpy()
        self.vectorised, self.differentiable = True, True
        try:
            self._jacobians(torch.stack([probe, probe]))
        except _NOT_VECTORISED:
            self.vectorised = False
            self.differentiable = self._autograd_is_right(probe)

    def on(self, device: torch.device, dtype: torch.dtype) -> "Residual":
        moved = copy.copy(self)
        moved.device, moved.dtype = device, dtype
        return moved

    def start(self, run: int, generator: np.random.Generator) -> NDArray[np.float64]:
        return self.init[run] if run < len(self.init) else generator.random(self.shape)

    def value(self, points: Tensor) -> Tensor:
        return self._residuals(points).double().square().sum(1)

    def linearize(self, points: Tensor) -> Linearization:
        jacobians = self._jacobians(points).detach().to(self.dtype)
        matrix = jacobians.mT @ jacobians
        gradient = (self._residuals(points)[:, None] @ jacobians)[:, 0]
        diagonal = matrix.diagonal(0, 1, 2)
        # An unknown without effect, so far, is damped like the others.
        metric = torch.where(diagonal > 0, diagonal, diagonal.mean(1, keepdim=True))
        return Linearization.of_matrix(gradient, metric, matrix)

    @property
    def lower_bounds(self) -> Tensor | None:
        if not self.nonnegative:
            return None
        return torch.zeros(self.shape, dtype=self.dtype, device=self.device)

    def conclude(self, points: Tensor) -> list[Solution]:
        pairs = zip(points.cpu().numpy(), self.value(points).tolist(), strict=True)
        return [Solution([point.copy()], value) for point, value in pairs]

    def workspace(self, linearized: bool) -> int:
        return 4 * self.shape[0] * (self.shape[0] + len(self.sample))

    def _residual(self, x: Tensor) -> Tensor:
        value = self.function(x.clone())  # a function that writes to x must not move the run
        if not isinstance(value, Tensor) or not value.is_floating_point() or not value.numel():
            found = (
                f"{value.dtype} {tuple(value.shape)}" if isinstance(value, Tensor) else type(value)
            )
            raise TypeError(f"residual must return a real, nonempty torch tensor, not {found}")
        return value.reshape(-1).to(x.dtype)

    @torch.no_grad()
    def _residuals(self, points: Tensor) -> Tensor:
        if self.vectorised:
            return torch.func.vmap(self._residual)(points).detach()
        return torch.stack([self._residual(point) for point in points]).detach()

    def _jacobians(self, points: Tensor) -> Tensor:
        if self.vectorised:
            wide = len(self.sample) <= 2 * self.shape[0]  # reverse mode has the lower overhead
            derivative = torch.func.jacrev if wide else torch.func.jacfwd
            with torch.no_grad():
                return torch.func.vmap(derivative(self._residual))(points)
        jacobian = self._autograd if self.differentiable else self._differences
        return torch.stack([jacobian(point) for point in points])

    def _autograd(self, x: Tensor) -> Tensor:
        try:
            return torch.func.jacfwd(self._residual)(x)
        except _NOT_VECTORISED:
            with torch.enable_grad():
                return torch.autograd.functional.jacobian(self._residual, x)

    @torch.no_grad()
    def _differences(self, x: Tensor) -> Tensor:
        steps = torch.diag(torch.finfo(x.dtype).eps ** (1 / 3) * x.abs().clamp(min=1e-3))
        above, below = x + steps, (x - steps).clamp(min=0) if self.nonnegative else x - steps
        rise = self._residuals(above) - self._residuals(below)
        return rise.T / (above - below).diagonal()

    def _autograd_is_right(self, probe: Tensor) -> bool:
        """A detour through `float()` or NumPy hides terms from autograd, without an error."""
        try:
            exact = self._autograd(probe).detach()
        except _NOT_VECTORISED:
            return False
        estimate = self._differences(probe)
        tolerance = torch.finfo(probe.dtype).eps ** (1 / 3) * estimate.norm(dim=0)
        return bool(((exact - estimate).norm(dim=0) <= tolerance).all())
