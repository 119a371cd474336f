"""The move that builds a model up rank by rank (Vandaele, Gillis, Glineur and Tuyttens 2016)."""

import numpy as np
from torch import Tensor

from chitorch.moves.components import Movable, from_residual, replaced


def grow(size: int, problem: Movable, parents: Tensor, generator: np.random.Generator) -> Tensor:
    """Return the parent's first `size` − 1 components, a new one, and zeros for the others."""
    point = parents[0].clone()
    point[size - 1 :] = 0
    return replaced(problem, point, [size - 1], from_residual(problem, point, 1, generator))
