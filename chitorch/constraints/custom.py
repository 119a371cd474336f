"""A constraint that is given by the user's own projection."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from chitorch.constraints.base import Constraint


@dataclass(frozen=True)
class Custom(Constraint):
    """The set on which `function` projects `[runs, n, rank]` factors. Errors call it `where`."""

    function: Callable[[Tensor], Any]
    where: str
    by_column, scale_free = False, False

    def project(self, columns: Tensor, weights: Tensor) -> Tensor:
        """Project on the user's set, within the mode's signs and zeros.

        Clipping first is exact for a ball or a sparse set, and clipping afterwards for a monotone
        one. So both are tried, and the nearer of those that end within the bounds is taken.
        """
        zeros = columns.isneginf()
        columns = columns.masked_fill(zeros, 0)

        def clipped(point: Tensor) -> Tensor:
            return (point.clamp(min=0) if self.nonnegative else point).masked_fill(zeros, 0)

        plain = self._call(columns)
        if torch.equal(plain, clipped(plain)):
            return plain
        trials = torch.stack([self._call(clipped(point)) for point in (columns, plain)])
        outside = (trials != clipped(trials)).flatten(2).any(2)
        if outside.all(0).any():
            raise ValueError(
                f"{self.where} gives negative entries in a nonnegative mode, or nonzero ones where "
                "they are not allowed: make the projection keep those bounds too"
            )
        distance = (trials - columns).square().sum((2, 3)).masked_fill(outside, torch.inf)
        return torch.where((distance[0] <= distance[1])[:, None, None], trials[0], trials[1])

    def _call(self, columns: Tensor) -> Tensor:
        factors = columns.mT.clone(memory_format=torch.contiguous_format)
        found = self.function(factors)
        if (shape := tuple(getattr(found, "shape", ()))) != factors.shape:
            raise ValueError(
                f"{self.where} must return factors of the shape that it is given, "
                f"[runs, n, rank] = {tuple(factors.shape)}, not {shape or type(found).__name__}"
            )
        projected = torch.as_tensor(found, dtype=columns.dtype, device=columns.device).mT.clone()
        if not projected.isfinite().all() and columns.isfinite().all():
            raise ValueError(
                f"{self.where} returned NaN or infinity. It must project any factors, also those "
                "with a row or a column of zeros"
            )
        return projected
