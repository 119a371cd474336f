"""The ways in which a run that joins a search gets its starting point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Derived:
    """A start that is computed from the best points so far of earlier runs.

    Attributes:
        parents: the indices of those runs, at least one. They may be open or have ended.
        make: returns the start, given the problem, a copy of the parents' points
            `[parents, *shape]`, and a generator that depends only on the seed and the new run's
            index. It is called where the run will live, and again if that call is lost, so it
            must be picklable and depend on nothing but its arguments.
        partial: the start has components that are zero, and are to stay so.
    """

    parents: tuple[int, ...]
    make: Callable[[Any, Tensor, np.random.Generator], Tensor]
    partial: bool = False


Start = Derived | Tensor | None
"""A tensor is the point itself. None is the problem's own start for the seed and run index."""
