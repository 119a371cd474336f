"""A step of conjugate gradients and its operators, in Triton. See `GPUKernels`.

A run's vector is shared among up to `PARTS` programs, so that a single run can fill a GPU. Each
leaves its part of an inner product in memory, and each program of the next launch adds them all
up, in the same order. Offsets are 64-bit.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import torch
import triton
import triton.language as tl
from torch import Tensor

from chitorch.kernels.cuda.launch import kernel, launch
from chitorch.kernels.interface.conjugate import Conjugate, Operator
from chitorch.kernels.reference.nnls import others_gram

PARTS, STRIP = tl.constexpr(128), tl.constexpr(512)
SIDE, WIDTH = tl.constexpr(16), tl.constexpr(64)


def cg_step(state: Conjugate, product: Tensor) -> Conjugate:
    product, direction, shift = product.contiguous(), state.direction, state.shift
    solution, residual = torch.empty_like(product), torch.empty_like(product)
    going = torch.empty_like(state.going)
    curvature = _dots(direction, product, shift, shifted=True)
    launch(cg_step_kernel, curvature.numel())(
        *(solution, residual, going, state.solution, state.residual, direction, product),
        *(state.keep, shift, state.energy, state.enough, curvature),
        *(product.shape[1], curvature.shape[1]),
    )
    return replace(state, solution=solution, residual=residual, going=going)


def cg_direction(state: Conjugate, improved: Tensor) -> Conjugate:
    improved = improved.contiguous()
    direction, energy = torch.empty_like(improved), torch.empty_like(state.energy)
    sums = _dots(state.residual, improved, state.shift, shifted=False)
    launch(cg_direction_kernel, sums.numel())(
        *(direction, energy, state.direction, improved, state.keep, state.energy, state.going),
        *(sums, improved.shape[1], sums.shape[1]),
    )
    return replace(state, direction=direction, energy=energy)


def _dots(left: Tensor, right: Tensor, shift: Tensor, shifted: bool) -> Tensor:
    """Return `[runs, parts]` partial sums of left·right, or of left·(right + shift·left)."""
    runs, size = left.shape
    sums = left.new_empty(runs, min(triton.cdiv(size, STRIP.value), PARTS.value))
    launch(dots_kernel, sums.numel())(sums, left, right, shift, int(shifted), size, sums.shape[1])
    return sums


def block_operator(blocks: Tensor, sizes: Sequence[int]) -> Operator:
    blocks, edges = blocks.contiguous(), _edges(sizes, blocks.device)
    return lambda v: _multiply(v.contiguous(), blocks, edges, sizes)


def normal_operator(blocks: Tensor, grams: Tensor, factors: Sequence[Tensor]) -> Operator:
    sizes, modes = [factor.shape[2] for factor in factors], range(len(factors))
    blocks, edges = blocks.contiguous(), _edges(sizes, blocks.device)
    gammas = torch.stack([others_gram(grams, m, k) for m in modes for k in modes])
    # With the factors on the diagonal of one matrix, one product crosses each with its part of v.
    ends = zip(factors, itertools.accumulate(sizes), sizes, strict=True)
    padded = [torch.nn.functional.pad(f, (end - n, sum(sizes) - end)) for f, end, n in ends]
    spread = torch.cat(padded, 1)

    def times(v: Tensor) -> Tensor:
        v = v.contiguous()
        crossed = torch.bmm(spread, v.view(len(v), -1, sum(sizes)).mT)
        return _multiply(v, blocks, edges, sizes, (gammas, crossed, spread))

    return times


def _edges(sizes: Sequence[int], device: torch.device) -> Tensor:
    """Return where the modes begin and end. It is filled on the GPU, since a copy would wait."""
    ends = itertools.accumulate(sizes, initial=0)
    return torch.cat([torch.full((1,), end, device=device) for end in ends])


def _multiply(
    v: Tensor, blocks: Tensor, edges: Tensor, sizes: Sequence[int], coupling: Sequence[Tensor] = ()
) -> Tensor:
    out, (modes, runs, rank, _) = torch.empty_like(v), blocks.shape
    down, across = triton.cdiv(rank, SIDE.value), triton.cdiv(max(sizes), WIDTH.value)
    launch(multiply_kernel, modes * runs * down * across)(
        *(out, v, blocks, edges, *(coupling or [blocks] * 3)),
        *(len(coupling), modes, runs, rank, down, across),
    )
    return out


@triton.jit
def _share(size: tl.tensor, parts: tl.tensor) -> tl.tuple:
    """Return this program's run, and the range in which its strips begin."""
    program = tl.program_id(0).to(tl.int64)
    run = program // parts
    return run, run * size + program % parts * STRIP, (run + 1) * size


@triton.jit
def _total(sums: tl.tensor, run: tl.tensor, parts: tl.tensor) -> tl.tensor:
    part = tl.arange(0, PARTS)
    return tl.sum(tl.load(sums + run * parts + part, mask=part < parts, other=0.0), 0)


