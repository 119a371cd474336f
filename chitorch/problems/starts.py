"""Where the runs of a CP model begin. They are drawn on the host, so every device gets the same."""

import math

import numpy as np

from chitorch.problems.model import Matrix, Model


def start(model: Model, run: int, generator: np.random.Generator) -> Matrix:
    """The user's start with this index if there is one, or else a random one of norm 1."""
    point = _random(model, generator)
    if run < len(model.init):
        factors = [model.fixed.get(mode, factor) for mode, factor in enumerate(model.init[run])]
        seen_zero = np.zeros(model.rank, bool)
        for mode, factor in enumerate(factors):
            # One zero column makes a component vanish. A second would leave it no gradient
            # by which to come back, so that one stays random.
            zero = ~factor.any(0)
            given = ~(zero & seen_zero) | (mode in model.fixed)
            point[given, model.rows[mode]] = factor.T[given] / model.units[mode]
            seen_zero |= zero
        return point
    for mode, factor in model.fixed.items():
        point[:, model.rows[mode]] = factor.T / model.units[mode]
    # einsum and not BLAS, whose threads would spin on the cores that torch is about to use.
    grams = [np.einsum("si,ti->st", point[:, rows], point[:, rows]) for rows in model.rows]
    if (norm2 := np.prod(grams, axis=0).sum()) > 0:
        for mode in model.free:
            point[:, model.rows[mode]] *= norm2 ** (-0.5 / len(model.free))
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
        factor *= model.occupied[mode] * math.sqrt(3 / factor.shape[1])
    return point
