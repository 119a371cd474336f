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

_NOTABLE = 1e-3  # of the sum of squares of all entries
_FEW = 0.01  # of the nonzero entries
_ROUNDS = 3  # one wild entry can hide another in its row


def without_wild_entries(given: Input) -> tuple[Input, list[tuple[int, ...]]]:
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
    wild = _too_high(squares, most)
    if weights is not None and has_weights(given):
        wild = torch.cat([wild, _too_low(values.abs() / unit, weights, squares, most)]).unique(
            dim=0
        )
    if not len(wild):
        return given, []
    data = dense_or_masked(values.index_put(tuple(wild.T), values.new_tensor(math.nan)), weights)
    return replace(given, data=data, survey=data.survey()), list(map(tuple, wild.tolist()))


def _too_high(squares: Tensor, most: int) -> Tensor:
    """Return the entries, `[k, modes]`, that hold most of the squares of their row in every mode.

    They are zeroed in `squares`. More than `most` are a pattern, as in a diagonal matrix, not wild.
    """
    found = []
    for _ in range(_ROUNDS):
        indices = (squares > _NOTABLE * squares.sum()).nonzero()
        for mode in range(squares.ndim):
            sums = _row_sums(squares, mode).flatten()
            indices = indices[2 * squares[tuple(indices.T)] > sums[indices[:, mode]]]
        squares[tuple(indices.T)] = 0
        found.append(indices)
    wild = torch.cat(found)
    return wild if len(wild) <= most else wild[:0]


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
