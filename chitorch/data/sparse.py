"""Sparse data in coordinate (COO) format."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch import kernels
from chitorch.data.base import Data, Sample, Step, Survey, some_of
from chitorch.kernels.interface.entries import Entries, Rows, of_sparse, pattern_of

_COST_OF_ENTRY = 4  # of a scattered multiply-add, relative to one in a matrix product


class Sparse(Data):
    """A tensor given by `[modes, nnz]` indices without duplicates, and the values there.

    If `observed` is None, every other entry is zero. Otherwise every other entry is missing, and
    `observed` holds the weights of the listed ones.
    """

    def __init__(
        self, shape: Sequence[int], indices: Tensor, values: Tensor, observed: Tensor | None = None
    ) -> None:
        self.indices, self.values, self.observed = indices, values, observed
        self.shape, self.device, self.dtype = tuple(shape), values.device, values.dtype
        self._patterns: dict[int, tuple[Entries, Tensor]] = {}

    @property
    def weights(self) -> "Sparse | None":
        return None if self.observed is None else Sparse(self.shape, self.indices, self.observed)

    @property
    def cost(self) -> float:
        return _COST_OF_ENTRY * (self.indices.numel() + sum(self.shape))

    def survey(self) -> Survey:
        values = self.values.double()
        indices, filled = self.indices.cpu().numpy(), (values != 0).cpu().numpy()
        modes = zip(indices, self.shape, strict=True)
        occupied = [np.bincount(at[filled], minlength=n) > 0 for at, n in modes]
        smallest, largest = map(float, torch.aminmax(values)) if len(values) else (0.0, 0.0)
        weight = math.prod(self.shape) if self.observed is None else self.observed.double().sum()
        norm2 = float((values * self._weighted(values)).sum())
        return Survey(norm2, float(weight), min(smallest, 0), max(largest, 0), tuple(occupied))

    def scaled(self, scale: float) -> "Sparse":
        return type(self)(self.shape, self.indices, self.values.double() * scale, self.observed)

    def on(self, device: torch.device, dtype: torch.dtype) -> "Sparse":
        observed = None if self.observed is None else self.observed.to(device, dtype)
        return type(self)(
            self.shape, self.indices.to(device), self.values.to(device, dtype), observed
        )

    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        runs, rank, _ = factors[0].shape
        flat = [factor.view(runs * rank, -1) for factor in factors]
        values, backend = self._weighted(self.values), kernels.backend(self.device)

        def step(mode: int, out: Tensor) -> Tensor:
            backend.sparse_mttkrp(self.indices, values, flat, mode, out.flatten(0, 1))
            return out

        return [partial(step, mode, values.new_empty(factors[mode].shape)) for mode in modes]

    def residual(self, factors: Sequence[Tensor]) -> Tensor:
        """Sum the squared errors at the listed entries, and the model's squares at the zeros."""
        backend = kernels.gpu_kernels(self.device)
        total, listed = backend.listed_squares(self.indices, self.values, self.observed, factors)
        if self.observed is None:
            total = total + backend.inner(factors, factors).minus(listed).clamp(min=0)
        return total

    @property
    def stored_count(self) -> int:
        return max(1, len(self.values))

    def stored(self) -> Tensor:
        return self.values

    def with_values(self, values: Tensor) -> "Sparse":
        twin = type(self)(self.shape, self.indices, values, self.observed)
        twin._patterns = self._patterns
        return twin

    def part(self, mode: int, kept: Tensor) -> "Sparse":
        shape, kept = list(self.shape), kept.to(self.device)
        indices = self.indices[:, listed := kept[self.indices[mode]]]
        shape[mode], indices[mode] = int(kept.sum()), kept.cumsum(0)[indices[mode]] - 1
        observed = None if self.observed is None else self.observed[listed]
        return type(self)(shape, indices, self.values[listed], observed)

    def _rows_of(self, mode: int) -> Rows:
        if mode not in self._patterns:
            self._patterns[mode] = pattern_of(mode, self.shape, self.indices)
        return of_sparse(*self._patterns[mode], self.values, self.observed)

    def lowest(self) -> tuple[float, tuple[int, ...]]:
        entry = self.values.argmin()
        return float(self.values[entry]), tuple(self.indices[:, entry].tolist())

    def sample(self, count: int) -> Sample:
        """Return listed entries and zeros in equal numbers, however rare the former are."""
        indices, total = self.indices.cpu().numpy(), len(self.values)
        some = some_of(total, count)
        values = self.values.cpu().numpy()[some].astype(float)
        weights = np.ones(len(some)) if self.observed is None else self.observed.cpu().numpy()[some]
        listed = Sample(
            indices[:, some], values, np.full(len(some), total / max(len(some), 1)), weights
        )
        if self.observed is not None:
            return listed
        if (size := math.prod(self.shape)) <= count:
            drawn = np.indices(self.shape).reshape(len(self.shape), -1)
        else:
            drawn = np.random.default_rng([0, 9]).integers(self.shape, size=(count, len(indices))).T
        # These keys wrap around in a vast tensor, where two of them are most unlikely to meet.
        strides = np.cumprod([1, *self.shape[:0:-1]])[::-1]
        keys, wanted = np.append(np.sort(strides @ indices, kind="stable"), -1), strides @ drawn
        zeros = drawn[:, keys[np.searchsorted(keys[:-1], wanted)] != wanted]
        ones = np.ones(zeros.shape[1])
        times = ones * ((size - total) / max(len(ones), 1))
        return Sample.joined([listed, Sample(zeros, 0 * ones, times, ones)])

    def asymmetry(self) -> float:
        import scipy.sparse  # which is slow to import

        indices, values = self.indices.cpu().numpy(), self.values.cpu().numpy()
        matrix = scipy.sparse.csr_array((values, tuple(indices)), self.shape)
        return float(abs(matrix - matrix.T).max())

    def contents(self) -> Iterator[NDArray[Any]]:
        for part in (self.indices, self.values, self.observed):
            if part is not None:
                yield part.cpu().numpy()

    def _weighted(self, values: Tensor) -> Tensor:
        return values if self.observed is None else values * self.observed
