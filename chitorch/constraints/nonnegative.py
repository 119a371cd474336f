"""Nonnegativity, and the absence of any constraint."""

from torch import Tensor

from chitorch.constraints.base import Constraint


class LowerBound(Constraint):
    """A lower bound of zero on every entry if `nonnegative` is true, and otherwise no bound."""

    fused = True

    def project(self, columns: Tensor, weights: Tensor) -> Tensor:
        return columns.clamp(min=0) if self.nonnegative else columns


NONNEGATIVE, UNCONSTRAINED = LowerBound(True), LowerBound(False)
