"""The starting points of a CP model. They are drawn on the host, so that all devices agree."""

import math

import numpy as np
import torch

from chitorch.models.cp import CPModel
from chitorch.result import Matrix

_LIFT = 1e-8


def start(model: CPModel, run: int, generator: np.random.Generator) -> Matrix:
    """Return the user's start with this index if there is one, or else a random one."""
    point = _random(model, generator)
    for mode, factor in model.fixed.items():
        point[: model.held[mode], model.rows[mode]] = factor.T / model.units[mode]
    if run >= len(model.init):
        return _scaled(model, point)
    faint, seen_zero = _LIFT * _scaled(model, point.copy()), np.zeros(model.rank, bool)
    for mode, factor in enumerate(model.init[run]):
        own, held = point[:, model.rows[mode]], model.held[mode]
        factor = np.concatenate([own[:held], factor.T[held:] / model.units[mode]])
        # One zero column makes a component vanish. A second would leave it no gradient by which
        # to come back, so that one stays random.
        zero = ~factor.any(1)
        if model.profiles:  # where the model is zero and the data is not, f is infinite
            factor[held:] = np.where(factor > 0, factor, faint[:, model.rows[mode]])[held:]
        own[~(zero & seen_zero)] = factor[~(zero & seen_zero)]
        seen_zero |= zero
    return point


def _scaled(model: CPModel, point: Matrix) -> Matrix:
    """Scale the point in place to the data's norm, which is 1, or with `profiles` to its sum."""
    if model.profiles:
        found = np.prod([point[:, rows].sum(1) for rows in model.rows], axis=0).sum()
        power, found = 1, found / (math.prod(map(np.sum, model.profiles)) or 1)
    else:
        # Not NumPy's product, whose threads would spin on the cores that torch is about to use.
        grams = model.grams(torch.from_numpy(point)[None])[0].numpy()
        power, found = 2, np.prod(grams, axis=0).sum()
    for some, modes in model.groups if found > 0 else ():
        for mode in modes:
            point[some, model.rows[mode]] *= found ** (-1 / power / len(modes))
    return point


def spare(model: CPModel) -> Matrix:
    """Return the point from which a component restarts after it has become zero."""
    return _random(model, np.random.default_rng([0, 1])) / model.rank ** (1 / len(model.sizes))


def _random(model: CPModel, generator: np.random.Generator) -> Matrix:
    """Return uniform entries in columns of length about 1, centred where they may be negative."""
    point = generator.random((model.rank, sum(model.sizes)))
    if model.places is not None:
        point = point.take(model.places, 1)
    for mode, rows in enumerate(model.rows):
        factor = point[:, rows]
        if not model.constraints[mode].nonnegative:
            factor -= 0.5
        if not model.constraints[mode].scale_free:  # such a mode is in the user's units
            factor *= 2 / model.rank
        elif model.profiles:
            factor *= model.profiles[mode] / (np.linalg.norm(model.profiles[mode]) or 1) * 3**0.5
        else:
            factor *= model.occupied[mode] * math.sqrt(3 / factor.shape[1])
    return point
