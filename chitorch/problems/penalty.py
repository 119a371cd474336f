"""The l1 and l2 penalties. `kernels.interface.scales` says how they set the columns' scales."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from chitorch.kernels.interface.scales import PenaltyWeights
from chitorch.kernels.reference.scales import best_scales, sizes_of
from chitorch.models.cp import CPModel


@dataclass(frozen=True)
class Penalty:
    """The sum of l1·‖A‖₁ + l2·‖A‖² over the free modes, plus a constant for the fixed ones."""

    l1: dict[int, float]
    l2: dict[int, float]
    constant: float

    @staticmethod
    def of(
        model: CPModel, l1: Sequence[float], l2: Sequence[float], unit: float
    ) -> "Penalty | None":
        """Convert the user's coefficients to the model's units, in which f has this `unit`."""
        if not (any(l1) or any(l2)):
            return None
        free, units = sorted(model.free), model.units
        fixed = [(mode, factor) for mode, factor in model.fixed.items() if mode not in free]
        constant = sum(l1[m] * np.abs(f).sum() + l2[m] * np.square(f).sum() for m, f in fixed)
        return Penalty(
            {mode: l1[mode] * units[mode] / unit for mode in free},
            {mode: l2[mode] * units[mode] / unit * units[mode] for mode in free},
            float(constant) / unit,
        )

    @property
    def unit_modes(self) -> list[int]:
        """The free modes without a penalty, which are held to columns of unit length."""
        return [mode for mode in self.l1 if not (self.l1[mode] or self.l2[mode])]

    def value(self, factors: Sequence[Tensor]) -> Tensor:
        """Return each run's penalty."""
        sizes = {mode: sizes_of(factors[mode]) for mode in self.l1}
        terms = [self.l1[m] * size[:, 0] + self.l2[m] * size[:, 1] for m, size in sizes.items()]
        return torch.stack(terms).sum((0, 2)) + self.constant

    def weights(self, model: CPModel, device: torch.device) -> PenaltyWeights:
        """Return the coefficients in the form that the kernels take."""
        pairs = {mode: (self.l1[mode], self.l2[mode]) for mode in self.l1}
        return PenaltyWeights.of(model.rows, model.held, model.rank, pairs, device)

    def scales(self, model: CPModel, factors: Sequence[Tensor]) -> dict[int, Tensor]:
        """Return, by free mode, the best `[runs, rank]` scales. A zero component gets zeros."""
        sizes = torch.stack([sizes_of(factor) for factor in factors])
        scales = best_scales(self.weights(model, sizes.device), sizes)
        return {mode: scales[mode] for mode in self.l1}
