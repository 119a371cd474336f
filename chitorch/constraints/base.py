"""The interface of a constraint on the factor of one mode."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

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
    """

    nonnegative: bool
    name: ClassVar[str]
    fused: ClassVar[bool] = False
    by_column: ClassVar[bool] = True
    scale_free: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            CONSTRAINTS[cls.name] = cls

    @abstractmethod
    def project(self, columns: Tensor, weights: Tensor) -> Tensor:
        """Return the feasible point p that minimises Σ weights·(p − columns)².

        Args:
            columns: `[runs, k, n]`, in the user's units: k columns of each run's factor, or all of
                them unless the constraint holds `by_column`.
            weights: positive numbers of the same shape.
        """
