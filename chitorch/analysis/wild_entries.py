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
    values = (data if isinstance(data, Dense) else data.values).array
    weights = None if isinstance(data, Dense) else data.weights.array
    unit = max(given.survey.largest, -given.survey.smallest) or 1
    most, squares = int(_FEW * int(values.count_nonzero())), (values / unit).square_()
    if weights is not None:
        squares *= weights
    plain = weights is None and not loss.entrywise
    wild = _too_high(squares, most, *(_PLAIN_SHARES if plain else _SHARES))
    if weights is not None and has_weights(given):
        wild = torch.cat([wild, _too_low(values.abs() / unit, weights, squares, most)]).unique(
            dim=0
        )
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


def _too_low(sizes: Tensor, weights: Tensor, squares: Tensor, most: int) -> Tensor:
    """Return the worst entries whose shortfall from an ordinary value outweighs one of their rows.

    That happens where a low reading was given a small uncertainty. The ordinary value is the
    product of the rows' means, taken one mode after another.
    """
    ordinary, seen, modes = torch.ones_like(sizes), weights > 0, range(sizes.ndim)
    for mode in sorted(modes, key=sizes.shape.__getitem__):
        ordinary *= _row_sums((sizes / ordinary).nan_to_num(0), mode) / _row_sums(seen, mode)
    lightest = reduce(torch.minimum, (_row_sums(squares, mode) for mode in modes))
    ratios = (weights * (ordinary - sizes).clamp(min=0).square() / lightest).nan_to_num(0, 0)
    return (ratios > ratios.flatten().topk(most + 1).values[-1].clamp(min=1)).nonzero()


def _row_sums(array: Tensor, mode: int) -> Tensor:
    return array.sum([other for other in range(array.ndim) if other != mode], keepdim=True)
