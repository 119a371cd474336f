"""The arguments of the kernels that choose the columns' scales under an l1 or l2 penalty.

Scaling a component's columns by numbers whose product is 1 leaves the model as it is, but not the
penalty. Alternating updates find the best scales only slowly, so they are solved for. A mode
without a penalty would take all the scale, and is held to unit columns instead.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_NEWTON_STEPS = 5

ROUNDING = 8 * torch.finfo(torch.float64).eps
"""A rise of f by less than this part of the penalty does not undo an iteration."""


@dataclass(frozen=True, eq=False)
class PenaltyWeights:
    """The weights of the l1 and l2 penalties on each column of each factor.

    Attributes:
        rows: each free mode's part of a point.
        unit_modes: the free modes without a penalty.
        steps: of Newton's method for the scales. One is exact unless a mode has both l1 and l2.
        spans: `[modes, 2]`, `rows` as starts and stops. That of a fixed mode is empty.
        l1_l2: `[modes, 2]` in float64, l1 and l2.
        penalised: `[modes, 1, rank]`, the columns that are free and have a penalty.
        unit: likewise, those that are free and have none, where another mode has one.
    """

    rows: dict[int, slice]
    unit_modes: list[int]
    steps: int
    spans: Tensor
    l1_l2: Tensor
    penalised: Tensor
    unit: Tensor

    @staticmethod
    def of(
        rows: Sequence[slice],
        held: Sequence[int],
        rank: int,
        l1_l2: Mapping[int, tuple[float, float]],
        device: torch.device,
    ) -> "PenaltyWeights":
        """Build the weights from each free mode's l1 and l2.

        `held` is how many columns of each mode are fixed.
        """
        modes = range(len(rows))
        spans = np.array([(rows[m].start, rows[m].stop) if m in l1_l2 else (0, 0) for m in modes])
        table = np.array([l1_l2.get(mode, (0, 0)) for mode in modes], np.float64)
        free = np.arange(rank) >= np.reshape(held, (-1, 1, 1))
        penalised = free & table[:, None].any(2, keepdims=True)
        arrays = spans.astype(np.int64), table, penalised, free & ~penalised & penalised.any(0)
        steps = _NEWTON_STEPS if table.all(1).any() else 1
        tensors = (torch.from_numpy(array).to(device) for array in arrays)
        unit_modes = [mode for mode, pair in l1_l2.items() if not any(pair)]
        return PenaltyWeights({mode: rows[mode] for mode in l1_l2}, unit_modes, steps, *tensors)


class ColumnScales:
    """The columns' norms during one penalised iteration. `point` and `grams` are as in a `Block`.

    Attributes:
        sizes: `[modes, runs, 2, rank]` in float64: each column's sum of magnitudes, and of squares.
        surrogate: of the same shape, the `Block.penalty` with which each mode is updated.
        old_point, old_grams, old_sizes: as they were before the iteration.
    """

    def __init__(self, weights: PenaltyWeights, point: Tensor, grams: Tensor) -> None:
        self.weights, self.point, self.grams = weights, point, grams
        self.surrogate = point.new_zeros(grams.shape[1], len(point), 2, point.shape[1])
        self.sizes = torch.zeros_like(self.surrogate, dtype=torch.float64)
        self.old_point, self.old_grams = torch.empty_like(point), torch.empty_like(grams)
        self.old_sizes = torch.empty_like(self.sizes)

    def save(self) -> None:
        """Keep a copy of the current state, so that the iteration can be undone."""
        self.old_point.copy_(self.point)
        self.old_grams.copy_(self.grams)
        self.old_sizes.copy_(self.sizes)
