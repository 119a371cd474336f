"""The normal equations of a CP model: for one factor at a time, and for all at once."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from chitorch.data import Data, Dense, Sparse, Step
from chitorch.kernels import gpu_kernels
from chitorch.kernels.interface.conjugate import Operator
from chitorch.kernels.reference.conjugate import by_mode
from chitorch.kernels.reference.nnls import cholesky_solve, others_gram
from chitorch.problems.base import Linearization
from chitorch.problems.penalty import Penalty


def plan_row_grams(weights: Data, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
    """Plan, like `Data.plan`, each row's Gram matrix under weights: `[runs, rank, rank, n]`.

    All of them together are one MTTKRP of the weights with the products of pairs of columns.
    """
    runs, rank, _ = factors[0].shape
    first, second, place = _pair_indices(rank, factors[0].device)
    both = torch.cat([first, second])
    gathered = [factor.index_select(1, both) for factor in factors]
    halves = [columns.chunk(2, 1) for columns in gathered]
    pairs = [a * b for a, b in halves]

    def step(changed: Sequence[int], mttkrp: Step, flat: Tensor, grams: Tensor) -> Tensor:
        for mode in changed:
            torch.index_select(factors[mode], 1, both, out=gathered[mode])
            torch.mul(*halves[mode], out=pairs[mode])
        torch.index_select(mttkrp(), 1, place, out=flat)
        return grams

    steps: list[Step] = []
    for i, mttkrp in enumerate(weights.plan(pairs, modes)):
        grams = pairs[0].new_empty(runs, rank, rank, weights.shape[modes[i]])
        changed = [modes[i - 1]] if i else [m for m in range(len(pairs)) if m != modes[0]]
        steps.append(partial(step, changed, mttkrp, grams.flatten(1, 2), grams))
    return steps


def _pair_indices(rank: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return the members of each unordered pair, and each ordered pair's place among them."""
    first, second = torch.tril_indices(rank, rank, device=device)
    index = torch.arange(rank, device=device)
    high, low = torch.maximum(index[:, None], index), torch.minimum(index[:, None], index)
    return first, second, (high * (high + 1) // 2 + low).flatten()


def linearize(
    data: Data, factors: Sequence[Tensor], penalty: Penalty | None, direct: bool
) -> Linearization:
    """Return the Gauss–Newton model of a CP fit, without building J (Tomasi and Bro 2006).

    Any l1 penalty must be on nonnegative factors, where it is linear.
    """
    modes = range(len(factors))
    l1 = [penalty.l1.get(mode, 0.0) if penalty else 0.0 for mode in modes]
    l2 = [penalty.l2.get(mode, 0.0) if penalty else 0.0 for mode in modes]
    rank, sizes = factors[0].shape[1], [factor.shape[2] for factor in factors]
    grams = torch.stack([factor @ factor.mT for factor in factors], 1)
    identity = torch.eye(rank, dtype=grams.dtype, device=grams.device)
    blocks = [others_gram(grams, mode) for mode in modes]

    if data.weights is None:
        fitted = [block @ factor for block, factor in zip(blocks, factors, strict=True)]
    else:
        fitted = _weighted_mttkrps(data.weights, factors, factors)
    slopes = [
        fitted[mode] - step() + l2[mode] * factors[mode] + l1[mode] / 2
        for mode, step in enumerate(data.plan(factors, modes))
    ]
    gradient = torch.cat(slopes, 2).flatten(1)
    ridged = [block + ridge * identity for block, ridge in zip(blocks, l2, strict=True)]
    metric = torch.stack(ridged, 1).diagonal(0, 2, 3).mean((1, 2))[:, None]
    if direct:
        weights = data.weights.array.to(grams) if isinstance(data.weights, Dense) else None
        return Linearization.of_matrix(gradient, metric, _matrix(factors, grams, l2, weights))

    diagonal = torch.stack(ridged)
    if data.weights is None:
        times = gpu_kernels(grams.device).normal_operator(diagonal, grams, factors)
    else:
        times = _weighted_operator(data.weights, factors, l2)

    return Linearization(
        gradient, metric, times, preconditioner=partial(block_inverse, diagonal, sizes)
    )


def block_inverse(blocks: Tensor, sizes: Sequence[int], shift: Tensor) -> Operator:
    """Return the block-Jacobi preconditioner of `[modes, runs, rank, rank]` blocks plus `shift`."""
    identity = torch.eye(blocks.shape[3], dtype=blocks.dtype, device=blocks.device)
    lower, failed = torch.linalg.cholesky_ex(blocks + shift[:, :, None] * identity)
    inverses = torch.where(failed[..., None, None] > 0, identity, cholesky_solve(lower, identity))
    return gpu_kernels(blocks.device).block_operator(inverses, sizes)


def _matrix(
    factors: Sequence[Tensor], grams: Tensor, l2: Sequence[float], weights: Tensor | None
) -> Tensor:
    """Return JᵀJ in closed form. The unknowns are ordered by component, then mode, then row."""
    runs, rank, _ = factors[0].shape
    sizes = [factor.shape[2] for factor in factors]
    matrix = grams.new_zeros(runs, rank, sum(sizes), rank, sum(sizes))
    parts = [band.split(sizes, 4) for band in matrix.split(sizes, 2)]

    def others(*modes: int) -> Tensor:
        """Return Γ, the sum over all other modes: `[runs, rank, rank]`, then 1 or n for each."""
        if weights is None:
            return others_gram(grams, *modes).view(runs, rank, rank, *[1] * len(modes))
        # The indices 0, 1 and 2 are the run and the two components.
        operands: list[Any] = [weights, [3 + mode for mode in range(len(factors))]]
        operands += [grams.new_ones(1, 1, 1), [0, 1, 2]]
        for mode, factor in enumerate(factors):
            if mode not in modes:
                operands += [factor[:, :, None] * factor[:, None], [0, 1, 2, 3 + mode]]
        return torch.einsum(*operands, [0, 1, 2, *(3 + mode for mode in modes)])

    for mode, ridge in enumerate(l2):
        block = parts[mode][mode].diagonal(0, 2, 4)
        block.copy_(others(mode)).diagonal(0, 1, 2).add_(ridge)
    for m, k in itertools.permutations(range(len(factors)), 2):
        # At (s, i), (t, j): Γ[s, t, i, j] · A_m[t, i] · A_k[s, j].
        left = others(m, k).transpose(2, 3) * factors[m].mT[:, None, :, :, None]
        torch.mul(left, factors[k][:, :, None, None], out=parts[m][k])
    return matrix.view(runs, rank * sum(sizes), -1)


def _weighted_operator(weights: Data, factors: Sequence[Tensor], l2: Sequence[float]) -> Operator:
    """Return the product with Jᵀ·weights·J + l2: by a GPU kernel if possible, or by MTTKRPs."""
    like, kernels = factors[0], gpu_kernels(factors[0].device)
    if kernels.NAME != "torch":
        ridges = torch.cat([like.new_full((1,), ridge) for ridge in l2])
        if isinstance(weights, Sparse):
            return kernels.weighted_operator(weights.values, weights.indices, factors, ridges)
        if isinstance(weights, Dense) and weights.is_resident:
            array = weights.stored().view(weights.shape)
            return kernels.weighted_operator(array, None, factors, ridges)
    return by_mode(partial(_couple_weighted, weights, factors, l2), [f.shape[2] for f in factors])


def _couple_weighted(
    weights: Data, factors: Sequence[Tensor], l2: Sequence[float], parts: Sequence[Tensor]
) -> list[Tensor]:
    """Return (Jᵀ·weights·J + l2)·v by mode. J·v is a sum of CP models, each with a part of v."""
    models = ([*factors[:k], part, *factors[k + 1 :]] for k, part in enumerate(parts))
    terms = [_weighted_mttkrps(weights, factors, model) for model in models]
    sums = [torch.stack(same_mode).sum(0) for same_mode in zip(*terms, strict=True)]
    return [out.add(part, alpha=ridge) for out, part, ridge in zip(sums, parts, l2, strict=True)]


def _weighted_mttkrps(
    weights: Data, factors: Sequence[Tensor], model: Sequence[Tensor]
) -> list[Tensor]:
    """Return every mode's MTTKRP of weights·model with `factors`."""
    pairs = [
        (a[:, :, None] * b[:, None]).flatten(1, 2) for a, b in zip(factors, model, strict=True)
    ]
    return [
        (step().unflatten(1, (-1, own.shape[1])) * own[:, None]).sum(2)
        for step, own in zip(weights.plan(pairs, range(len(pairs))), model, strict=True)
    ]
