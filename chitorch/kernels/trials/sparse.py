"""Trials of the kernels for a CSR matrix."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chitorch.kernels.interface.block import Backend
from chitorch.kernels.interface.csr import CSR
from chitorch.kernels.trials.steps import compare_outcomes, drawer

Types = tuple[torch.dtype, ...]


def types_of(matrix: CSR) -> Types:
    """Return the dtypes of the starts, the columns and the values."""
    return matrix.starts.dtype, matrix.places[0].dtype, matrix.values.dtype


class SparseProductTrial(NamedTuple):
    """A trial of `Backend.plan_sparse_product`, for factors of this `width`."""

    types: Types
    dtype: torch.dtype
    mode: int
    width: int
    shape: tuple[int, int] = (11, 13)

    def check(self, kernels: Backend, device: torch.device) -> None:
        compare_outcomes(kernels, self, device)

    def outcome(self, kernels: Backend, device: torch.device) -> list[Tensor]:
        draw, matrix = drawer(self.dtype, device), _example(self.types, self.shape).to(device)
        factors = draw(self.width, sum(self.shape)).split(list(self.shape), 1)
        out = draw(self.width, self.shape[self.mode])
        kernels.plan_sparse_product(matrix, factors, self.mode, out, 0.3)()
        return [out]


class TransposeTrial(NamedTuple):
    """A trial of `Backend.transpose`."""

    types: Types
    dtype: torch.dtype
    shape: tuple[int, int] = (11, 13)

    def check(self, kernels: Backend, device: torch.device) -> None:
        compare_outcomes(kernels, self, device)

    def outcome(self, kernels: Backend, device: torch.device) -> list[Tensor]:
        matrix = _example(self.types, self.shape).to(device)
        starts, (rows,), values = kernels.transpose(matrix, self.shape[1], 0.3, self.dtype)
        return [starts, rows, values]


def _example(types: Types, shape: tuple[int, int]) -> CSR:
    """Return a matrix whose rows are unsorted and of all lengths, and whose second is empty."""
    generator = np.random.default_rng(0)
    listed = generator.random(shape) < generator.random((shape[0], 1))
    listed[1:2] = False
    columns = generator.permutation(shape[1])[listed.nonzero()[1]]
    arrays = np.append(0, listed.sum(1).cumsum()), columns, 1 + 9 * generator.random(len(columns))
    starts, places, values = (torch.from_numpy(a).to(t) for a, t in zip(arrays, types, strict=True))
    return CSR(starts, (places,), values)
