"""Finding the few entries that are so large that each could take a component for itself."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from chitorch.api.inputs import Input
from chitorch.data import Dense, Masked, dense_or_masked

_NOTABLE = 1e-3  # of the sum of squares of all entries
_FEW = 0.01  # of the nonzero entries
_ROUNDS = 3  # one wild entry can hide another in its row


def without_wild_entries(given: Input) -> tuple[Input, list[tuple[int, ...]]]:
    """Return the input with a gap at each wild entry, and the indices of those entries.

    An entry is wild if it holds most of the weighted sum of squares of its row in every mode.
    A true peak can be wild too, but a gap there costs little. Many such entries are a pattern, as
    in a diagonal matrix, and are kept. Only dense data is given gaps.
    """
    data = given.data
    if not isinstance(data, Dense | Masked):
        return given, []
    values = (data if isinstance(data, Dense) else data.values).array
    weights = None if isinstance(data, Dense) else data.weights.array
    squares = (values / (max(given.survey.largest, -given.survey.smallest) or 1)).square_()
    if weights is not None:
        squares *= weights
    found = []
    for _ in range(_ROUNDS):
        found.append(_wild(squares))
        squares[tuple(found[-1].T)] = 0
    wild = torch.cat(found)
    if not 0 < len(wild) <= _FEW * int(values.count_nonzero()):
        return given, []
    data = dense_or_masked(values.index_put(tuple(wild.T), values.new_tensor(math.nan)), weights)
    return replace(given, data=data, survey=data.survey()), list(map(tuple, wild.tolist()))


def _wild(squares: Tensor) -> Tensor:
    """Return the indices, `[k, modes]`, of the notable entries that outweigh all of their rows."""
    indices, modes = (squares > _NOTABLE * squares.sum()).nonzero(), range(squares.ndim)
    for mode in modes:
        sums = squares.sum([other for other in modes if other != mode])
        indices = indices[2 * squares[tuple(indices.T)] > sums[indices[:, mode]]]
    return indices
