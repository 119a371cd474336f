"""A matrix whose products are mostly made from small differences, with a cheaper stand-in."""

from collections.abc import Sequence

import torch
from torch import Tensor

from chitorch.data.base import Data, Step


class Anchored:
    """The products X·F = X·F₀ + S·(F − F₀), for an S that is close to X and cheaper.

    The *anchor* F₀ is the factor at a mode's first step, whose product is exact. Near a minimum
    the factors move little, so the error of S, which only multiplies that movement, is tiny. The
    steps are exactly those for f + 2⟨X − S, (W − W₀)(H − H₀)ᵀ⟩. An instance serves one plan.
    """

    def __init__(self, exact: Data, rough: Data) -> None:
        self._exact, self._rough = exact, rough
        self._anchors: dict[int, Tensor] = {}

    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        """See `Data.plan`."""
        self._factors = factors
        self._moved = [
            factor.new_empty(factor.shape, dtype=self._rough.dtype) for factor in factors
        ]
        plans = self._exact.plan(factors, modes), self._rough.plan(self._moved, modes)
        return [self._step(1 - mode, *steps) for mode, *steps in zip(modes, *plans, strict=True)]

    def _step(self, other: int, exact: Step, rough: Step) -> Step:
        arrays: list[Tensor] = []

        def step() -> Tensor:
            if not arrays:
                self._anchors[other] = self._factors[other].clone()
                arrays.extend((product := exact(), product.clone()))
                return arrays[0]
            out, at_anchor = arrays
            self._measure(other)
            return out.copy_(rough()).add_(at_anchor)

        return step

    def _measure(self, mode: int) -> Tensor:
        return torch.sub(self._factors[mode], self._anchors[mode], out=self._moved[mode])

    def excess(self, matrix: Data) -> Tensor:
        """Return by how much f now exceeds what the steps minimise. `matrix` is X in S's dtype."""
        moved, short = (
            [self._measure(mode) for mode in (0, 1)],
            int(matrix.shape[1] < matrix.shape[0]),
        )
        rough, exact = (data.plan(moved, [short])[0]() for data in (self._rough, matrix))
        return 2 * ((rough - exact) * moved[short]).sum((1, 2), dtype=torch.float64)
