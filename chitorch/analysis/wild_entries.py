"""Finding the few entries that weigh so much that each could take a component for itself.

A true peak or a true zero can be among them, but a gap in its place costs little.
"""

import math
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from chitorch.api.count_noise import has_weights
from chitorch.api.inputs import Input
from chitorch.data import Dense, Masked, dense_or_masked
from chitorch.data.masked import values_and_weights
from chitorch.losses import Loss

_SHARES = 1e-3, 0.25  # of all squares, and of those of its row, from which an entry is wild
_PLAIN_SHARES = 1e-2, 0.5  # the same for plain least squares, which gaps slow down
_FEW = 0.01  # of the nonzero entries
_ROUNDS = 3  # one wild entry can hide another in its row


def without_wild_entries(given: Input, loss: Loss) -> tuple[Input, list[tuple[int, ...]]]:
    """Return the input with a gap at each wild entry, and their indices. Only dense X has any."""
    data = given.data
    if not isinstance(data, Dense | Masked):
        return given, []
    values, weights = values_and_weights(data)
    sizes = values.abs().div_(max(given.survey.largest, -given.survey.smallest) or 1)
    most, each = int(_FEW * int(values.count_nonzero())), 1 if weights is None else weights
    if weights is None and not loss.entrywise:
        wild = _too_high(sizes.square_(), most, *_PLAIN_SHARES)
    elif loss.positive:  # the noise grows with the values, so take Pearson's residuals
        ordinary = _ordinary(sizes, weights)
        squares = ((sizes - ordinary).square_() / ordinary).nan_to_num_(0, 0) * each
        wild = _too_high(squares, most, *_SHARES)
    else:
        wild = _too_high(squares := sizes.square() * each, most, *_SHARES)
        if has_weights(given):
            shortfalls = (_ordinary(sizes, weights) - sizes).clamp_(min=0).square_() * each
            wild = torch.cat([wild, _too_low(shortfalls, squares, most)]).unique(dim=0)
    if not len(wild):
        return given, []
    data = dense_or_masked(values.index_put(tuple(wild.T), values.new_tensor(math.nan)), weights)
    return replace(given, data=data, survey=data.survey()), list(map(tuple, wild.tolist()))


def _too_high(squares: Tensor, most: int, of_all: float, of_row: float) -> Tensor:
    """Return the entries, `[k, modes]`, that hold these shares of the squares, in every mode.

    They are zeroed in `squares`. Of more than `most`, only the largest count.
    """
    found = squares.new_zeros((0, squares.ndim), dtype=torch.long)
    for _ in range(_ROUNDS):
        indices = (squares > of_all * squares.sum()).nonzero()
        for mode in range(squares.ndim):
            sums = _row_sums(squares, mode).flatten()
            indices = indices[squares[tuple(indices.T)] > of_row * sums[indices[:, mode]]]
        if len(indices) > (room := most - len(found)):
            own = squares[tuple(indices.T)]
            indices = indices[own > own.topk(room + 1).values[-1]]
        squares[tuple(indices.T)] = 0
        found = torch.cat([found, indices])
    return found


def _too_low(shortfalls: Tensor, squares: Tensor, most: int) -> Tensor:
    """Return the worst entries whose squared shortfall outweighs one of their rows.

    That happens where a low reading was given a small uncertainty.
    """
    lightest = reduce(torch.minimum, (_row_sums(squares, mode) for mode in range(squares.ndim)))
    ratios = (shortfalls / lightest).nan_to_num_(0, 0)
    return (ratios > ratios.flatten().topk(most + 1).values[-1].clamp(min=1)).nonzero()


def _ordinary(sizes: Tensor, weights: Tensor | None) -> Tensor:
    """Return the product of the rows' means, which are taken one mode after another."""
    ordinary = torch.ones_like(sizes)
    seen = (ordinary if weights is None else weights) > 0
    for mode in sorted(range(sizes.ndim), key=sizes.shape.__getitem__):
        ordinary *= _row_sums((sizes / ordinary).nan_to_num_(0), mode) / _row_sums(seen, mode)
    return ordinary


def _row_sums(array: Tensor, mode: int) -> Tensor:
    return array.sum([other for other in range(array.ndim) if other != mode], keepdim=True)
