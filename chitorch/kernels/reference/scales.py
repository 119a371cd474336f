"""The best scales under a penalty, and the accounts of an iteration, in plain torch."""

import torch
from torch import Tensor

from chitorch.kernels.interface.scales import ROUNDING, ColumnScales, PenaltyWeights
from chitorch.kernels.reference.nnls import others_gram


def measure_columns(ledger: ColumnScales, modes: range) -> None:
    """See `Backend.measure_columns`."""
    for mode, rows in ledger.tariff.rows.items():
        if mode in modes:
            ledger.sizes[mode] = sizes_of(ledger.point[:, :, rows])


def majorize_penalty(ledger: ColumnScales, mode: int) -> None:
    """See `Backend.majorize_penalty`."""
    tariff, sizes = ledger.tariff, ledger.sizes
    powers = _powers(best_scales(tariff, sizes))
    own = tariff.prices[mode, :, None] * torch.where(sizes[mode, :, 1:] > 0, powers[mode], 1)
    own *= tariff.pays[mode]
    if mode in tariff.unit_modes:  # the length of its columns is paid for in the other modes
        linear, square = (tariff.prices[:, None, :, None] * sizes * powers).unbind(2)
        slope = ((linear / 2 + square) * tariff.pays).amax(0)
        own[:, 1] = slope * powers[mode, :, 1] * tariff.unit[mode]
    ledger.charged[mode] = own * (others_gram(ledger.grams, mode).diagonal(0, 1, 2)[:, None] > 0)


def rebalance(ledger: ColumnScales, change: Tensor) -> None:
    """See `Backend.rebalance`."""
    tariff, point, grams, sizes = ledger.tariff, ledger.point, ledger.grams, ledger.sizes
    scales, prices = best_scales(tariff, sizes), tariff.prices[:, None, :, None]
    refund = ledger.charged * (sizes - ledger.old_sizes)
    paid = prices * ledger.old_sizes
    change += (prices * sizes * _powers(scales) - paid - refund).sum((0, 2, 3))
    for mode, rows in tariff.rows.items():
        point[:, :, rows].mul_(scales[mode, :, :, None])
    grams *= (scales[..., None] * scales[:, :, None]).transpose(0, 1)
    worse = (change > ROUNDING * paid.sum((0, 2, 3)))[:, None, None]
    torch.where(worse, ledger.old_point, point, out=point)
    torch.where(worse[..., None], ledger.old_grams, grams, out=grams)
    change.clamp_(max=0)


def best_scales(tariff: PenaltyWeights, sizes: Tensor) -> Tensor:
    """`[modes, runs, rank]`: 0 for a dead component, and 1 for a column that is not rescaled."""
    movable, squares = tariff.pays | tariff.unit, sizes[:, :, 1]
    dead = (movable & (squares == 0)).any(0)
    linear, square = (tariff.prices[:, None, :, None] * sizes).unbind(2)
    linear, square = torch.where(tariff.pays, linear, 1), 2 * square
    log = torch.where(tariff.unit, squares, 1).log() / -2
    # At the best scales, every mode's penalty has the same slope in log(scale).
    for _ in range(tariff.steps):
        a, b = linear * log.exp(), square * (2 * log).exp()
        both = a + b
        slope, reach = both.log(), both / (both + b) * tariff.pays
        common = (reach * slope - log).sum(0) / reach.sum(0)
        log = log + reach * (common - slope)
    return torch.where(movable, log.exp().masked_fill_(dead, 0), 1)


def sizes_of(factor: Tensor) -> Tensor:
    """`[runs, 2, rank]` in float64: each column's sum of magnitudes, and of squares."""
    magnitude = factor.abs().double()
    return torch.stack([magnitude.sum(2), magnitude.square().sum(2)], 1)


def _powers(scales: Tensor) -> Tensor:
    """What these scales multiply the sizes by."""
    return torch.stack([scales, scales * scales], 2)
