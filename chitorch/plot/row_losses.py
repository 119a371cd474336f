"""A fit's loss, summed over each row of each mode, without ever building the whole model."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data import Data, Factored, Sparse
from chitorch.data.boxes import Box, tiles
from chitorch.data.masked import values_and_weights
from chitorch.losses import Entrywise, Loss
from chitorch.result import Matrix

_BLOCK = 2**18  # entries


def row_losses(
    data: Data, factors: Sequence[Matrix], loss: Loss, weight_unit: float = 1.0
) -> list[Matrix]:
    """Return, for each mode, `[2, n]`: each row's loss, and its number of observed entries."""
    if isinstance(data, Sparse):
        return _of_sparse(data, factors, loss, weight_unit)
    if data.streamed:
        one_run = [torch.from_numpy(factor.T[None]) for factor in factors]
        tasks = [partial(_of_block, loss, weight_unit, mode) for mode in range(len(factors))]
        return [data.sum_blocks(task, one_run, mode).numpy() for mode, task in enumerate(tasks)]
    totals = [np.zeros((2, n)) for n in data.shape]
    for block in tiles(data.shape, _BLOCK):
        x, weights = _block_of(data, block)
        losses = _entry_losses(loss, x, _model(factors, block), weights * weight_unit)
        for mode, total in enumerate(totals):
            total[:, block[mode]] += _row_sums(losses, mode), _row_sums(weights > 0, mode)
    return totals


def _of_block(loss: Loss, unit: float, mode: int, block: Data, one_run: list[Tensor]) -> Tensor:
    factors = [_host(factor[0]).T for factor in one_run]
    return torch.from_numpy(row_losses(block, factors, loss, unit)[mode])


def _of_sparse(data: Sparse, factors: Sequence[Matrix], loss: Loss, unit: float) -> list[Matrix]:
    """Sum over the listed entries. If the others are zeros, start from the loss of X = 0."""
    totals = [np.zeros((2, n)) for n in data.shape]
    if data.observed is None:
        for mode, (total, n) in enumerate(zip(totals, data.shape, strict=True)):
            total[0], total[1] = _of_zeros(factors, loss, mode), math.prod(data.shape) // n
    step = _BLOCK // factors[0].shape[1] + 1
    for start in range(0, len(data.values), step):
        some = slice(start, start + step)
        indices, x = data.indices[:, some].cpu().numpy(), _host(data.values[some])
        m = np.prod([factor[at] for factor, at in zip(factors, indices, strict=True)], 0).sum(1)
        weights = np.ones_like(x) if data.observed is None else unit * _host(data.observed[some])
        losses = _entry_losses(loss, x, m, weights)
        if data.observed is None:
            losses -= _entry_losses(loss, 0 * x, m, weights)
        for total, at in zip(totals, indices, strict=True):
            np.add.at(total[0], at, losses)
            np.add.at(total[1], at, float(data.observed is not None))
    return [total.clip(min=0) for total in totals]


def _of_zeros(factors: Sequence[Matrix], loss: Loss, mode: int) -> Matrix:
    """Return the loss of each row of `mode` if all of X were zero."""
    own, others = factors[mode], [*factors[:mode], *factors[mode + 1 :]]
    if not isinstance(loss, Entrywise):
        return np.asarray((own @ np.prod([f.T @ f for f in others], 0) * own).sum(1))
    if loss.linear_at_zero:
        return np.asarray(own @ np.prod([factor.sum(0) for factor in others], 0))
    total = np.zeros(len(own))
    for block in tiles([len(factor) for factor in factors], _BLOCK):
        m = _model(factors, block)
        total[block[mode]] += _row_sums(_entry_losses(loss, 0 * m, m, np.ones_like(m)), mode)
    return total


def _entry_losses(loss: Loss, x: Matrix, m: Matrix, weights: Matrix) -> Matrix:
    """Return each entry's weighted loss, which is infinite where the model rules x out."""
    if isinstance(loss, Entrywise):
        terms = loss.terms
        losses = terms.value(*map(torch.tensor, (x, m, weights)), terms.parameter).numpy()
    else:
        losses = weights * np.square(x - m)
    return np.where(weights > 0, np.where(np.isnan(losses), np.inf, losses), 0)


def _block_of(data: Any, block: Box) -> tuple[Matrix, Matrix]:
    """Return the values and the weights in a block of dense or factored data."""
    if isinstance(data, Factored):
        x = _model([_host(factor).T for factor in data.factors], block)
        return x, np.ones_like(x)
    values, weights = values_and_weights(data)
    x = _host(values[block])
    return x, np.ones_like(x) if weights is None else _host(weights[block])


def _model(factors: Sequence[Matrix], block: Box) -> Matrix:
    first, *middle, last = (factor[rows] for factor, rows in zip(factors, block, strict=True))
    for factor in middle:
        first = first[..., None, :] * factor
    return first @ last.T


def _row_sums(values: NDArray[Any], mode: int) -> Matrix:
    return np.asarray(values.sum(tuple(set(range(values.ndim)) - {mode})))


def _host(values: Tensor) -> Matrix:
    return values.cpu().double().numpy()
