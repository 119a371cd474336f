"""What a problem must offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

if TYPE_CHECKING:
    from chitorch.problems.cp import CP

Operator = Callable[[Tensor], Tensor]

DIRECT_LIMIT = 1200
"""The most unknowns for which a factorization's JᵀJ is built."""


@dataclass(frozen=True)
class Linearization:
    """The Gauss–Newton model f + 2 gᵀp + pᵀ H p, on points flattened to `[runs, size]`.

    Attributes:
        gradient: g.
        metric: `[runs, size or 1]`, the scale of H's diagonal, by which damping is measured.
        times: multiplies by H.
        matrix: H itself, `[runs, size, size]`, if it is small.
        preconditioner: otherwise, given a `[runs, 1]` shift, an approximate (H + shift)⁻¹.
    """

    gradient: Tensor
    metric: Tensor
    times: Operator
    matrix: Tensor | None = None
    preconditioner: Callable[[Tensor], Operator] | None = None

    @staticmethod
    def of_matrix(gradient: Tensor, metric: Tensor, matrix: Tensor) -> "Linearization":
        return Linearization(gradient, metric, lambda v: (v[:, None] @ matrix)[:, 0], matrix)


@dataclass(frozen=True)
class Solution:
    """A run's point as the user gets it, in the user's units.

    Attributes:
        arrays: the factors, or x alone.
        error: ‖X − model‖ / ‖X‖, or 0 if there is no X.
        cancellation: the norm of the largest component over that of the model.
    """

    arrays: list[NDArray[Any]]
    objective: float
    error: float = 0.0
    cancellation: float = 0.0


class Problem(ABC):
    """A function f of points `[runs, *shape]`, in units in which the data has a norm of about 1.

    Attributes:
        unit: turns a value of f into the user's units.
        size: f at a small relative error ε is about ε² times this. For least squares it is ‖X‖².
        result_dtype: of the solutions. The work is in `dtype`.
        has_one_dtype: it cannot be evaluated in another precision.
    """

    shape: tuple[int, ...]
    device: torch.device
    dtype: torch.dtype
    result_dtype: torch.dtype
    unit: float
    size: float
    has_one_dtype = False

    @abstractmethod
    def on(self, device: torch.device, dtype: torch.dtype) -> "Problem": ...

    @property
    def factorization(self) -> "CP | None":
        """The CP problem that it is, or is a case of."""
        return None

    def with_factorization(self, problem: "CP") -> "Problem":
        """The same case of another CP problem."""
        raise NotImplementedError

    def exact_fit(self, error: float) -> float:
        """f in the user's units at this relative error, or 0 if there is no X."""
        return 0.0

    @abstractmethod
    def start(self, run: int, generator: np.random.Generator) -> NDArray[np.float64]:
        """The user's start with this index if there is one, or else a random one."""

    def starts(self, seed: int, runs: Sequence[int]) -> Tensor:
        """The starts of these runs. They are drawn on the host, so every device gets the same."""
        points = torch.empty(len(runs), *self.shape, dtype=self.dtype, device="cpu")
        for point, run in zip(points.numpy(), runs, strict=True):
            point[:] = self.start(run, generator_of(seed, run))
        return points.to(self.device)

    @abstractmethod
    def value(self, points: Tensor) -> Tensor:
        """f, `[runs]` in float64, from the residual itself and without waiting for the host."""

    def measure(self, points: Tensor) -> Tensor:
        """`value` by the fastest way that is exact, which may wait for the host."""
        return self.value(points)

    def linearize(self, points: Tensor) -> Linearization:
        """For a factorization, whose J is never built."""
        raise NotImplementedError

    @property
    def lower_bounds(self) -> Tensor | None:
        """0 or −∞ for each unknown, `[size]`; None if there are no bounds."""
        return None

    @property
    def held(self) -> Tensor | None:
        """Which unknowns must not move, `[size]`; None if all may."""
        return None

    def sketch(self, points: Tensor) -> Tensor:
        """`[runs, k]`: its squared distances estimate those between the runs' models."""
        return points.new_zeros(len(points), 0)

    def largest_component(self, points: Tensor) -> Tensor:
        """`[runs]`: the norm of the largest component where they can cancel, or else zeros."""
        return points.new_zeros(len(points))

    @abstractmethod
    def conclude(self, points: Tensor) -> list[Solution]: ...

    @abstractmethod
    def workspace(self, linearized: bool) -> int:
        """How many numbers one run needs for an iteration, or for a linearization."""


def generator_of(seed: int, run: int) -> np.random.Generator:
    return np.random.default_rng([run, 0, seed])
