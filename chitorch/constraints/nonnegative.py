"""Nonnegativity, and the absence of any constraint."""

import math

from torch import Tensor

from chitorch.constraints import host
from chitorch.constraints.base import Constraint
from chitorch.constraints.quadratic import Quadratic


class LowerBound(Constraint):
    """A lower bound of zero on every entry if `nonnegative` is true, and otherwise no bound."""

    fused = True

    def project(self, columns: Tensor, weights: Tensor) -> Tensor:
        return columns.clamp(min=0) if self.nonnegative else columns

    def descend(self, quadratic: Quadratic) -> Tensor:
        if quadratic.smooth is None and quadratic.origin.device.type != "cpu":
            return super().descend(quadratic)
        return quadratic.descend_on_host((0.0 if self.nonnegative else -math.inf, host.NO_SPLIT))


NONNEGATIVE, UNCONSTRAINED = LowerBound(True), LowerBound(False)
