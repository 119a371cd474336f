"""The interface of a constraint on the factor of one mode."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from chitorch.constraints.quadratic import Quadratic

CONSTRAINTS: dict[str, type["Constraint"]] = {}
"""Every subclass of `Constraint` that has a `name`, by that name."""


@dataclass(frozen=True)
class Constraint(ABC):
    """A set of factors, given by the projection on it.

    Attributes:
        nonnegative: whether the set must also exclude factors with negative entries.
        fused: the compiled kernels impose it themselves, and do not call `project`.
        by_column: it holds for each column on its own, so that columns can be updated one by one.
        scale_free: a column stays feasible when it is multiplied by a positive number.
        takes_signed_zeros: `project` can keep entries at zero without `nonnegative`.
    """

    nonnegative: bool
    name: ClassVar[str]
    fused: ClassVar[bool] = False
    by_column: ClassVar[bool] = True
    scale_free: ClassVar[bool] = True
    takes_signed_zeros: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            CONSTRAINTS[cls.name] = cls

    @abstractmethod
    def project(self, columns: Tensor, weights: Tensor) -> Tensor:
        """Return the feasible point p that minimises Σ weights·(p − columns)².

        Args:
            columns: `[runs, k, n]`: k columns of each run's factor, or all of them unless the
                constraint holds `by_column`. An entry that has to be zero is −∞.
            weights: positive numbers of the same shape. Unless the constraint holds `by_column`,
                they are all equal within a run.
        """

    def nearest(self, zeros: Tensor | None, columns: Tensor, weights: Tensor | None) -> Tensor:
        """Return the projection on the part of the set that is zero where `zeros` is true."""
        weights = torch.ones_like(columns) if weights is None else weights.expand_as(columns)
        if zeros is None:
            return self.project(columns, weights)
        return self.project(columns.masked_fill(zeros, -math.inf), weights).masked_fill(zeros, 0)

    def fill(self, zeros: Tensor | None, columns: Tensor, seen: Tensor) -> Tensor:
        """Return feasible columns with neutral values in the rows that are not `seen`.

        f does not depend on those rows, so they would otherwise keep traces of the random start.
        """
        return columns

    def descend(self, quadratic: Quadratic) -> Tensor:
        """Return a feasible point at which the quadratic is no higher than at its origin."""
        if self.by_column:
            return quadratic.descend_by_columns(self.nearest)
        return quadratic.descend_by_gradient(partial(self.nearest, quadratic.zeros))
