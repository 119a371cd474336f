"""Sparse data whose zeros must be visited too. It is made dense a few rows at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from chitorch.data.sparse import Sparse
from chitorch.kernels.interface.entries import PADDING, Entries, dense_pattern, parts_of

BLOCK = 2**19
"""The number of entries that are dense at a time, unless one row has more."""


@dataclass(frozen=True)
class RowBlocks:
    """The `Rows` of one mode, as blocks of consecutive rows that are made when they are needed.

    Attributes:
        cuts: the rows of each block.
        make: returns the `Entries` of one of the `cuts`.
    """

    others: tuple[slice, ...]
    cuts: list[slice]
    make: Callable[[slice], Entries]

    def pieces(self) -> Iterator[Entries]:
        return map(self.make, self.cuts)

    def sums(self, function: Callable[..., Tensor], point: Tensor, *per_row: Tensor) -> Tensor:
        parts = (function(self.make(c), point, *(a[..., c] for a in per_row)) for c in self.cuts)
        return torch.cat(list(parts), -1)


class SparseWithZeros(Sparse):
    """Sparse data without gaps, whose rows hold every entry and not only the listed ones."""

    @property
    def cost(self) -> float:
        return math.prod(self.shape)

    def _rows_of(self, mode: int) -> RowBlocks:
        n, (own, others) = self.shape[mode], parts_of(self.shape, mode)
        width = math.prod(self.shape) // n
        height = max(1, BLOCK // width)
        position = self.indices[mode]
        for other, index in enumerate(self.indices):
            position = position if other == mode else position * self.shape[other] + index
        position, order = position.sort()
        values = self.values[order]
        ends = np.searchsorted(position.cpu().numpy(), np.arange(n + 1) * width).tolist()
        starts, places = dense_pattern(mode, self.shape, self.device)
        places = torch.nn.functional.pad(places, (0, PADDING))
        pattern = Entries(own, others, starts, places, values, None, True, False)

        def make(rows: slice) -> Entries:
            count, listed = rows.stop - rows.start, slice(ends[rows.start], ends[rows.stop])
            dense = values.new_zeros(1, count * width + PADDING)
            dense[0].index_copy_(0, position[listed] - rows.start * width, values[listed])
            within = slice(own.start + rows.start, own.start + rows.stop)
            return replace(pattern, rows=within, starts=starts[: count + 1], values=dense)

        return RowBlocks(others, [slice(a, min(a + height, n)) for a in range(0, n, height)], make)
