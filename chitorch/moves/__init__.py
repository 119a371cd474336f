"""The moves, which make new starts from the minima that a search has found. Each is one file."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from chitorch.moves.cross import cross
from chitorch.moves.grow import grow
from chitorch.moves.swap import swap

__all__ = ["LOCAL_MOVES", "grow"]

LOCAL_MOVES: dict[str, tuple[Callable[[Any, Tensor, Any], Tensor], int]] = {
    "swap": (swap, 0),
    "cross": (cross, 2),
}
"""The moves that change a few components of a minimum, with how many other minima each needs.

A move takes the problem, the points of those minima `[1 + others, rank, Σn]`, and a generator.
"""
