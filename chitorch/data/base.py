"""What a kind of data must offer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.kernels.interface.entries import Rows

Step = Callable[[], Tensor]


@dataclass(frozen=True)
class Survey:
    """What one pass over the observed entries tells.

    Attributes:
        norm2: Σ weight·X².
        weight: Σ weight, which is the number of entries if there are no weights.
        occupied: for each mode, the rows that have an observed entry other than zero.
    """

    norm2: float
    weight: float
    smallest: float
    largest: float
    occupied: tuple[NDArray[np.bool_], ...]


class Data(ABC):
    """A tensor X. Factors come as `[runs, rank, n]`, on its device and in its dtype."""

    shape: tuple[int, ...]
    device: torch.device
    dtype: torch.dtype
    varies = False
    """Whether each run has its own."""

    @property
    def weights(self) -> "Data | None":
        """The weights, as data of their own. The MTTKRP is then that of weights·X."""
        return None

    @property
    @abstractmethod
    def cost(self) -> float:
        """The cost of an MTTKRP, as the number of entries of a dense tensor with the same."""

    @abstractmethod
    def survey(self) -> Survey: ...

    @abstractmethod
    def scaled(self, scale: float) -> "Data":
        """scale·X, without a copy of anything large."""

    @abstractmethod
    def on(self, device: torch.device, dtype: torch.dtype) -> "Data": ...

    def on_or_streamed(self, gpu: torch.device) -> "Data":
        """As `on` in its own dtype, for data that the GPU will mostly need in float32."""
        return self.on(gpu, self.dtype)

    @abstractmethod
    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        """One step for each of `modes`, which returns its MTTKRP, contiguous `[runs, rank, n]`.

        Call the steps in order, as often as needed. Each reads `factors` as they are then, so
        the caller may overwrite a mode's factor after that mode's step. A step may reuse its
        output on the next call, and never waits for the host.
        """

    @abstractmethod
    def residual(self, factors: Sequence[Tensor]) -> Tensor:
        """Σ weight·(X − model)² for each run, in float64, free of cancellation."""

    @abstractmethod
    def contents(self) -> Iterator[NDArray[Any]]:
        """Arrays that identify the data, for a checkpoint's fingerprint."""

    @abstractmethod
    def squared(self) -> "Data":
        """Each entry times itself, with the same weights."""

    @cached_property
    def squares(self) -> "Data":
        return self.squared()

    @property
    def stored_count(self) -> int:
        return math.prod(self.shape)

    def stored(self) -> Tensor:
        """The values that it holds in memory, as a vector."""
        raise NotImplementedError

    def with_values(self, values: Tensor) -> "Data":
        """The same data with other `stored` values."""
        raise NotImplementedError

    def part(self, mode: int, kept: Tensor) -> "Data":
        """A copy of the rows of `mode` that the boolean `kept` chooses, for data in memory."""
        raise NotImplementedError

    def by_rows(self, mode: int) -> Rows:
        """The entries, for a loss that must visit each. They are arranged once."""
        known = vars(self).setdefault("_by_rows", {})
        if mode not in known:
            known[mode] = self._rows_of(mode)
        return known[mode]

    def _rows_of(self, mode: int) -> Rows:
        raise NotImplementedError

    def lowest(self) -> tuple[float, tuple[int, ...]]:
        """The lowest entry that is observed and stored, and its place."""
        raise NotImplementedError

    def unfolded(self) -> Tensor | None:
        """A copy of what the MTTKRP multiplies, as a matrix cut at `split_of`, if it is dense."""
        return None

    def workspace(self) -> int:
        """How many numbers a plan holds for each component of each run."""
        return sum(self.shape)

    @abstractmethod
    def asymmetry(self) -> float:
        """The size of M − Mᵀ, for a square matrix."""


def split_of(shape: Sequence[int]) -> int:
    """Where to cut the modes, so that the two groups' sizes have the least sum."""
    cuts = range(len(shape) - 1, 0, -1)
    return min(cuts, key=lambda cut: math.prod(shape[:cut]) + math.prod(shape[cut:]))


def update_order(shape: Sequence[int]) -> list[int]:
    """The order of updates: the last mode first, as in the paper, and each group together."""
    cut = split_of(shape)
    return [*range(len(shape) - 1, cut - 1, -1), *range(cut)]
