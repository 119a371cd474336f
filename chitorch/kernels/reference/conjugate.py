"""The parts of a step of conjugate gradients, in plain torch. See `GPUKernels`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from chitorch.kernels.interface.conjugate import Conjugate, Operator
from chitorch.kernels.reference.nnls import others_gram


def cg_step(state: Conjugate, product: Tensor) -> Conjugate:
    product = state.keep * torch.addcmul(product, state.shift, state.direction)
    curvature = (state.direction * product).sum(1, keepdim=True)
    going = (state.energy > state.enough) & (curvature > 0)
    length = torch.where(going, state.energy / curvature, 0)
    solution = torch.addcmul(state.solution, length, state.direction)
    residual = torch.addcmul(state.residual, length, product, value=-1)
    return replace(state, solution=solution, residual=residual, going=going)


def cg_direction(state: Conjugate, improved: Tensor) -> Conjugate:
    improved = state.keep * improved
    energy = (state.residual * improved).sum(1, keepdim=True)
    share = torch.where(state.going, energy / state.energy, 0)
    return replace(state, direction=torch.addcmul(improved, share, state.direction), energy=energy)


def block_operator(blocks: Tensor, sizes: Sequence[int]) -> Operator:
    return by_mode(lambda parts: [a @ b for a, b in zip(blocks, parts, strict=True)], sizes)


def normal_operator(blocks: Tensor, grams: Tensor, factors: Sequence[Tensor]) -> Operator:
    return by_mode(partial(_couple, blocks, grams, factors), [f.shape[2] for f in factors])


def weighted_operator(
    weights: Tensor, indices: Tensor | None, factors: Sequence[Tensor], l2: Tensor
) -> Operator:
    if indices is None:
        indices = torch.ones_like(weights).nonzero().T
    at = [factor[:, :, index] for factor, index in zip(factors, indices, strict=True)]
    slopes = [math.prod(at[:mode] + at[mode + 1 :]) for mode in range(len(at))]

    def times(parts: Sequence[Tensor]) -> list[Tensor]:
        modes = list(zip(parts, indices, slopes, l2, strict=True))
        terms = [(part[:, :, index] * slope).sum(1, True) for part, index, slope, _ in modes]
        moved = weights.flatten() * sum(terms)
        return [(ridge * part).index_add(2, i, moved * slope) for part, i, slope, ridge in modes]

    return by_mode(times, [factor.shape[2] for factor in factors])


def by_mode(function: Callable[[Sequence[Tensor]], list[Tensor]], sizes: Sequence[int]) -> Operator:
    """Turn a function of each mode's `[runs, rank, n]` part into a function of flat points."""
    sizes, total = list(sizes), sum(sizes)
    return lambda v: torch.cat(function(v.view(len(v), -1, total).split(sizes, 2)), 2).flatten(1)


def _couple(
    blocks: Tensor, grams: Tensor, factors: Sequence[Tensor], parts: Sequence[Tensor]
) -> list[Tensor]:
    """Return JᵀJ times `parts`: the diagonal blocks, plus the terms between pairs of modes."""
    crossed = [factor @ part.mT for factor, part in zip(factors, parts, strict=True)]
    products = []
    for m, factor in enumerate(factors):
        terms = [others_gram(grams, m, k) * cross for k, cross in enumerate(crossed) if k != m]
        products.append(torch.baddbmm(blocks[m] @ parts[m], torch.stack(terms).sum(0), factor))
    return products
