"""The base of all losses but least squares, which are summed entry by entry."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from chitorch.data import Data
from chitorch.kernels import backend_for
from chitorch.kernels.interface.entries import Terms
from chitorch.losses.base import Loss


class Entrywise(Loss):
    """A loss that is given by its `terms`, and minimised by Newton steps on each row."""

    terms: Terms
    entrywise = True

    def total(self, data: Data, factors: Sequence[Tensor]) -> Tensor:
        point, rows = torch.cat(list(factors), 2), data.by_rows(int(np.argmin(data.shape)))
        totals = [backend_for(p, data.device).total(p, self.terms, point) for p in rows.pieces()]
        return sum(totals[1:], totals[0])
