"""The base of all losses but least squares, which are summed entry by entry."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from chitorch import kernels
from chitorch.data import Data
from chitorch.kernels.interface.entries import Terms
from chitorch.losses.base import Loss


class Entrywise(Loss):
    """A loss that is given by its `terms`, and minimised by Newton steps on each row."""

    terms: Terms
    entrywise = True

    def total(self, data: Data, factors: Sequence[Tensor]) -> Tensor:
        mode = 0 if data.streamed else int(np.argmin(data.shape))  # a block is stored by its rows
        return data.sum_blocks(partial(_total, self.terms, mode), factors)


def _total(terms: Terms, mode: int, block: Data, factors: list[Tensor]) -> Tensor:
    return kernels.backend(block.device).total(block.by_rows(mode), terms, torch.cat(factors, 2))
