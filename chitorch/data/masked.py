"""Dense data with missing entries or weights."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data.base import Data, Sample, Step, Survey
from chitorch.data.dense import Dense
from chitorch.kernels.interface.entries import Entries


class Masked(Data):
    """A dense tensor with a weight for each entry. A missing entry has weight zero.

    Args:
        values: X, with zeros where the weight is zero.
        weights: numbers from 0 to 1, in the shape of X.
        weighted: weights·X. It is the same object as `values` if all weights are 0 or 1.
    """

    def __init__(self, values: Dense, weights: Dense, weighted: Dense) -> None:
        self.values, self._weights, self.weighted = values, weights, weighted
        self.shape, self.device, self.dtype = values.shape, values.device, values.dtype

    @property
    def weights(self) -> Dense:
        return self._weights

    def workspace(self) -> int:
        return self.values.workspace()

    def survey(self) -> Survey:
        return self.values.survey(self.weights)

    def scaled(self, scale: float) -> "Masked":
        return self._map(lambda part: part if part is self.weights else part.scaled(scale))

    def on(self, device: torch.device, dtype: torch.dtype) -> "Masked":
        return self._map(lambda part: part.on(device, dtype))

    def on_or_streamed(self, gpu: torch.device) -> "Masked":
        return self._map(lambda part: part.on_or_streamed(gpu))

    def _map(self, change: Callable[[Dense], Dense]) -> "Masked":
        """Apply `change` to the values, the weights and their product, once to each array."""
        values = change(self.values)
        weighted = values if self.weighted is self.values else change(self.weighted)
        return Masked(values, change(self.weights), weighted)

    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        return self.weighted.plan(factors, modes)

    def residual(self, factors: Sequence[Tensor]) -> Tensor:
        return self.values.residual(factors, self.weights)

    def stored(self) -> Tensor:
        return self.values.stored()

    def with_values(self, values: Tensor) -> "Masked":
        dense = self.values.with_values(values)
        if self.weighted is self.values:
            return Masked(dense, self.weights, dense)
        return Masked(dense, self.weights, dense.with_values(values * self.weights.stored()))

    def take(self, mode: int, rows: NDArray[np.intp]) -> "Masked":
        return self._map(lambda whole: whole.take(mode, rows))

    def block(self, rows: slice) -> "Masked":
        return self._map(lambda whole: whole.block(rows))

    def _rows_of(self, mode: int) -> Entries:
        return self.values._rows_of(mode, self.weights)

    def lowest(self) -> tuple[float, tuple[int, ...]]:
        return self.values.lowest(self.weights)

    def sample(self, count: int) -> Sample:
        return self.values.sample(count, self.weights)

    def asymmetry(self) -> float:
        return self.values.asymmetry()

    def contents(self) -> Iterator[NDArray[Any]]:
        yield from self.values.contents()
        yield from self.weights.contents()


def values_and_weights(data: Dense | Masked) -> tuple[Tensor, Tensor | None]:
    """Return the array of dense data, and that of its weights if it has any."""
    if isinstance(data, Masked):
        return data.values.array, data.weights.array
    return data.array, None


def dense_or_masked(array: Tensor, weights: Tensor | None = None) -> Dense | Masked:
    """Return `array` as `Masked` data if it has NaN or weights other than 1, else as `Dense`.

    NaN means missing. The `weights` are at most 1, and have the array's shape.
    """
    if weights is None or bool((weights == 1).all()):
        if not array.max().isnan():
            return Dense(array)
        weights = torch.ones_like(array)
    weights = torch.where(array.isnan(), 0, weights).contiguous()
    values = torch.where(weights > 0, array, 0).contiguous()
    dense = Dense(values)
    if bool(((weights == 0) | (weights == 1)).all()):
        return Masked(dense, Dense(weights.to(array.dtype)), dense)
    return Masked(
        dense, Dense(weights, dtype=array.dtype), Dense(values * weights, dtype=array.dtype)
    )
