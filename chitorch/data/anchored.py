"""A matrix whose products are mostly made from small differences, with a cheaper stand-in."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from chitorch.data.base import Data, Step


class Anchored:
    """The products X·F = X·F₀ + S·(F − F₀), for a stand-in S that is close to X and cheaper.

    The *anchor* F₀ is the factor at a mode's first step, whose product is exact. Near a minimum
    the factors move little, so the error of S, which only multiplies that movement, is tiny. The
    steps are exactly those for f + 2⟨X − S, (W − W₀)(H − H₀)ᵀ⟩. An instance serves one plan.
    """

    def __init__(self, exact: Data, stand_in: Data) -> None:
        self._exact, self._stand_in = exact, stand_in
        self._anchors: dict[int, Tensor] = {}
        self._products: dict[int, tuple[Tensor, Tensor]] = {}  # X·F₀, and the step's output

    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        """See `Data.plan`."""
        self._factors = factors
        self._movements = [f.new_empty(f.shape, dtype=self._stand_in.dtype) for f in factors]
        exact = self._exact.plan(factors, modes)
        steps = zip(modes, exact, self._stand_in.plan(self._movements, modes), strict=True)
        return [partial(self._times, 1 - mode, *both) for mode, *both in steps]

    def _times(self, mode: int, exact: Step, of_movement: Step) -> Tensor:
        """Return the product of X with the factor of this mode."""
        if mode not in self._anchors:
            self._anchors[mode], out = self._factors[mode].clone(), exact()
            self._products[mode] = out.clone(), out
            return out
        at_anchor, out = self._products[mode]
        self._movement(mode)
        return out.copy_(of_movement()).add_(at_anchor)

    def _movement(self, mode: int) -> Tensor:
        """Bring F − F₀ up to date, and return it."""
        return torch.sub(self._factors[mode], self._anchors[mode], out=self._movements[mode])

    def excess(self, matrix: Data) -> Tensor:
        """Return by how much f now exceeds what the steps minimise. `matrix` is X in S's dtype."""
        movements = [self._movement(mode) for mode in (0, 1)]
        short = int(matrix.shape[1] < matrix.shape[0])
        rough, exact = (data.plan(movements, [short])[0]() for data in (self._stand_in, matrix))
        return 2 * ((rough - exact) * movements[short]).sum((1, 2), dtype=torch.float64)
