"""The l1 and l2 penalties, and the scale of the components under them.

Scaling a component's columns by numbers whose product is 1 leaves the model as it is, but not the
penalty. Alternating updates find the best scales only slowly, so they are solved for. A mode
without a penalty would take all the scale, and is held to unit columns instead.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from chitorch.problems.model import Model

_NEWTON_STEPS = 5

Sizes = dict[int, Tensor]
"""`sizes_of` each free mode."""


@dataclass(frozen=True)
class Penalty:
    """Σ l1·‖A‖₁ + l2·‖A‖² over the free modes, and a constant for the fixed ones."""

    l1: dict[int, float]
    l2: dict[int, float]
    constant: float
    groups: Sequence[tuple[slice, list[int]]] = ()
    """As in `Model`, if some columns of a free mode are fixed. Those cannot be rescaled."""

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
            model.groups if len(model.groups) > 1 else (),
        )

    @property
    def unit_modes(self) -> list[int]:
        """The free modes that are held to unit columns."""
        return [mode for mode in self.l1 if not (self.l1[mode] or self.l2[mode])]

    def sizes(self, factors: Sequence[Tensor]) -> Sizes:
        return {mode: sizes_of(factors[mode]) for mode in self.l1}

    def value(self, sizes: Sizes) -> Tensor:
        terms = [self.l1[m] * size[:, 0] + self.l2[m] * size[:, 1] for m, size in sizes.items()]
        return torch.stack(terms).sum((0, 2)) + self.constant

    def scales(self, sizes: Sizes) -> dict[int, Tensor]:
        """For each free mode the best `[runs, rank]` scales, and zero for a dead component."""
        if self.groups:
            found = {mode: torch.ones_like(size[:, 0]) for mode, size in sizes.items()}
            for some, part, own in self._parts(sizes):
                for mode, scale in part.scales(own).items():
                    found[mode][:, some] = scale
            return found
        alive = torch.stack([size[:, 1] for size in sizes.values()]).amin(0) > 0
        logs = {mode: -sizes[mode][:, 1].log() / 2 for mode in self.unit_modes}
        owed = -sum(logs.values())
        modes = [mode for mode in sizes if mode not in logs]
        linear = torch.stack([self.l1[mode] * sizes[mode][:, 0] for mode in modes])
        square = torch.stack([self.l2[mode] * sizes[mode][:, 1] for mode in modes])
        mixed = any(self.l1[mode] and self.l2[mode] for mode in modes)
        log = torch.zeros_like(linear)
        # At the best scales, every mode's penalty has the same slope in log(scale).
        for _ in range(_NEWTON_STEPS if mixed else 1):
            a, b = linear * log.exp(), 2 * square * (2 * log).exp()
            slope, reach = (a + b).log(), (a + b) / (a + 2 * b)
            common = (owed - log.sum(0) + (reach * slope).sum(0)) / reach.sum(0)
            log = log + reach * (common - slope)
        logs.update(zip(modes, log, strict=True))
        return {mode: torch.where(alive, log.exp(), 0) for mode, log in logs.items()}

    def coefficients(self, sizes: Sizes, mode: int) -> Tensor:
        """`[runs, 2, rank]`: l1 and l2 for one mode's update, as if the scales were the best.

        They give a bound on the penalty that is tight here, so the update cannot raise f.
        """
        if self.groups:
            found = torch.zeros_like(sizes[mode])
            for some, part, own in self._parts(sizes):
                if mode in own:
                    found[:, :, some] = part.coefficients(own, mode)
            return found
        scales = self.scales(sizes)
        if mode in self.unit_modes:
            # The length of its columns is paid for in the penalised modes.
            payer = next(other for other in sizes if other not in self.unit_modes)
            size = rescaled(sizes[payer], scales[payer])
            l1, l2 = 0.0, self.l1[payer] * size[:, 0] / 2 + self.l2[payer] * size[:, 1]
            scale = scales[mode]
        else:
            l1, l2 = self.l1[mode], self.l2[mode]  # type: ignore[assignment]
            scale = torch.where(sizes[mode][:, 1] > 0, scales[mode], 1)
        return torch.stack([l1 * scale, l2 * scale**2], 1)

    def _parts(self, sizes: Sizes) -> Iterator[tuple[slice, "Penalty", Sizes]]:
        """Each group of components that has a penalty to minimise, with it and its sizes."""
        for some, modes in self.groups:
            part = Penalty({m: self.l1[m] for m in modes}, {m: self.l2[m] for m in modes}, 0.0)
            if len(part.unit_modes) < len(modes):
                yield some, part, {mode: sizes[mode][:, :, some] for mode in modes}


def sizes_of(factor: Tensor) -> Tensor:
    """`[runs, 2, rank]` in float64: each column's sum of magnitudes, and of squares."""
    magnitude = factor.abs().double()
    return torch.stack([magnitude.sum(2), magnitude.square().sum(2)], 1)


def rescaled(sizes: Tensor, scale: Tensor) -> Tensor:
    return sizes * torch.stack([scale, scale**2], 1)
