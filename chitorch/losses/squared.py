"""Least squares: (x − m)². Each kind of data has its own way to sum it without forming m."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from chitorch.data import Data
from chitorch.losses.base import Loss


class Squared(Loss):
    """The squared Frobenius norm of the residual."""

    name, aliases = "squared", ("frobenius",)
    degree, curvature = 2, 2.0

    def total(self, data: Data, factors: Sequence[Tensor]) -> Tensor:
        return data.residual(factors)

    def measure(self, data: Data, factors: Sequence[Tensor], norm2: float) -> Tensor:
        """Return ‖X‖² − 2⟨X, model⟩ + ‖model‖², or `total` for runs where that cancels."""
        if data.weights is not None or data.varies:
            return data.residual(factors)
        mode = int(np.argmin(data.shape))
        overlap = (data.plan(factors, [mode])[0]() * factors[mode]).sum(2).double().sum(1)
        terms = torch.stack([(factor @ factor.mT).double() for factor in factors]).prod(0)
        misfit = norm2 - 2 * overlap + terms.sum((1, 2))
        size = terms.abs().sum((1, 2)) + norm2
        cancelled = (misfit < torch.finfo(data.dtype).eps ** 0.3 * size).nonzero()[:, 0]
        if len(cancelled):
            misfit[cancelled] = data.residual([factor[cancelled] for factor in factors])
        return misfit
