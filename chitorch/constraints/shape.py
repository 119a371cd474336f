"""Columns that are unimodal, increasing or decreasing: all rise up to some row, and then fall."""

import math
from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from chitorch.constraints import host
from chitorch.constraints.base import Constraint
from chitorch.constraints.quadratic import Quadratic

_FAINT = 1e-30  # a weight that moves no other row


class _RiseAndFall(Constraint):
    """Columns that never fall before their `split`, and never rise from there on."""

    takes_signed_zeros = False

    @abstractmethod
    def split(self, n: int) -> int:
        """Return the first of the n rows that belongs to the fall, or `ANY_SPLIT`."""

    def _shape(self, columns: Tensor) -> host.Shape:
        return 0.0 if self.nonnegative else -math.inf, self.split(columns.shape[2])

    def project(self, columns: Tensor, weights: Tensor) -> Tensor:
        from chitorch.constraints.host import isotonic  # importing Numba takes a while

        return host.call(isotonic.project, columns, [weights], self._shape(columns))

    def descend(self, quadratic: Quadratic) -> Tensor:
        return quadratic.descend_on_host(self._shape(quadratic.origin))

    def fill(self, zeros: Tensor | None, columns: Tensor, seen: Tensor) -> Tensor:
        """Interpolate linearly between the rows that are seen."""
        rows, at = np.arange(len(seen)), seen.nonzero()[:, 0].cpu().numpy()
        lines = np.apply_along_axis(lambda y: np.interp(rows, at, y[at]), 2, columns.cpu().numpy())
        weights = torch.where(seen, 1, _FAINT).to(columns)
        return self.nearest(zeros, torch.from_numpy(lines).to(columns), weights)


class Unimodal(_RiseAndFall):
    """Columns with one maximum, which may be at either end."""

    name = "unimodal"

    def split(self, n: int) -> int:
        return host.ANY_SPLIT


class Increasing(_RiseAndFall):
    """Columns that never fall."""

    name = "increasing"

    def split(self, n: int) -> int:
        return n


class Decreasing(_RiseAndFall):
    """Columns that never rise."""

    name = "decreasing"

    def split(self, n: int) -> int:
        return 0