@kernel
def dots_kernel(
    sums: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    shifts: tl.tensor,
    shifted: tl.int64,
    size: tl.int64,
    parts: tl.int64,
) -> None:
    run, begin, end = _share(size, parts)
    shift = tl.where(shifted != 0, tl.load(shifts + run), 0.0)
    total = tl.zeros((STRIP,), shift.dtype)
    for first in range(begin, end, parts * STRIP):
        at = first + tl.arange(0, STRIP).to(tl.int64)
        a = tl.load(left + at, mask=at < end, other=0.0)
        total += a * (tl.load(right + at, mask=at < end, other=0.0) + shift * a)
    tl.store(sums + tl.program_id(0), tl.sum(total, 0))


@kernel
def cg_step_kernel(
    new_solution: tl.tensor,
    new_residual: tl.tensor,
    goes: tl.tensor,
    solution: tl.tensor,
    residual: tl.tensor,
    direction: tl.tensor,
    product: tl.tensor,
    keep: tl.tensor,
    shifts: tl.tensor,
    energies: tl.tensor,
    enough: tl.tensor,
    sums: tl.tensor,
    size: tl.int64,
    parts: tl.int64,
) -> None:
    run, begin, end = _share(size, parts)
    shift, energy = tl.load(shifts + run), tl.load(energies + run)
    curvature = _total(sums, run, parts)
    going = (energy > tl.load(enough + run)) & (curvature > 0)
    length = tl.where(going, energy / curvature, 0.0)
    tl.store(goes + run, going, mask=begin == run * size)
    for first in range(begin, end, parts * STRIP):
        at = first + tl.arange(0, STRIP).to(tl.int64)
        inside = at < end
        along = tl.load(direction + at, inside)
        bend = tl.load(keep + at, inside) * (tl.load(product + at, inside) + shift * along)
        tl.store(new_solution + at, tl.load(solution + at, inside) + length * along, inside)
        tl.store(new_residual + at, tl.load(residual + at, inside) - length * bend, inside)


@kernel
def cg_direction_kernel(
    new_direction: tl.tensor,
    new_energies: tl.tensor,
    direction: tl.tensor,
    improved: tl.tensor,
    keep: tl.tensor,
    energies: tl.tensor,
    goes: tl.tensor,
    sums: tl.tensor,
    size: tl.int64,
    parts: tl.int64,
) -> None:
    run, begin, end = _share(size, parts)
    energy = _total(sums, run, parts)
    share = tl.where(tl.load(goes + run), energy / tl.load(energies + run), 0.0)
    tl.store(new_energies + run, energy, mask=begin == run * size)
    for first in range(begin, end, parts * STRIP):
        at = first + tl.arange(0, STRIP).to(tl.int64)
        inside = at < end
        fresh = tl.load(keep + at, inside) * tl.load(improved + at, inside)
        tl.store(new_direction + at, fresh + share * tl.load(direction + at, inside), inside)


@kernel
def multiply_kernel(
    out: tl.tensor,
    vector: tl.tensor,
    blocks: tl.tensor,
    edges: tl.tensor,
    gammas: tl.tensor,
    crossed: tl.tensor,
    spread: tl.tensor,
    coupled: tl.int64,
    modes: tl.int64,
    runs: tl.int64,
    rank: tl.int64,
    down: tl.int64,
    across: tl.int64,
) -> None:
    """Compute a tile of mode m of blocks[m] @ v + (Σ Γ[m, k] ∘ crossed[k]) @ factor.

    The sum is over the other modes k. `gammas` are `[modes, modes, runs, rank, rank]`, `crossed`
    is `[runs, modes, rank, rank]`, and the factors are in `spread`, `[runs, modes, rank, Σn]`.
    """
    program = tl.program_id(0).to(tl.int64)
    block = program // (down * across)
    mode, run = block // runs, block % runs
    begin, end = tl.load(edges + mode) + program % across * WIDTH, tl.load(edges + mode + 1)
    if begin < end:
        total, square = tl.load(edges + modes), rank * rank
        s = program // across % down * SIDE + tl.arange(0, SIDE)[:, None]
        j = begin + tl.arange(0, WIDTH)[None, :]
        tile = tl.zeros((SIDE, WIDTH), out.dtype.element_ty)
        for first in range(0, rank, SIDE):
            t = first + tl.arange(0, SIDE)
            small, in_small = s * rank + t[None, :], (s < rank) & (t[None, :] < rank)
            wide, in_wide = t[:, None] * total + j, (t[:, None] < rank) & (j < end)
            left = tl.load(blocks + block * square + small, in_small, 0.0)
            right = tl.load(vector + run * rank * total + wide, in_wide, 0.0)
            tile += tl.dot(left, right, input_precision="ieee", out_dtype=tile.dtype)
            if coupled != 0:
                mixed = tl.zeros((SIDE, SIDE), tile.dtype)
                for k in range(modes):
                    other = in_small & (mode != k)
                    gamma = gammas + ((mode * modes + k) * runs + run) * square
                    cross = crossed + (run * modes + k) * square
                    mixed += tl.load(gamma + small, other, 0.0) * tl.load(cross + small, other, 0.0)
                factor = tl.load(spread + (run * modes + mode) * rank * total + wide, in_wide, 0.0)
                tile += tl.dot(mixed, factor, input_precision="ieee", out_dtype=tile.dtype)
        tl.store(out + (run * rank + s) * total + j, tile, (s < rank) & (j < end))
