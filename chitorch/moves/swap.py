"""The move that swaps a few components for new ones from the residual."""

import numpy as np
from torch import Tensor

from chitorch.moves.components import Movable, from_residual, replaced, to_drop


def swap(problem: Movable, parents: Tensor, generator: np.random.Generator) -> Tensor:
    """Return the parent with a few components replaced by fibres of its residual."""
    point = parents[0]
    places = to_drop(problem, point, generator)
    return replaced(problem, point, places, from_residual(problem, point, len(places), generator))
