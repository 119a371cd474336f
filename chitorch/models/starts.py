"""Where the runs of a CP model begin. They are drawn on the host, so every device gets the same."""

import math

import numpy as np

from chitorch.models.cp import Matrix, Model

_LIFT = 1e-8


def start(model: Model, run: int, generator: np.random.Generator) -> Matrix:
    """The user's start with this index if there is one, or else a random one."""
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


def _scaled(model: Model, point: Matrix) -> Matrix:
    """So that the model has the data's norm, which is 1, or else the sum of its `profiles`."""
    if model.profiles:
        found = np.prod([point[:, rows].sum(1) for rows in model.rows], axis=0).sum()
        power, found = 1, found / (math.prod(map(np.sum, model.profiles)) or 1)
    else:
        # einsum and not BLAS, whose threads would spin on the cores that torch is about to use.
        grams = [np.einsum("si,ti->st", point[:, rows], point[:, rows]) for rows in model.rows]
        power, found = 2, np.prod(grams, axis=0).sum()
    for some, modes in model.groups if found > 0 else ():
        for mode in modes:
            point[some, model.rows[mode]] *= found ** (-1 / power / len(modes))
    return point


def spare(model: Model) -> Matrix:
    """The point from which a dead component is revived."""
    return _random(model, np.random.default_rng([0, 1])) / model.rank ** (1 / len(model.sizes))


def _random(model: Model, generator: np.random.Generator) -> Matrix:
    """Uniform entries, centred where signs are free, in columns of length about 1."""
    point = generator.random((model.rank, sum(model.sizes)))
    for mode, rows in enumerate(model.rows):
        factor = point[:, rows]
        if not model.nonnegative[mode]:
            factor -= 0.5
        if model.profiles:
            factor *= model.profiles[mode] / (np.linalg.norm(model.profiles[mode]) or 1) * 3**0.5
        else:
            factor *= model.occupied[mode] * math.sqrt(3 / factor.shape[1])
    return point
