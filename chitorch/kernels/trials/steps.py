"""Trials of the kernels for products, for penalties and for the coupling in symmetric NMF."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from chitorch.kernels import reference
from chitorch.kernels.interface.block import Backend
from chitorch.kernels.interface.coupling import Coupling, Rule, Snapshot
from chitorch.kernels.interface.scales import ColumnScales, PenaltyWeights

_RUNS = 4


class ScalesTrial(NamedTuple):
    """A penalised iteration with every kind of column.

    Run 0 has a dead component, and run 1 is undone.
    """

    dtype: torch.dtype
    rank: int
    modes: int
    n: int = 3

    def check(self, kernels: Backend, device: torch.device) -> None:
        compare_outcomes(kernels, self, device)

    def outcome(self, kernels: Backend, device: torch.device) -> list[Tensor]:
        draw, modes, n = drawer(self.dtype, device), range(self.modes), self.n
        rows = [slice(mode * n, (mode + 1) * n) for mode in modes]
        l1_l2 = dict(zip(modes, [(0.3, 0.2), (0.0, 0.0), (0.0, 0.4), (0.1, 0.0)], strict=False))
        held = [self.rank // 3, *(0 if mode in l1_l2 else self.rank for mode in modes[1:])]
        point = draw(_RUNS, self.rank, self.modes * n) - 0.3
        point[0, -1, :n] = 0
        grams = draw(_RUNS, self.modes, self.rank, self.rank)
        grams[0, 0, -1] = 0
        weights = PenaltyWeights.of(rows, held, self.rank, l1_l2, device)
        columns = ColumnScales(weights, point, grams)
        kernels.measure_columns(columns, modes)
        columns.save()
        for mode in l1_l2:
            kernels.majorize_penalty(columns, mode)
            point[:, :, rows[mode]] *= 0.5 + draw(_RUNS, self.rank, n)
            kernels.measure_columns(columns, modes[mode : mode + 1])
        change = -2 * columns.sizes.sum((0, 2, 3))
        change[1] *= -1
        kernels.rebalance(columns, change)
        return [point, grams, columns.sizes, columns.surrogate, change]


class CouplingTrial(NamedTuple):
    """A symmetric iteration whose gaps ‖W − H‖ go from far below the step to far above."""

    dtype: torch.dtype
    rank: int
    rule: Rule
    per_row: bool
    n: int = 3

    def check(self, kernels: Backend, device: torch.device) -> None:
        compare_outcomes(kernels, self, device)

    def outcome(self, kernels: Backend, device: torch.device) -> list[Tensor]:
        draw, shape = drawer(self.dtype, device), (_RUNS, self.rank, self.n)
        gram = _RUNS, self.rank, self.rank, self.n if self.per_row else 1
        old, new = (Snapshot(draw(*shape), draw(*gram), draw(*shape)) for _ in range(2))
        gap = (new.factor - old.factor) * torch.arange(_RUNS, device=device)[:, None, None] * 0.8
        pair = torch.cat([new.factor + gap, new.factor], 2)
        beta, least, excess, change = (draw(_RUNS).double() for _ in range(4))
        coupling = Coupling(pair, self.rule, 0.7, 0.1, 0.3, 1 + beta, least, excess)
        kernels.couple(coupling, old, new, change)
        return [change, *(part for part in vars(coupling).values() if isinstance(part, Tensor))]


class ProductTrial(NamedTuple):
    """A product of matrices or of batches, whose `[…, height, terms, n]` fill no whole vectors."""

    dtype: torch.dtype
    right_dtype: torch.dtype
    transposed: bool
    sizes: tuple[int, ...]

    @staticmethod
    def like(left: Tensor, right: Tensor, out: Tensor) -> "ProductTrial":
        """Return a small trial with the same dtype and layout."""
        sizes = (8, 7, 19) if left.dim() == 2 else (2, 2, 3, 19 if out.shape[2] >= 8 else 3)
        return ProductTrial(out.dtype, right.dtype, right.stride(-1) != 1, sizes)

    def check(self, kernels: Backend, device: torch.device) -> None:
        compare_outcomes(kernels, self, device)

    def outcome(self, kernels: Backend, device: torch.device) -> list[Tensor]:
        draw, (*batch, height, terms, n) = drawer(self.dtype, device), self.sizes
        right = draw(*batch, n, terms).mT if self.transposed else draw(*batch, terms, n)
        right, out = right.to(self.right_dtype), draw(*batch, height, n)
        kernels.plan_product(draw(*batch, height, terms), right, out, 1.0 if batch else 0.3)()
        return [out]


def compare_outcomes(backend: Backend, trial: Any, device: torch.device) -> None:
    """Raise an `AssertionError` unless the trial's `outcome` is the same as the reference's."""
    outcomes = trial.outcome(backend, device), trial.outcome(reference, torch.device("cpu"))
    tolerance = 1e-9 if trial.dtype == torch.float64 else 1e-3
    for found, expected in zip(*outcomes, strict=True):
        if not (error := (found.cpu() - expected).abs().max()) <= tolerance * expected.abs().max():
            raise AssertionError(f"it differs from the reference by {error:.1e}")


def drawer(dtype: torch.dtype, device: torch.device) -> Callable[..., Tensor]:
    generator = np.random.default_rng(0)
    return lambda *shape: torch.from_numpy(generator.random(shape)).to(device, dtype)
