"""A dense tensor with missing entries or weights."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data.base import Data, Step, Survey
from chitorch.data.dense import Dense
from chitorch.kernels.interface.entries import Entries


class Masked(Data):
    """`values` is X with zeros where its weight is zero, and `weighted` is weights·X."""

    def __init__(self, values: Dense, weights: Dense, weighted: Dense) -> None:
        self.values, self._weights, self.weighted = values, weights, weighted
        self.shape, self.device, self.dtype = values.shape, values.device, values.dtype

    @property
    def weights(self) -> Dense:
        return self._weights

    @property
    def cost(self) -> float:
        return self.values.cost

    def unfolded(self) -> Tensor:
        return self.weighted.unfolded()

    def workspace(self) -> int:
        return self.values.workspace()

    def survey(self) -> Survey:
        return self.values.survey(self.weights)

    def scaled(self, scale: float) -> "Masked":
        values = self.values.scaled(scale)
        weighted = values if self.weighted is self.values else self.weighted.scaled(scale)
        return Masked(values, self.weights, weighted)

    def on(self, device: torch.device, dtype: torch.dtype) -> "Masked":
        return self._each(lambda part: part.on(device, dtype))

    def on_or_streamed(self, gpu: torch.device) -> "Masked":
        return self._each(lambda part: part.on_or_streamed(gpu))

    def _each(self, move: Callable[[Dense], Dense]) -> "Masked":
        values = move(self.values)
        weighted = values if self.weighted is self.values else move(self.weighted)
        return Masked(values, move(self.weights), weighted)

    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        return self.weighted.plan(factors, modes)

    def residual(self, factors: Sequence[Tensor]) -> Tensor:
        return self.values.residual(factors, self.weights)

    def squared(self) -> "Masked":
        return self.with_values(self.stored().square())

    def stored(self) -> Tensor:
        return self.values.stored()

    def with_values(self, values: Tensor) -> "Masked":
        dense = self.values.with_values(values)
        if self.weighted is self.values:
            return Masked(dense, self.weights, dense)
        return Masked(dense, self.weights, dense.with_values(values * self.weights.stored()))

    def part(self, mode: int, kept: Tensor) -> "Masked":
        return self._each(lambda whole: whole.part(mode, kept))

    def _rows_of(self, mode: int) -> Entries:
        return self.values._rows_of(mode, self.weights)

    def lowest(self) -> tuple[float, tuple[int, ...]]:
        return self.values.lowest(self.weights)

    def asymmetry(self) -> float:
        return self.values.asymmetry()

    def contents(self) -> Iterator[NDArray[Any]]:
        yield from self.values.contents()
        yield from self.weights.contents()


def dense_or_masked(array: Tensor, weights: Tensor | None = None) -> Dense | Masked:
    """X with NaN as missing, and with `weights` (at most 1, of its shape) if there are any."""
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
