"""The least-squares update of one factor, with or without nonnegativity, in plain torch."""

import torch
from torch import Tensor

from chitorch.kernels.interface.block import (
    GREEDY_FRACTION,
    GREEDY_STEPS,
    Block,
    Method,
    negligible,
    proximal_ridge,
)
from chitorch.kernels.interface.momentum import next_momentum


def update(block: Block, momentum: Tensor, change: Tensor) -> None:
    """See `Backend.update`."""
    gram, old = block_gram(block), block.factor
    solved = solve(block)
    further = solved + momentum[:, 0, None, None].to(old.dtype) * (solved - old)
    if block.nonnegative:
        further = further.clamp(min=0)
    elif block.method != Method.EXACT:
        further = torch.where(solved == 0, solved, further)  # keep the zeros that l1 has made
    further[:, : block.held] = old[:, : block.held]

    def change_to(new: Tensor) -> Tensor:
        smooth = (new - old) * (times(gram, new + old) - 2 * block.rhs)
        return (smooth + block.penalty[:, 0, :, None] * (new.abs() - old.abs())).sum(1, True)

    far, plain = change_to(further), change_to(solved)
    restart = far > 0
    change += torch.where(restart, plain, far).sum((1, 2), dtype=torch.float64)
    dead = others_gram(block.grams, block.mode).diagonal(0, 1, 2) <= negligible(old.dtype)
    dead[:, : block.held] = False
    new = torch.where(restart, solved, further)
    old.copy_(torch.where(dead[:, :, None], block.spare[:, :, block.rows], new))
    block.grams[:, block.mode] = old @ old.mT


def adapt(momentum: Tensor, change: Tensor) -> None:
    """See `Backend.adapt`."""
    momentum.copy_(torch.stack(next_momentum(change, *momentum.unbind(1)), 1))


def solve(block: Block) -> Tensor:
    """Return the block's solution by its method, `[runs, rank, n]`, without extrapolation."""
    gram, old, held = block_gram(block), block.factor, block.held
    if held:  # the smaller problem of the other components
        rhs = block.rhs[:, held:] - times(gram[:, held:, :held], old[:, :held])
        rest = _solve(block, gram[:, held:, held:], rhs, old[:, held:])
        return torch.cat([old[:, :held], rest], 1)
    return _solve(block, gram, block.rhs, old)


def _solve(block: Block, gram: Tensor, rhs: Tensor, old: Tensor) -> Tensor:
    diagonal = gram.diagonal(0, 1, 2).mT
    inverse = torch.where(diagonal > negligible(gram.dtype), 1 / diagonal, 0)
    start = old * (inverse > 0)
    if block.method == Method.EXACT:
        return start + _exact_step(gram, diagonal, rhs - times(gram, start)) * (inverse > 0)
    if block.method == Method.ACTIVE:
        l1, slope = block.penalty[:, 0, block.held :, None] / 2, times(gram, old) - rhs
        return active_set(old, gram, slope, l1, block.nonnegative, block.passes - 1)
    method = _cyclic if block.method == Method.CYCLIC else _greedy
    return method(block, gram, rhs, inverse, start)


def others_gram(grams: Tensor, *modes: int) -> Tensor:
    """Return the elementwise product of `[runs, modes, rank, rank]` over all but these modes."""
    others = [grams[:, mode] for mode in range(grams.shape[1]) if mode not in modes]
    product = others[0] if others else torch.ones_like(grams[:, 0])
    for gram in others[1:]:
        product = product * gram
    return product


def block_gram(block: Block) -> Tensor:
    """Return G with l2 on its diagonal, `[runs, rank, rank, 1 or n]`."""
    gram = block.row_grams
    if gram is None:
        gram = others_gram(block.grams, block.mode)[..., None]
    return gram + torch.diag_embed(block.penalty[:, 1])[..., None]


def times(gram: Tensor, factor: Tensor) -> Tensor:
    """Return each row of the factor times its G. The factor may have a further leading axis."""
    if gram.shape[-1] == 1:
        return gram[..., 0] @ factor
    return (gram * factor.unsqueeze(-3)).sum(-2)


def shrink(value: Tensor, l1: Tensor, nonnegative: bool) -> Tensor:
    """Return the soft threshold of `value` at l1 / 2, one-sided if `nonnegative`."""
    above = (value - l1 / 2).clamp(min=0)
    return above if nonnegative else above + (value + l1 / 2).clamp(max=0)


