"""The l1 and l2 penalties. `kernels.ledger` tells how they set the scales of the components."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from chitorch.kernels.interface.scales import PenaltyWeights
from chitorch.kernels.reference.scales import best_scales, sizes_of
from chitorch.models.cp import Model


@dataclass(frozen=True)
class Penalty:
    """Σ l1·‖A‖₁ + l2·‖A‖² over the free modes, and a constant for the fixed ones."""

    l1: dict[int, float]
    l2: dict[int, float]
    constant: float

    @staticmethod
    def of(model: Model, l1: Sequence[float], l2: Sequence[float], unit: float) -> "Penalty | None":
        """The user's coefficients in the model's units, where f has this `unit`."""
        if not (any(l1) or any(l2)):
            return None
        free, units = sorted(model.free), model.units
        fixed = [(mode, factor) for mode, factor in model.fixed.items() if mode not in free]
        paid = sum(l1[m] * np.abs(f).sum() + l2[m] * np.square(f).sum() for m, f in fixed)
        return Penalty(
            {mode: l1[mode] * units[mode] / unit for mode in free},
            {mode: l2[mode] * units[mode] / unit * units[mode] for mode in free},
            float(paid) / unit,
        )

    @property
    def unit_modes(self) -> list[int]:
        """The free modes that are held to unit columns."""
        return [mode for mode in self.l1 if not (self.l1[mode] or self.l2[mode])]

    def value(self, factors: Sequence[Tensor]) -> Tensor:
        sizes = {mode: sizes_of(factors[mode]) for mode in self.l1}
        terms = [self.l1[m] * size[:, 0] + self.l2[m] * size[:, 1] for m, size in sizes.items()]
        return torch.stack(terms).sum((0, 2)) + self.constant

    def tariff(self, model: Model, device: torch.device) -> PenaltyWeights:
        prices = {mode: (self.l1[mode], self.l2[mode]) for mode in self.l1}
        return PenaltyWeights.of(model.rows, model.held, model.rank, prices, device)

    def scales(self, model: Model, factors: Sequence[Tensor]) -> dict[int, Tensor]:
        """For each free mode the best `[runs, rank]` scales, and zero for a dead component."""
        sizes = torch.stack([sizes_of(factor) for factor in factors])
        scales = best_scales(self.tariff(model, sizes.device), sizes)
        return {mode: scales[mode] for mode in self.l1}
