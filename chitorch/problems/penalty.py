"""The penalties l1, l2 and smooth. `kernels.interface.scales` says how they set columns' scales."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from chitorch.constraints.smoothness import roughness
from chitorch.kernels.interface.scales import PenaltyWeights
from chitorch.kernels.reference.scales import best_scales, sizes_of
from chitorch.models.cp import CPModel

_LEAST_ROUGHNESS = 1e-16  # of ‖a‖², so that a straight column cannot take an infinite scale


@dataclass(frozen=True)
class Penalty:
    """The sum of l1·‖A‖₁ + l2·‖A‖² + smooth·‖D A‖² over the free modes, D as in `smoothness`.

    Roughness grows with a column's scale as ‖a‖² does. So in choosing the scales, a mode that has
    it counts as one with l2 = 1, whose columns' squared lengths are their two quadratic penalties.

    Attributes:
        smooth: only for the modes that have it.
        pinned: the modes whose constraint sets their scale, and which take no part in rescaling.
        constant: the penalty of the fixed modes.
    """

    l1: dict[int, float]
    l2: dict[int, float]
    smooth: dict[int, float]
    pinned: frozenset[int]
    constant: float

    @staticmethod
    def of(
        model: CPModel,
        l1: Sequence[float],
        l2: Sequence[float],
        smooth: Sequence[float],
        unit: float,
    ) -> "Penalty | None":
        """Convert the user's coefficients to the model's units, in which f has this `unit`."""
        if not (any(l1) or any(l2) or any(smooth)):
            return None
        free, units, constant = sorted(model.free), model.units, 0.0
        for mode in set(model.fixed) - set(free):
            factor = torch.from_numpy(model.fixed[mode]).T
            constant += float(l1[mode] * factor.abs().sum() + l2[mode] * factor.square().sum())
            constant += smooth[mode] and float(smooth[mode] * roughness(factor).sum())
        return Penalty(
            {mode: l1[mode] * units[mode] / unit for mode in free},
            {mode: l2[mode] * units[mode] / unit * units[mode] for mode in free},
            {m: smooth[m] * units[m] / unit * units[m] for m in free if smooth[m]},
            frozenset(mode for mode in free if not model.constraints[mode].scale_free),
            constant / unit,
        )

    def scaled(self, ratio: float, l1_ratios: Mapping[int, float]) -> "Penalty":
        """Return the penalty times `ratio`, and the l1 of some modes times a further ratio."""
        l2, smooth = ({m: ratio * w for m, w in own.items()} for own in (self.l2, self.smooth))
        l1 = {mode: ratio * l1_ratios.get(mode, 1) * weight for mode, weight in self.l1.items()}
        return Penalty(l1, l2, smooth, self.pinned, ratio * self.constant)

    def of_mode(self, mode: int) -> "Penalty":
        """Return the penalty of this free mode alone."""
        smooth = {mode: self.smooth[mode]} if mode in self.smooth else {}
        return Penalty({mode: self.l1[mode]}, {mode: self.l2[mode]}, smooth, self.pinned, 0.0)

    @property
    def modes(self) -> set[int]:
        """The free modes that have a penalty."""
        return {mode for mode in self.l1 if any(self._pair(mode))}

    @property
    def unit_modes(self) -> list[int]:
        """The free modes without a penalty, which are held to columns of unit length."""
        return [mode for mode in self.l1 if mode not in self.modes | self.pinned]

    def _pair(self, mode: int) -> tuple[float, float]:
        return self.l1[mode], 1.0 if mode in self.smooth else self.l2[mode]

    def sizes(self, mode: int, factor: Tensor) -> Tensor:
        """Return the `[runs, 2, rank]` sizes of the columns, which `weights` multiply."""
        sizes = sizes_of(factor)
        if smooth := self.smooth.get(mode):
            sizes[:, 1] *= self.l2[mode] + _LEAST_ROUGHNESS * smooth
            sizes[:, 1] += smooth * roughness(factor.double())
        return sizes

    def split(self, mode: int, l1: Tensor, square: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return an update's l1, l2 and smooth, from the multipliers of its two `sizes`."""
        if mode in self.pinned:
            l1, square = (torch.full_like(l1, weight) for weight in self._pair(mode))
        if smooth := self.smooth.get(mode):
            return l1, square * (self.l2[mode] + _LEAST_ROUGHNESS * smooth), square * smooth
        return l1, square, None

    def value(self, factors: Sequence[Tensor]) -> Tensor:
        """Return each run's penalty."""
        terms = []
        for mode in self.l1:
            size = sizes_of(factors[mode])
            terms.append(self.l1[mode] * size[:, 0] + self.l2[mode] * size[:, 1])
        terms += [weight * roughness(factors[m].double()) for m, weight in self.smooth.items()]
        return torch.stack(terms).sum((0, 2)) + self.constant

    def weights(self, model: CPModel, device: torch.device) -> PenaltyWeights:
        """Return the coefficients in the form that the kernels take."""
        pairs = {mode: self._pair(mode) for mode in self.l1 if mode not in self.pinned}
        held = [model.rank if m in self.pinned else count for m, count in enumerate(model.held)]
        return PenaltyWeights.of(model.rows, held, model.rank, pairs, device)

    def scales(self, model: CPModel, factors: Sequence[Tensor]) -> dict[int, Tensor]:
        """Return, by free mode, the best `[runs, rank]` scales. A zero component gets zeros."""
        sizes = torch.stack([self.sizes(mode, factor) for mode, factor in enumerate(factors)])
        scales = best_scales(self.weights(model, sizes.device), sizes)
        return {mode: scales[mode] for mode in self.l1}
