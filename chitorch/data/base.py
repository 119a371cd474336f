"""The interface that every kind of data implements.

Its central operation is the MTTKRP, the matricized tensor times Khatri–Rao product (Kolda and Bader
2009): X contracted with the factors of all modes but one. For a matrix X ≈ W Hᵀ, the two MTTKRPs
are X H and Xᵀ W.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data.boxes import Box
from chitorch.kernels.interface.entries import Entries

Step = Callable[[], Tensor]
"""A prepared computation of one mode's MTTKRP. See `Data.plan`."""

Task = Callable[..., Tensor]
"""A function of a block, a list of its rows of the factors, and any further arrays."""

RowTask = Callable[..., list[Tensor]]
"""A function of a block, its rows of the first factor, which it may change, and further arrays."""

Change = Callable[[Box], Callable[["Data"], "Data"]]
"""Returns, for a box, the function that changes the block there. That one must be picklable."""


@dataclass(frozen=True)
class Survey:
    """Summary statistics of the observed entries, gathered in one pass.

    Attributes:
        norm2: Σ weight·X².
        weight: Σ weight, which is the number of entries if there are no weights.
        smallest: a lower bound on the entries.
        largest: an upper bound on the entries.
        occupied: for each mode, the rows that have an observed entry other than zero.
    """

    norm2: float
    weight: float
    smallest: float
    largest: float
    occupied: tuple[NDArray[np.bool_], ...]


class Sample(NamedTuple):
    """Some observed entries, on the host.

    Attributes:
        indices: `[modes, k]`.
        times: how many entries of the data each one stands for.
    """

    indices: NDArray[np.int64]
    values: NDArray[np.float64]
    times: NDArray[np.float64]
    weights: NDArray[np.float64]

    @staticmethod
    def joined(parts: Sequence["Sample"]) -> "Sample":
        return Sample(*(np.concatenate(arrays, -1) for arrays in zip(*parts, strict=True)))


def some_of(total: int, count: int) -> NDArray[np.int64]:
    """Return all numbers below `total`, or if they are too many the same `count` random ones."""
    if total <= count:
        return np.arange(total)
    return np.sort(np.random.default_rng([0, 8]).integers(total, size=count))