def _cyclic(block: Block, gram: Tensor, rhs: Tensor, inverse: Tensor, new: Tensor) -> Tensor:
    """Make passes of coordinate descent over the components (HALS; Cichocki and Phan 2009)."""
    l1 = block.penalty[:, 0, block.held :, None]
    for _ in range(block.passes):
        for s in range(new.shape[1]):
            new[:, s] = 0
            value = rhs[:, s] - times(gram[:, s : s + 1], new)[:, 0]
            new[:, s] = shrink(value, l1[:, s], block.nonnegative) * inverse[:, s]
    return new


def active_set(
    old: Tensor, hessian: Tensor, slope: Tensor, l1: Tensor, nonnegative: bool, rounds: int
) -> Tensor:
    """Return an approximate minimum of each row's quadratic around `old`, with the l1 penalty.

    Coordinate descent finds which components are zero. An exact step in the others, as far as
    the first that it brings to zero, then does what would take it dozens of passes.
    """
    new, slope = old.clone(), slope.clone()
    diagonal = hessian.diagonal(0, 1, 2).mT
    inverse = torch.where(diagonal > negligible(old.dtype), 1 / diagonal, 0)
    bounded, identity = (l1 > 0) | nonnegative, torch.diag_embed(torch.ones_like(l1[0, :, 0]))
    for done in range(rounds + 1):
        for s in range(new.shape[1]):
            pull = diagonal[:, s] * new[:, s] - slope[:, s]
            value = shrink(pull, 2 * l1[:, s], nonnegative) * inverse[:, s]
            slope += hessian[:, s] * (value - new[:, s])[:, None]
            new[:, s] = value
        if done < rounds:
            free = ((inverse > 0) & ~(bounded & (new == 0))).to(old.dtype)
            shift = proximal_ridge(old.dtype) * diagonal * free + (1 - free)
            matrix = (
                hessian * free[:, None] * free[:, :, None] + identity[..., None] * shift[:, None]
            )
            lower, failed = torch.linalg.cholesky_ex(matrix.permute(0, 3, 1, 2))
            rhs = -(free * (slope + l1 * new.sign())).mT[..., None]
            step = cholesky_solve(lower, rhs)[..., 0].masked_fill(failed[..., None] > 0, 0).mT
            room = torch.where(bounded & (new * step < 0), -new / step, 2)
            length = room.amin(1, True).clamp(max=1)
            step = torch.where(room > length, length * step, -new)
            slope += (hessian * step[:, None]).sum(2)
            new += step
    return new


def _greedy(block: Block, gram: Tensor, rhs: Tensor, inverse: Tensor, new: Tensor) -> Tensor:
    """Step in each row's coordinate of largest gain, repeatedly (Hsieh and Dhillon 2011)."""
    l1, diagonal = block.penalty[:, 0, block.held :, None], gram.diagonal(0, 1, 2).mT
    residual = rhs - times(gram, new)
    threshold = None
    for _ in range(GREEDY_STEPS * new.shape[1]):
        goal = shrink(residual + diagonal * new, l1, block.nonnegative) * inverse
        step = goal - new
        gain = step * (2 * residual - diagonal * step) - l1 * (goal.abs() - new.abs())
        best, component = gain.max(1, keepdim=True)
        if threshold is None:
            threshold = GREEDY_FRACTION * best.amax(2, keepdim=True).clamp(min=0)
        chosen = torch.zeros_like(new, dtype=torch.bool).scatter(1, component, best > threshold)
        new = torch.where(chosen, goal, new)
        residual = residual - times(gram, step * chosen)
    return new


def _exact_step(gram: Tensor, diagonal: Tensor, residual: Tensor) -> Tensor:
    """Return G⁻¹ `residual` by Cholesky with a tiny ridge, or zero where that fails."""
    ridge = torch.where(diagonal > negligible(gram.dtype), proximal_ridge(gram.dtype) * diagonal, 1)
    matrix = gram.permute(0, 3, 1, 2) + torch.diag_embed(ridge.mT)
    lower, failed = torch.linalg.cholesky_ex(matrix)
    shared = gram.shape[-1] == 1
    columns = residual[:, None] if shared else residual.mT[..., None]
    step = torch.where(failed[..., None, None] > 0, 0, cholesky_solve(lower, columns))
    return step[:, 0] if shared else step[..., 0].mT


def cholesky_solve(lower: Tensor, columns: Tensor) -> Tensor:
    """Return (L Lᵀ)⁻¹ columns. Unlike `torch.cholesky_solve` it does not wait for the host."""
    half = torch.linalg.solve_triangular(lower, columns, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)
