"""A low-rank approximation of a dense matrix, on which early iterations are cheaper."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from chitorch.data.base import Data, Step
from chitorch.data.dense import run_calls
from chitorch.data.factored import Factored
from chitorch.kernels import backend

_POWER_STEPS = 2


class Compressed(Factored):
    """The projection of a matrix on approximations of its leading `terms` singular vectors.

    They come from the randomized range finder of Halko, Martinsson and Tropp (2011). The squared
    norm that the projection discards is added to the residual, so that f stays close to that of X.
    """

    def __init__(self, data: Data, terms: int, norm2: float) -> None:
        """Compress `data`, whose squared norm is `norm2`, using only its MTTKRP."""
        probes = np.random.default_rng([0, 7]).standard_normal((1, terms, sum(data.shape)))
        factors = torch.from_numpy(probes).to(data.device, data.dtype).split(list(data.shape), 2)
        steps = data.plan(factors, [0, 1])
        for mode in [0, 1] * _POWER_STEPS + [0]:
            factors[mode][0] = torch.linalg.qr(steps[mode]()[0].T).Q.T
        super().__init__([factors[0][0].contiguous(), steps[1]()[0]])
        self.spectrum = torch.linalg.svdvals(self.factors[1]).tolist()
        self.discarded = max(norm2 - float(self.factors[1].double().square().sum()), 0)

    @property
    def cost(self) -> float:
        """That of X, so that the factors are solved for as thoroughly as they would be there."""
        return math.prod(self.shape)

    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        def planned(mode: int) -> Step:
            other, own = factors[1 - mode].flatten(0, 1), self.factors[mode]
            overlaps = other.new_empty(len(other), len(own))
            out = other.new_empty(factors[mode].shape)
            plan_product = backend(self.device).plan_product
            calls = [
                plan_product(other, self.factors[1 - mode].T, overlaps, 1),
                plan_product(overlaps, own, out.flatten(0, 1), 1),
            ]
            return partial(run_calls, calls, out)

        return list(map(planned, modes))

    def residual(self, factors: Sequence[Tensor]) -> Tensor:
        """Return the squared error in plain float64, plus what the projection discards.

        Cancellation does no harm here, because a run that nears an exact fit goes on with X itself.
        """
        rows, columns = (factor.double() for factor in factors)
        left, right = (own.double() for own in self.factors)
        overlap = ((rows @ left.T) * (columns @ right.T)).sum((1, 2))
        squares = ((rows @ rows.mT) * (columns @ columns.mT)).sum((1, 2))
        return (right.square().sum() - 2 * overlap + squares).clamp(min=0) + self.discarded
