"""Rows that sum to one, as fractions do. With nonnegativity, each row lies on the simplex."""

import math

import torch
from torch import Tensor

from chitorch.constraints.base import Constraint
from chitorch.constraints.quadratic import PASSES, Quadratic
from chitorch.kernels.interface.block import negligible, proximal_ridge


class SumToOne(Constraint):
    """Factors whose rows each sum to one."""

    name, by_column, scale_free = "sum-to-one", False, False

    def project(self, columns: Tensor, weights: Tensor) -> Tensor:
        """Shift each row so that it sums to one after any clipping (Held et al. 1974)."""
        columns = columns - columns.amax(1, keepdim=True)  # so that large entries cannot hide the 1
        if not self.nonnegative:
            total = columns.nan_to_num(neginf=0).sum(1, keepdim=True)
            return columns - (total - 1) / columns.isfinite().sum(1, keepdim=True)
        counts = torch.arange(1, columns.shape[1] + 1, device=columns.device)[:, None]
        shifts = (columns.sort(1, descending=True).values.cumsum(1) - 1) / counts
        return (columns - shifts.amax(1, keepdim=True)).clamp_(min=0)

    def fill(self, zeros: Tensor | None, columns: Tensor, seen: Tensor) -> Tensor:
        """Give equal shares to the components of a row that is not seen."""
        return torch.where(seen, columns, self.nearest(zeros, 0 * columns, None))

    def descend(self, quadratic: Quadratic) -> Tensor:
        """Trade each entry of a row in turn against the row's largest, by the best amount.

        That is coordinate descent with the largest entry eliminated. What the components have in
        common drops out of the Gram matrix, which is then far better conditioned.
        """
        bound = quadratic.with_separate_rows()
        new, slope = bound.origin.clone(), bound.slope.clone()
        gram = bound.gram.expand(-1, -1, -1, new.shape[2])
        pivot = new.max(1, keepdim=True).indices
        of_pivot = gram.gather(1, pivot[:, None].expand_as(gram[:, :1]))[:, 0]
        diagonal, corner = gram.diagonal(0, 1, 2).mT, of_pivot.gather(1, pivot)
        ridge = proximal_ridge(new.dtype) * (diagonal + corner) + negligible(new.dtype)
        inverse = (1 / (diagonal + corner - 2 * of_pivot + ridge)).scatter_(1, pivot, 0)
        if bound.zeros is not None:
            inverse.masked_fill_(bound.zeros, 0)
        reduced = gram - of_pivot[:, None] - of_pivot[:, :, None] + corner[:, None]
        slope -= slope.gather(1, pivot)
        rest = new.gather(1, pivot) if self.nonnegative else torch.full_like(corner, math.inf)
        each = *(array.split(1, 1) for array in (new, slope, inverse)), reduced.unbind(1)
        for column, its_slope, its_inverse, row in [*zip(*each, strict=True)] * PASSES:
            fall = its_slope * its_inverse
            if self.nonnegative:
                rest += fall.clamp_(-rest, column)
            column -= fall
            slope.addcmul_(row, fall, value=-1)
        largest = 1 - new.scatter_(1, pivot, 0).sum(1, keepdim=True)
        return new.scatter_(1, pivot, largest.clamp_(min=0) if self.nonnegative else largest)
