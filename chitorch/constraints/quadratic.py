"""The quadratic that a constrained update lowers, and ways to lower it by projections."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from chitorch.constraints import host, smoothness
from chitorch.kernels.interface.block import negligible, proximal_ridge
from chitorch.kernels.reference import nnls

PASSES = 2
"""How often an update in torch visits each column, since there the calls cost the most."""

_GRADIENT_STEPS = 12


@dataclass(frozen=True)
class Quadratic:
    """The function 2⟨slope, d⟩ + ⟨d, G d⟩ of a step d from `origin`, plus a roughness penalty.

    Attributes:
        origin: `[runs, k, n]`, the free columns of a factor. It is feasible.
        gram: G, `[runs, k, k, 1 or n]`, for all rows or for each.
        slope: `[runs, k, n]`, half the gradient at the origin, without that of the roughness.
        smooth: `[runs, k, 1]`, the weight of each column's squared second differences.
        zeros: `[k, n]`, the entries that must be zero.
        passes: how often the compiled update may visit each column.
    """

    origin: Tensor
    gram: Tensor
    slope: Tensor
    smooth: Tensor | None
    zeros: Tensor | None
    passes: int = PASSES

    def times(self, step: Tensor) -> Tensor:
        """Return G·step, for steps that may have a further leading axis."""
        return nnls.times(self.gram, step)

    def change(self, points: Tensor, remainders: Tensor | None = None) -> Tensor:
        """Return the change from the origin to each point, in float64.

        `remainders` are each row's true change beyond first order, in place of ⟨d, G d⟩.
        """
        step = points - self.origin
        if remainders is None:
            rows = (step * self.times(step).add_(self.slope, alpha=2)).sum(-2)
        else:
            rows = 2 * (step * self.slope).sum(-2) + remainders
        total = rows.sum(-1, dtype=torch.float64)
        if self.smooth is not None:
            total += smoothness.change(self.origin, points, self.smooth).sum((-2, -1))
        return total

    def with_separate_rows(self) -> "Quadratic":
        """Return an upper bound that is tight at the origin, and has no roughness to tie rows."""
        if self.smooth is None:
            return self
        ridge = torch.diag_embed(smoothness.CURVATURE * self.smooth[:, :, 0])[..., None]
        slope = self.slope + self.smooth * smoothness.slope(self.origin)
        return replace(self, gram=self.gram + ridge, slope=slope, smooth=None)

    def descend_by_columns(
        self, nearest: Callable[[Tensor | None, Tensor, Tensor], Tensor]
    ) -> Tensor:
        """Return the point after passes of HALS, with a projection after each column's step.

        Each step is its column's exact minimum (Bro and Sidiropoulos 1998), or with roughness that
        of an upper bound.
        """
        bound = self.with_separate_rows()
        new, slope = bound.origin.clone(), bound.slope.clone()
        curvature = _positive(bound.gram.diagonal(0, 1, 2).mT).expand_as(new)
        each = *(array.split(1, 1) for array in (new, slope, curvature)), bound.gram.unbind(1)
        for s, (column, its_slope, weights, gram) in [*enumerate(zip(*each, strict=True))] * PASSES:
            zeros = None if self.zeros is None else self.zeros[s]
            found = nearest(zeros, column.addcdiv(its_slope, weights, value=-1), weights)
            slope.addcmul_(gram, found - column)
            column.copy_(found)
        return new

    def descend_on_host(self, shape: host.Shape) -> Tensor:
        """Return `descend_by_columns` for columns of this shape, with roughness taken exactly."""
        from chitorch.constraints.host import hals  # importing Numba takes a while

        curvature, origin = _positive(self.gram.diagonal(0, 1, 2).mT), self.origin
        smooth = origin.new_zeros(*origin.shape[:2], 1) if self.smooth is None else self.smooth
        zeros = torch.zeros_like(origin[0]) if self.zeros is None else self.zeros
        passes = self.passes if self.smooth is None else PASSES
        inputs = self.gram, self.slope, curvature, smooth, zeros
        return host.call(hals.descend, origin, inputs, shape, passes)

    def descend_by_gradient(self, nearest: Callable[[Tensor, None], Tensor]) -> Tensor:
        """Return the point after steps of accelerated projected gradient (Beck and Teboulle 2009).

        Only the first step is sure to descend, so the better of the first and the last is taken.
        """
        bound = self.with_separate_rows()
        curvature = _positive(bound.gram.abs().sum(2).amax((1, 2), keepdim=True))
        first = last = ahead = nearest(self.origin - bound.slope / curvature, None)
        for done in range(1, _GRADIENT_STEPS):
            slope = bound.slope + bound.times(ahead - self.origin)
            previous, last = last, nearest(ahead - slope / curvature, None)
            ahead = last.lerp(previous, -done / (done + 3))
        return torch.where((self.change(last) < self.change(first))[:, None, None], last, first)


def _positive(curvature: Tensor) -> Tensor:
    """Return the curvature with a tiny ridge on the step, for rows that have no data."""
    ridge = proximal_ridge(curvature.dtype) * curvature.amax(-1, keepdim=True)
    return curvature + ridge.clamp_(min=negligible(curvature.dtype))
