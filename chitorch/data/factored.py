"""Data that is given as a CP model, and is never expanded to a full tensor."""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data.base import Data, Sample, Step, Survey
from chitorch.kernels import gpu_kernels
from chitorch.kernels.interface.pair import Pair
from chitorch.kernels.reference.compensated import inner


class Factored(Data):
    """The sum of the outer products of the rows of `[terms, n]` factors.

    Inner products with it need only the factors (Bader and Kolda 2007).
    """

    def __init__(self, factors: Sequence[Tensor]) -> None:
        self.factors = list(factors)
        self.shape = tuple(factor.shape[1] for factor in factors)
        self.device, self.dtype = factors[0].device, factors[0].dtype

    @property
    def cost(self) -> float:
        return len(self.factors[0]) * sum(self.shape)

    def survey(self) -> Survey:
        """Return the statistics. The extremes are only bounds, summed from those of each term."""
        own = [factor[None] for factor in self.factors]
        low = high = own[0].new_ones(len(self.factors[0]), dtype=torch.float64)
        for factor in self.factors:
            ends = torch.stack([a * b for a in (low, high) for b in factor.aminmax(dim=1)])
            low, high = ends.aminmax(dim=0)
        occupied = tuple((factor != 0).any(0).cpu().numpy() for factor in self.factors)
        norm2 = float(torch.add(*inner(own, own)).clamp(min=0))
        return Survey(norm2, math.prod(self.shape), float(low.sum()), float(high.sum()), occupied)

    def scaled(self, scale: float) -> "Factored":
        """Return scale·X, with each term's norm spread evenly over the modes.

        That keeps every product of factors within the range of float32.
        """
        norms = torch.stack([factor.double().norm(dim=1, keepdim=True) for factor in self.factors])
        share = (scale * norms.prod(0)) ** (1 / len(norms))
        scales = torch.where(norms > 0, share / norms, 0)
        return Factored([f * each for f, each in zip(self.factors, scales, strict=True)])

    def on(self, device: torch.device, dtype: torch.dtype) -> "Factored":
        return Factored([factor.to(device, dtype) for factor in self.factors])

    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        def step(mode: int) -> Tensor:
            overlaps = [
                factor @ own.T
                for other, (factor, own) in enumerate(zip(factors, self.factors, strict=True))
                if other != mode
            ]
            return (reduce(torch.mul, overlaps) @ self.factors[mode]).contiguous()

        return [partial(step, mode) for mode in modes]

    def residual(self, factors: Sequence[Tensor]) -> Tensor:
        """Return ‖X‖² − 2⟨X, model⟩ + ‖model‖², in double-double arithmetic since it cancels."""
        own = [factor[None] for factor in self.factors]
        kernels = gpu_kernels(self.device)
        high, low = kernels.inner(factors, own)
        squares = kernels.inner(own, own).plus(kernels.inner(factors, factors))
        return squares.minus(Pair(2 * high, 2 * low)).clamp(min=0)

    def squared(self) -> "Factored":
        return Factored([(factor[:, None] * factor).flatten(0, 1) for factor in self.factors])

    def sample(self, count: int) -> Sample:
        generator = np.random.default_rng([0, 8])
        indices = generator.integers(self.shape, size=(count, len(self.shape))).T
        rows = [f.cpu().numpy()[:, at] for f, at in zip(self.factors, indices, strict=True)]
        times = np.full(count, math.prod(self.shape) / count)
        return Sample(indices, np.prod(rows, 0, float).sum(0), times, np.ones(count))

    def asymmetry(self) -> float:
        return math.sqrt(self.residual([factor[None] for factor in reversed(self.factors)]))

    def contents(self) -> Iterator[NDArray[Any]]:
        return (factor.cpu().numpy() for factor in self.factors)
