"""Finding a tall entry of a factor that rests on noise, because its row is barely observed."""

import math
from typing import NamedTuple

import numpy as np
import torch

from chitorch.api.inputs import Input
from chitorch.data import Data
from chitorch.result import Matrix

_BARELY = 0.02  # what a row observes of a component, over what the average row does
_TALL = 0.5  # an entry over its column's peak in the other rows
_SIGNIFICANT = 5.0  # standard errors
_MOST_TRIED = 8  # entries of each mode; each costs a pass over the weights
_SAMPLE = 4096  # entries, from which the number of observed ones is estimated

# Under a ridge λ, noise σ moves an entry by at most σ / (2√λ), however little is observed. So
# λ = _RIDGE·(σ / peak)² keeps three times the noise to a tenth of the peak.
_RIDGE = 225
_MOST_COST = 0.1


class Spike(NamedTuple):
    """An entry of a factor.

    Attributes:
        height: its size over that of its column's peak in the well observed rows.
        cost: the share of ‖X‖² that an `l2` penalty must add to f to flatten it.
    """

    height: float
    mode: int
    row: int
    component: int
    cost: float


def tallest_spikes(
    factors: list[Matrix], modes: list[int], given: Input, error: float
) -> list[Spike]:
    """Return the tallest spike of each of these modes that has one. `error` is the relative one."""
    if (weights := given.data.weights) is None:
        return []
    norms = [np.linalg.norm(factor, axis=0) for factor in factors]
    units = [factor / np.where(n, n, 1) for factor, n in zip(factors, norms, strict=True)]
    weights, rank = weights.on(weights.device, torch.float64), factors[0].shape[1]
    suspects = [found for mode in modes for found in _suspects(weights, units, mode)]
    if not suspects:
        return []
    unknowns = rank * sum(len(factors[mode]) for mode in modes)
    if (spare := given.data.sample(_SAMPLE).times.sum() - unknowns) <= 0:
        return []  # then the error says nothing of the noise
    variance = error**2 / spare  # of an entry of weight 1, as a share of ‖X‖²
    sizes = np.prod(norms, axis=0) / math.sqrt(given.survey.norm2)
    spikes: dict[int, Spike] = {}
    for height, mode, row, component in suspects:
        if mode in spikes:
            continue
        entry = units[mode][row, component]
        information = _information(weights, units, mode, row, component)
        if (entry * sizes[component]) ** 2 * information <= _SIGNIFICANT**2 * variance:
            column = units[mode][:, component] * height / entry  # in units of its true peak
            cost = _RIDGE * variance * rank * len(modes) * (column[abs(column) <= 1.001] ** 2).sum()
            spikes[mode] = Spike(height, mode, row, component, min(cost, _MOST_COST))
    return list(spikes.values())


def _suspects(weights: Data, units: list[Matrix], mode: int) -> list[tuple[float, int, int, int]]:
    """Return the height, mode, row and component of barely observed entries, tallest first."""
    observed = _contracted(weights, [unit**2 for unit in units], mode)
    barely, sizes = observed < _BARELY * observed.mean(0), abs(units[mode])
    peaks = np.where(barely, 0, sizes).max(0)
    barely &= observed.any(1, keepdims=True)  # a row without data is zero, or interpolated
    rows, components = np.nonzero(barely & (sizes > _TALL * peaks) & (peaks > 0))
    heights = sizes[rows, components] / peaks[components]
    tallest = np.argsort(-heights)[:_MOST_TRIED]
    return [(float(heights[at]), mode, int(rows[at]), int(components[at])) for at in tallest]


def _information(weights: Data, units: list[Matrix], mode: int, row: int, component: int) -> float:
    """Return the variance of the noise over that of an entry, with the other modes held.

    That is the Schur complement in the row's Gram matrix, of the row's other nonzero entries.
    """
    active = np.flatnonzero(units[mode][row])
    one, other = np.triu_indices(len(active))
    products = [unit[:, active[one]] * unit[:, active[other]] for unit in units]
    gram = np.empty((len(active), len(active)))
    gram[one, other] = gram[other, one] = _contracted(weights, products, mode)[row]
    own, rest = active == component, active != component
    coupling = gram[own][0, rest]
    explained = coupling @ np.linalg.lstsq(gram[np.ix_(rest, rest)], coupling, rcond=None)[0]
    return float(gram[own, own][0] - explained)


def _contracted(weights: Data, factors: list[Matrix], mode: int) -> Matrix:
    """Return the `[n, columns]` MTTKRP of the weights with `[n, columns]` factors."""
    rows = [torch.from_numpy(factor.T.copy())[None].to(weights.device) for factor in factors]
    return np.asarray(weights.plan(rows, [mode])[0]()[0].T.cpu())
