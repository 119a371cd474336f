"""Fitting a batch of samples, each with its own subset of the catalogue's components."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from chitorch.kernels.interface.entries import Terms
from chitorch.kernels.reference.nnls import active_set

_MOST_STEPS, _MOST_HALVINGS = 30, 12
_FEWEST_TO_SPLIT = 300  # samples
_LEAST_MODEL = 1e-10  # relative to the sample's mean: it keeps a positive loss finite


@dataclass(frozen=True)
class Batch:
    """Samples on the device, with their loss as a negative log-likelihood.

    Attributes:
        components: `[components, channels]`, shared by all samples.
        positive: the loss needs a positive model.
        for_counts: the data are counts, so they have at least Poisson's noise.
        x: `[samples, channels]`, as are the `weights`.
        allowed: `[samples, components]`.
        parameter: `[samples, 1]`, the parameter of the loss.
        scale: `[samples, 1]`, by which the loss is divided to be in units of the noise.
    """

    components: Tensor
    terms: Terms
    positive: bool
    for_counts: bool
    x: Tensor
    weights: Tensor
    allowed: Tensor
    parameter: Tensor
    scale: Tensor

    def __getitem__(self, rows: Tensor) -> "Batch":
        names = "x", "weights", "allowed", "parameter", "scale"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def model(self, amounts: Tensor) -> Tensor:
        """Return the fitted samples, which are kept above zero if the loss needs that."""
        model = amounts @ self.components
        return model + (_LEAST_MODEL * self.x.mean(1, True) + 1e-100) if self.positive else model

    def one_count(self) -> Tensor:
        """Return the amount of each component that gives one observed count, or 0 if none does."""
        observed = self.weights @ self.components.T
        return (1 / observed).where(self.allowed & self.for_counts, 0)

    def with_observed_total(self, amounts: Tensor) -> Tensor:
        """Return the amounts, scaled so that each sample's fit adds up to its counts."""
        observed, fitted = ((self.weights * a).sum(1, True) for a in (self.x, self.model(amounts)))
        return amounts * (observed / fitted).nan_to_num(0)

    def value(self, amounts: Tensor) -> Tensor:
        """Return each sample's loss."""
        terms = self.terms.value(self.x, self.model(amounts), self.weights, self.parameter)
        return terms.where(self.weights > 0, 0).sum(1) / self.scale[:, 0]

    def derivatives(self, amounts: Tensor) -> tuple[Tensor, Tensor]:
        """Return the slope and the curvature in each entry of the model.

        A positive loss gives its expected curvature, since the observed one is zero at x = 0.
        """
        model = self.model(amounts)
        x = model if self.positive else self.x
        slope, curvature = self.terms.derivatives(x, model, self.weights, self.parameter)
        if self.positive:
            slope = curvature * (model - self.x)
        return slope / self.scale, curvature / self.scale


def slots_of(subset: Tensor) -> tuple[Tensor, Tensor]:
    """Return the indices of each row's true entries, padded to one width, and which are real."""
    real, slots = subset.byte().topk(max(int(subset.sum(1).max()), 1), 1)
    return slots, real.bool()


def refit(
    batch: Batch, start: Tensor, subset: Tensor, tol: float = 1e-2, goal: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the best amounts within each sample's subset, and their loss, by Fisher scoring.

    A sample stops when a step gains less than `tol`, or too little to bring it down to `goal`.
    """
    amounts, value = start.clone(), batch.value(start)
    rows = torch.arange(len(start), device=start.device)
    for _ in range(_MOST_STEPS):
        part, old, before = batch[rows], amounts[rows], value[rows]
        new = _newton_point(part, old, subset[rows])
        after = part.value(new)
        for _ in range(_MOST_HALVINGS):
            if not len(worse := (~(after <= before + tol)).nonzero()[:, 0]):
                break
            new[worse] = (new[worse] + old[worse]) / 2
            after[worse] = part[worse].value(new[worse])
        better = after <= before
        amounts[rows[better]], value[rows[better]] = new[better], after[better]
        going = before - after > tol * (1 + after / batch.x.shape[1])
        if goal is not None:
            going &= after - 2 * (before - after) < goal[rows]
        if not len(rows := rows[going]):
            break
    return amounts, value


def _newton_point(batch: Batch, amounts: Tensor, subset: Tensor) -> Tensor:
    """Return the nonnegative amounts that about minimise the quadratic model of the loss."""
    sizes = subset.sum(1)
    wide = sizes > 1.2 * sizes.double().mean() + 1
    if len(sizes) > _FEWEST_TO_SPLIT and wide.any():  # so that the widest do not pad all the others
        new = torch.empty_like(amounts)
        for rows in (wide, ~wide):
            new[rows] = _solve_padded(batch[rows], amounts[rows], subset[rows])
        return new
    return _solve_padded(batch, amounts, subset)


def _solve_padded(batch: Batch, amounts: Tensor, subset: Tensor) -> Tensor:
    slots, real = slots_of(subset)
    slope, curvature = batch.derivatives(amounts)
    columns = batch.components[slots]
    hessian = (columns * curvature[:, None]) @ columns.mT * (real[:, None] & real[:, :, None])
    gradient = (slope @ batch.components.T).gather(1, slots) * real
    old = amounts.gather(1, slots).T[None].contiguous()
    hessian, gradient = hessian.permute(1, 2, 0)[None].contiguous(), gradient.T[None].contiguous()
    new = active_set(old, hessian, gradient, torch.zeros_like(old[..., :1]), True, 1)
    return torch.zeros_like(amounts).scatter(1, slots, new[0].T.clamp(min=0) * real)


def plain_fit(batch: Batch) -> Tensor:
    """Return the amounts that fit best when components cost nothing.

    Each round frees the few components of steepest descent, so that the systems stay small
    however large the catalogue is.
    """
    amounts = torch.zeros_like(batch.allowed, dtype=batch.x.dtype)
    value = torch.full_like(amounts[:, 0], math.inf)
    rows, count = torch.arange(len(value), device=value.device), amounts.shape[1]
    if batch.positive:  # it cannot start from zero, so take the likeliest single component
        reach = batch.x @ (batch.components + 1e-6 / batch.x.shape[1]).log().T
        best = reach.masked_fill(~batch.allowed, -math.inf).argmax(1, True)
        amounts = amounts.scatter(1, best, batch.x.sum(1, True)) * batch.allowed
    for _ in range(count + 10):
        part, held = batch[rows], amounts[rows] > 0
        slope, curvature = part.derivatives(amounts[rows])
        descent = -(slope @ part.components.T) / (curvature @ part.components.square().T).sqrt()
        descent = descent.nan_to_num(0) * (part.allowed & ~held)
        steepest, which = descent.topk(min(4, count), 1)
        subset = held | torch.zeros_like(held).scatter(1, which, steepest > 0)
        before = value[rows]
        amounts[rows], value[rows] = refit(part, amounts[rows], subset, tol=3)
        if not len(rows := rows[before - value[rows] > 0.1 + 1e-3 * value[rows]]):
            break
    return amounts
