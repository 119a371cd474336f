"""Sparse data in coordinate (COO) format."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch import kernels
from chitorch.data.base import Data, Sample, Step, Survey, some_of
from chitorch.kernels.interface.entries import Entries, of_dense, of_sparse, pattern_of

_COST_OF_ENTRY = 3  # of a scattered multiply-add, relative to one in a matrix product


class Sparse(Data):
    """A tensor given by `[modes, nnz]` indices without duplicates, and the values there.

    If `observed` is None, every other entry is zero. Otherwise every other entry is missing, and
    `observed` holds the weights of the listed ones.
    """

    def __init__(
        self,
        shape: Sequence[int],
        indices: Tensor,
        values: Tensor,
        observed: Tensor | None = None,
        lists_zeros: bool = False,
    ) -> None:
        self.indices, self.values, self.observed = indices, values, observed
        self.shape, self.device, self.dtype = tuple(shape), values.device, values.dtype
        self.lists_zeros = lists_zeros
        self._patterns: dict[int, tuple[Entries, Tensor]] = {}

    @property
    def entries(self) -> int:
        """The number of listed entries."""
        return len(self.values)

    @property
    def implicit_zeros(self) -> bool:  # type: ignore[override]
        return self.observed is None

    @property
    def weights(self) -> "Sparse | None":
        return None if self.observed is None else Sparse(self.shape, self.indices, self.observed)

    @property
    def cost(self) -> float:
        if self.lists_zeros:
            return math.prod(self.shape)
        return _COST_OF_ENTRY * (self.entries * (len(self.shape) - 1) + sum(self.shape))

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
        return self.with_values(self.values.double() * scale)

    def on(self, device: torch.device, dtype: torch.dtype) -> "Sparse":
        observed = None if self.observed is None else self.observed.to(device, dtype)
        arrays = self.indices.to(device), self.values.to(device, dtype), observed
        return Sparse(self.shape, *arrays, self.lists_zeros)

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
        return max(1, self.entries)

    def stored(self) -> Tensor:
        return self.values

    def with_values(self, values: Tensor) -> "Sparse":
        twin = Sparse(self.shape, self.indices, values, self.observed, self.lists_zeros)
        twin._patterns = self._patterns
        return twin

    def with_zeros(self) -> "Sparse":
        return Sparse(self.shape, self.indices, self.values, self.observed, self.implicit_zeros)

    def rows_scaled(self, mode: int, scales: Tensor) -> "Sparse":
        return self.with_values(self.values * scales.to(self.values)[self.indices[mode]])

    def take(self, mode: int, rows: NDArray[np.intp]) -> "Sparse":
        places = np.full(self.shape[mode], -1)
        places[rows] = np.arange(len(rows))
        new = torch.from_numpy(places).to(self.device)[self.indices[mode]]
        shape, indices = list(self.shape), self.indices[:, listed := new >= 0]
        shape[mode], indices[mode] = len(rows), new[listed]
        observed = None if self.observed is None else self.observed[listed]
        return Sparse(shape, indices, self.values[listed], observed, self.lists_zeros)

    def block(self, rows: slice) -> "Sparse":
        some = slice(*self._starts[[rows.start, rows.stop]].tolist())
        shape, indices = (rows.stop - rows.start, *self.shape[1:]), self.indices[:, some].clone()
        indices[0] -= rows.start
        observed = None if self.observed is None else self.observed[some]
        return Sparse(shape, indices, self.values[some], observed, self.lists_zeros)

    @cached_property
    def _starts(self) -> NDArray[Any]:
        """Where each row of the first mode begins. The user's entries are read in that order."""
        return self.indices[0].cpu().numpy().searchsorted(np.arange(self.shape[0] + 1))

    def row_starts(self) -> NDArray[Any] | None:
        return self._starts

    def dense(self) -> Tensor:
        """Return the whole tensor."""
        position = self.indices[0]
        for index, n in zip(self.indices[1:], self.shape[1:], strict=True):
            position = position * n + index
        flat = self.values.new_zeros(math.prod(self.shape))
        return flat.index_copy_(0, position, self.values).view(self.shape)

    def _rows_of(self, mode: int) -> Entries:
        return of_dense(mode, self.dense(), None) if self.lists_zeros else self._listed_rows(mode)

    def _listed_rows(self, mode: int) -> Entries:
        if mode not in self._patterns:
            self._patterns[mode] = pattern_of(mode, self.shape, self.indices)
        return of_sparse(*self._patterns[mode], self.values, self.observed)

    def lowest(self) -> tuple[float, tuple[int, ...]]:
        if not self.entries:
            return 0.0, (0,) * len(self.shape)
        entry = self.values.argmin()
        return float(self.values[entry]), tuple(self.indices[:, entry].tolist())

    def sample(self, count: int) -> Sample:
        """Return listed entries and zeros in equal numbers, however rare the former are."""
        total, modes = self.entries, len(self.shape)
        some = some_of(total, count)
        weights = np.ones(len(some)) if self.observed is None else self.observed.cpu().numpy()[some]
        listed = Sample(*self._listed(some), np.full(len(some), total / max(len(some), 1)), weights)
        if self.observed is not None:
            return listed
        if (size := math.prod(self.shape)) <= count:
            drawn = np.indices(self.shape).reshape(modes, -1)
        else:
            drawn = np.random.default_rng([0, 9]).integers(self.shape, size=(count, modes)).T
        zeros = drawn[:, ~self._are_listed(drawn)]
        ones = np.ones(zeros.shape[1])
        times = ones * ((size - total) / max(len(ones), 1))
        return Sample.joined([listed, Sample(zeros, 0 * ones, times, ones)])

    def _listed(self, some: NDArray[np.int64]) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """Return the indices and the values of these listed entries, on the host."""
        return self.indices.cpu().numpy()[:, some], self.values.cpu().numpy()[some].astype(float)

    def _are_listed(self, indices: NDArray[np.int64]) -> NDArray[np.bool_]:
        # These keys wrap around in a vast tensor, where two of them are most unlikely to meet.
        strides = np.cumprod([1, *self.shape[:0:-1]])[::-1]
        keys = np.append(np.sort(strides @ self.indices.cpu().numpy(), kind="stable"), -1)
        wanted = strides @ indices
        return np.asarray(keys[np.searchsorted(keys[:-1], wanted)] == wanted)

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
