"""The column scales that minimise an l1 or l2 penalty, in plain torch."""

import torch
from torch import Tensor

from chitorch.kernels.interface.scales import ROUNDING, ColumnScales, PenaltyWeights
from chitorch.kernels.reference.nnls import others_gram


def measure_columns(columns: ColumnScales, modes: range) -> None:
    """See `Backend.measure_columns`."""
    for mode, rows in columns.weights.rows.items():
        if mode in modes:
            columns.sizes[mode] = sizes_of(columns.point[:, :, rows])


def majorize_penalty(columns: ColumnScales, mode: int) -> None:
    """See `Backend.majorize_penalty`."""
    weights, sizes = columns.weights, columns.sizes
    powers = _powers(best_scales(weights, sizes))
    own = weights.l1_l2[mode, :, None] * torch.where(sizes[mode, :, 1:] > 0, powers[mode], 1)
    own *= weights.penalised[mode]
    if mode in weights.unit_modes:  # longer columns here mean a larger penalty in the other modes
        linear, square = (weights.l1_l2[:, None, :, None] * sizes * powers).unbind(2)
        slope = ((linear / 2 + square) * weights.penalised).amax(0)
        own[:, 1] = slope * powers[mode, :, 1] * weights.unit[mode]
    alive = others_gram(columns.grams, mode).diagonal(0, 1, 2)[:, None] > 0
    columns.surrogate[mode] = own * alive


def rebalance(columns: ColumnScales, change: Tensor) -> None:
    """See `Backend.rebalance`."""
    weights, point, grams, sizes = columns.weights, columns.point, columns.grams, columns.sizes
    scales, l1_l2 = best_scales(weights, sizes), weights.l1_l2[:, None, :, None]
    surrogate_change = columns.surrogate * (sizes - columns.old_sizes)
    old_penalty = l1_l2 * columns.old_sizes
    change += (l1_l2 * sizes * _powers(scales) - old_penalty - surrogate_change).sum((0, 2, 3))
    for mode, rows in weights.rows.items():
        point[:, :, rows].mul_(scales[mode, :, :, None])
    grams *= (scales[..., None] * scales[:, :, None]).transpose(0, 1)
    worse = (change > ROUNDING * old_penalty.sum((0, 2, 3)))[:, None, None]
    torch.where(worse, columns.old_point, point, out=point)
    torch.where(worse[..., None], columns.old_grams, grams, out=grams)
    change.clamp_(max=0)


def best_scales(weights: PenaltyWeights, sizes: Tensor) -> Tensor:
    """Return the scales that minimise the penalty, `[modes, runs, rank]`, by Newton's method.

    A dead component gets 0, and a column that is not rescaled gets 1.
    """
    movable, squares = weights.penalised | weights.unit, sizes[:, :, 1]
    dead = (movable & (squares == 0)).any(0)
    linear, square = (weights.l1_l2[:, None, :, None] * sizes).unbind(2)
    linear, square = torch.where(weights.penalised, linear, 1), 2 * square
    log = torch.where(weights.unit, squares, 1).log() / -2
    # At the best scales, every mode's penalty has the same slope in log(scale).
    for _ in range(weights.steps):
        a, b = linear * log.exp(), square * (2 * log).exp()
        both = a + b
        slope, reach = both.log(), both / (both + b) * weights.penalised
        common = (reach * slope - log).sum(0) / reach.sum(0)
        log = log + reach * (common - slope)
    return torch.where(movable, log.exp().masked_fill_(dead, 0), 1)


def sizes_of(factor: Tensor) -> Tensor:
    """Return each column's sum of magnitudes and of squares, `[runs, 2, rank]` in float64."""
    magnitude = factor.abs().double()
    return torch.stack([magnitude.sum(2), magnitude.square().sum(2)], 1)


def _powers(scales: Tensor) -> Tensor:
    """Return the factors by which these scales multiply the sizes: each scale, and its square."""
    return torch.stack([scales, scales * scales], 2)
