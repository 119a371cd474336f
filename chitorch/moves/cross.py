"""The move that takes a few components from other minima."""

import numpy as np
import torch
from torch import Tensor

from chitorch.moves.components import Movable, grams_between, replaced, to_drop
from chitorch.problems import Factorization

_FAINT = 1e-4  # of a dropped component, which stays where the model must be positive


def cross(problem: Movable, parents: Tensor, generator: np.random.Generator) -> Tensor:
    """Return the first parent with a few components of the others, the least like its own."""
    point, offered = parents[0], parents[1:, max(problem.model.held) :].flatten(0, 1)
    places = to_drop(problem, point, generator)
    both = torch.cat([point, offered])
    products = grams_between(problem, both, both).prod(0)
    norms = np.sqrt(products.diagonal()).clip(min=1e-150)
    cosines = np.abs(products / norms / norms[:, None])[len(point) :, : len(point)]
    odds = (1 - cosines.max(1)).clip(min=1e-9) ** 2
    new = offered[generator.choice(len(odds), len(places), False, odds / odds.sum()).tolist()]
    if isinstance(problem, Factorization) and problem.loss.positive:
        new = new + _FAINT ** (1 / len(problem.model.sizes)) * point[places]
    return replaced(problem, point, places, new)
