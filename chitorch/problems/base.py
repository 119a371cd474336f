"""The interface of a problem: all that the solvers and the engine may ask of one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data.gpu_memory import GPUBytes
from chitorch.kernels.interface.conjugate import Operator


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

    @staticmethod
    def of_runs(factors: Sequence[Tensor], *numbers: Tensor) -> list["Solution"]:
        """Return each run's, from `[runs, rank, n]` factors and the other fields as `[runs]`."""
        arrays = [factor.mT.contiguous().cpu().numpy() for factor in factors]
        return [
            Solution([array[run] for array in arrays], *values)
            for run, values in enumerate(torch.stack(numbers).T.tolist())
        ]


class Problem(ABC):
    """A function f of points `[runs, *shape]`, in units in which the data has a norm of about 1.

    The defaults are the answers of a problem that allows no shortcut.

    Attributes:
        unit: turns a value of f into the user's units.
        size: f at a small relative error ε is about ε² times this. For least squares it is ‖X‖².
        result_dtype: the dtype of the solutions. The work is done in `dtype`.
        portable: it consists of arrays alone, and calls none of the user's code. It can then be
            evaluated in either precision and on any device, and workers may cache its arrays.
        how_to_shrink: what a user can do if one run needs too much memory.
    """

    shape: tuple[int, ...]
    device: torch.device
    dtype: torch.dtype
    result_dtype: torch.dtype
    unit: float
    size: float
    portable = False
    how_to_shrink = "lower the size of the problem"

    # Evaluating it.

    @abstractmethod
    def start(self, run: int, generator: np.random.Generator) -> NDArray[np.float64]:
        """Return the user's start with this index if there is one, or else a random one."""

    def starts(self, seed: int, runs: Sequence[int]) -> Tensor:
        """Return the starts of these runs. They are drawn on the host, so all devices agree."""
        points = torch.empty(len(runs), *self.shape, dtype=self.dtype, device="cpu")
        for point, run in zip(points.numpy(), runs, strict=True):
            point[:] = self.start(run, generator_of(seed, run))
        return points.to(self.device)

    @abstractmethod
    def value(self, points: Tensor) -> Tensor:
        """Return f, `[runs]` in float64, without cancellation or waiting for the host."""

    def measure(self, points: Tensor) -> Tensor:
        """Return `value` by the fastest exact method, which may wait for the host."""
        return self.value(points)

    def sketch(self, points: Tensor) -> Tensor:
        """Return `[runs, k]` vectors whose distances estimate those between the runs' models."""
        return points.new_zeros(len(points), 0)

    def largest_component(self, points: Tensor) -> Tensor:
        """Return the norm of each run's largest component, or zeros if none can cancel another."""
        return points.new_zeros(len(points))

    @abstractmethod
    def conclude(self, points: Tensor) -> list[Solution]:
        """Return the points in the form in which the user gets them, each with its exact f.

        It may overwrite them.
        """

    def exact_fit(self, error: float) -> float:
        """Return f at this relative error, in the user's units. It is 0 if there is no X."""
        return error**2 * (self.size * self.unit)

    # Choosing how to minimise it.

    @abstractmethod
    def method(self, solver: str) -> str:
        """Return the method that the option `solver` stands for, or say why it cannot be used."""

    @property
    def iteration_cost(self) -> float:
        """The cost of one run's iteration, as entries times rank of a dense least-squares fit."""
        return 0

    @property
    def suits_float32(self) -> bool:
        """Whether a search may begin in float32, and move to float64 later."""
        return False

    @property
    def overcomplete(self) -> bool:
        """Whether most random starts would diverge, with components that grow and cancel."""
        return False

    @property
    def affords_gauss_newton(self) -> bool:
        """Whether exact Gauss–Newton steps are a cheap alternative to its usual method."""
        return False

    def differences_hold(self) -> bool:
        """Return whether finite differences can take the place of its exact derivatives."""
        return False

    @property
    def suits_anchors(self) -> bool:
        """Whether its products are worth making from differences, as `solvers.anchored` does."""
        return False

    @property
    def compression_rank(self) -> int:
        """The rank of a sketch of X on which the runs can begin, or 0 if that does not pay."""
        return 0

    @property
    def rows_to_sample(self) -> tuple[int, int]:
        """The rows of X, and the fewest that can stand in for them, or 0 if none can."""
        return 0, 0

    @property
    def given_starts(self) -> int:
        """How many of the first starts the user gave, if `rows_to_sample` allows a sample."""
        return 0

    def compressed(self) -> "Problem":
        """Return the same problem on a sketch of X of that rank."""
        raise NotImplementedError

    # Placing and storing it.

    @property
    def data_digest(self) -> str:
        """A short text that is the same for all problems on the same X, whatever their model."""
        return ""

    @abstractmethod
    def on(self, device: torch.device, dtype: torch.dtype) -> Self:
        """Return the same problem on another device, or in another precision."""

    def placed(self, device: torch.device, dtype: torch.dtype) -> Self:
        """Return it with all its digits, ready for work on `device` that is mostly in `dtype`."""
        return self.on(device, self.dtype)

    @abstractmethod
    def workspace(self, linearized: bool) -> int:
        """Return how many numbers one run needs for an iteration, or for a linearization."""

    def gpu_bytes(self, dtype: torch.dtype) -> GPUBytes:
        """Return what its data takes on a GPU, in a search that begins in `dtype`."""
        return GPUBytes()


def generator_of(seed: int, run: int) -> np.random.Generator:
    """Return the generator of a run's start, which depends on nothing but these two numbers."""
    return np.random.default_rng([run, 0, seed])