class Data(ABC):
    """A tensor X, with the operations that a factorization needs of it.

    Factors are passed as `[runs, rank, n]` tensors, on the data's device and in its dtype. A method
    that raises `NotImplementedError` here is offered only by some kinds of data.
    """

    shape: tuple[int, ...]
    device: torch.device
    dtype: torch.dtype
    varies = False
    """Whether each run of a batch sees different data, as in a bootstrap."""
    streamed = False
    """Whether it comes in several blocks, and not as one."""
    remote = False
    """Whether its blocks are worked on elsewhere, by Dask."""
    has_whole_rows = True
    """Whether each block has all the entries of its rows of the first mode."""
    implicit_zeros = False
    """Whether it is sparse, and the entries that it does not store are zeros."""
    lists_zeros = False
    """Whether `by_rows` has those zeros too."""

    @property
    def weights(self) -> "Data | None":
        """The weights of the entries, or None. With weights, the MTTKRP is that of weights·X."""
        return None

    @property
    def unweighted(self) -> "Data":
        """The data without the weights that resampling has given its rows."""
        return self

    @property
    def cost(self) -> float:
        """The cost of an MTTKRP, as the number of entries of an equally costly dense tensor."""
        return math.prod(self.shape)

    @abstractmethod
    def survey(self) -> Survey:
        """Return the summary statistics of the observed entries."""

    @abstractmethod
    def scaled(self, scale: float) -> "Data":
        """Return scale·X, without copying anything large."""

    @abstractmethod
    def on(self, device: torch.device, dtype: torch.dtype) -> "Data":
        """Return the same data for work on this device and in this dtype."""

    def on_or_streamed(self, gpu: torch.device) -> "Data":
        """Return the data for work on a GPU in its own dtype, perhaps streamed from the host.

        This is for a search that mostly uses a float32 copy, and seldom needs the original.
        """
        return self.on(gpu, self.dtype)

    @abstractmethod
    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        """Prepare the MTTKRP of each of `modes`, and return one function for each.

        A step returns a contiguous `[runs, rank, n]` tensor. Call the steps in order, as often as
        needed. Each reads `factors` as they are then, so the caller may overwrite a mode's factor
        after that mode's step. A step may reuse its output on the next call, and never waits for
        the host.
        """

    @abstractmethod
    def residual(self, factors: Sequence[Tensor]) -> Tensor:
        """Return Σ weight·(X − model)² for each run, in float64 and free of cancellation."""

    @abstractmethod
    def contents(self) -> Iterator[NDArray[Any]]:
        """Yield arrays that identify the data, for a checkpoint's fingerprint."""

    def boxed_blocks(self) -> Iterator[tuple[Box, "Data"]]:
        """Yield each block with its box. Data that is not `streamed` is its own only block."""
        yield tuple(slice(0, n) for n in self.shape), self

    def sum_blocks(
        self, task: Task, factors: Sequence[Tensor], kept: int | None = None, *per_row: Tensor
    ) -> Tensor:
        """Return the sum of `task` over the blocks, in one pass.

        The mode `kept` is not summed over: its rows form the last axis of the result, as they do of
        the arrays `per_row`.
        """
        return task(self, list(factors), *per_row)

    def blockwise(self, change: Change, varies: bool = False, weighs: bool = False) -> "Data":
        """Return the data with each block changed.

        The flags say whether the change makes the data differ between runs, and gives it weights.
        """
        return change(tuple(slice(0, n) for n in self.shape))(self)

    def row_factor(self, factor: Tensor) -> "RowFactor":
        """Return the first mode's factor, ready for passes that update it block by block."""
        return RowFactor(self, factor)

    def row_sums(self, weights: Sequence[NDArray[Any]] = ()) -> list[NDArray[np.float64]]:
        """Return the sums of each mode's rows, with any weights on the rows of the other modes."""
        vectors = map(torch.from_numpy, weights or map(np.ones, self.shape))
        factors = [vector.to(self.device, self.dtype)[None, None] for vector in vectors]
        steps = self.plan(factors, range(len(factors)))
        return [step()[0, 0].double().cpu().numpy().copy() for step in steps]

    def squared(self) -> "Data":
        """Return the data with each entry squared, and with the same weights."""
        return self.with_values(self.stored().square())

    @cached_property
    def squares(self) -> "Data":
        """The result of `squared`, computed once."""
        return self.squared()

    @cached_property
    def least_positive(self) -> float:
        """The least entry above zero, or infinity."""
        values = self.stored()
        return float(values.where(values > 0, math.inf).min()) if len(values) else math.inf

    @property
    def stored_count(self) -> int:
        """The number of values that `stored` returns."""
        return math.prod(self.shape)

    def stored(self) -> Tensor:
        """Return the values that are held in memory, as a vector."""
        raise NotImplementedError

    def with_values(self, values: Tensor) -> "Data":
        """Return data of the same structure, with `values` in place of the `stored` ones."""
        raise NotImplementedError

    def with_zeros(self) -> "Data":
        """Return the same data, which `lists_zeros` if it has implicit ones."""
        return self

    def rows_scaled(self, mode: int, scales: Tensor) -> "Data":
        """Return the data with each row of `mode` multiplied by a number."""
        across = [-1 if other == mode else 1 for other in range(len(self.shape))]
        values = self.stored().view(self.shape)
        return self.with_values((values * scales.to(values).view(across)).flatten())

    def take(self, mode: int, rows: NDArray[np.intp]) -> "Data":
        """Return a copy of these rows of `mode`, in ascending order, as one block."""
        raise NotImplementedError

    def block(self, rows: slice) -> "Data":
        """Return a view of these rows of the first mode."""
        raise NotImplementedError

    def row_starts(self) -> NDArray[Any] | None:
        """Return how many entries are stored before each row and in all, or None if it is dense."""
        return None

    def by_rows(self, mode: int) -> Entries:
        """Return the entries grouped by their row in `mode`, for a loss that visits each.

        The arrangement is made once for each mode, and then cached.
        """
        known = vars(self).setdefault("_by_rows", {})
        if mode not in known:
            known[mode] = self._rows_of(mode)
        return known[mode]

    def _rows_of(self, mode: int) -> Entries:
        """Arrange the entries for `by_rows`."""
        raise NotImplementedError

    def lowest(self) -> tuple[float, tuple[int, ...]]:
        """Return the value and the index of the lowest entry that is observed and stored."""
        raise NotImplementedError

    def sample(self, count: int) -> Sample:
        """Return all observed entries, or about `count` random ones, the same in every call."""
        raise NotImplementedError

    def workspace(self) -> int:
        """Return how many numbers a plan holds for each component of each run."""
        return sum(self.shape)

    @abstractmethod
    def asymmetry(self) -> float:
        """Return the size of M − Mᵀ for a square matrix M: its largest entry, or a bound on it."""


class RowFactor:
    """The factor of the first mode, `[runs, rank, n]`, kept where the blocks of its rows are."""

    def __init__(self, data: Data, factor: Tensor) -> None:
        self.data, self.factor = data, factor

    def apply(self, task: RowTask, shared: Sequence[Tensor]) -> list[Tensor]:
        """Call `task(block, rows, *shared)` on each block, and sum what it returns."""
        totals: list[Tensor] = []
        for (rows, *_), block in self.data.boxed_blocks():
            terms = task(block, self.factor[:, :, rows], *shared)
            totals = [*map(Tensor.add_, totals, terms)] if totals else terms
            del block, terms  # before the next is read
        return totals

    def store(self) -> None:
        """Bring `factor` up to date with what the tasks have done."""


def split_of(shape: Sequence[int]) -> int:
    """Return where to cut the modes into two groups whose sizes have the least sum."""
    cuts = range(len(shape) - 1, 0, -1)
    return min(cuts, key=lambda cut: math.prod(shape[:cut]) + math.prod(shape[cut:]))


def update_order(shape: Sequence[int]) -> list[int]:
    """Return the order in which the modes are updated.

    The last mode comes first, as in Favati et al. (2019). The modes of each group of `split_of` are
    adjacent, so that they can share one matrix product.
    """
    cut = split_of(shape)
    return [*range(len(shape) - 1, cut - 1, -1), *range(cut)]


def is_tall(shape: Sequence[int]) -> bool:
    """Return whether the shape is a matrix with several times as many rows as columns."""
    return len(shape) == 2 and shape[0] >= 4 * shape[1]
