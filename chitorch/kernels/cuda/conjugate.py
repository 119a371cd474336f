"""A step of conjugate gradients for CUDA: launching the Triton kernels. See `GPUKernels`."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import torch
import triton
from torch import Tensor

from chitorch.kernels.cuda import conjugate_source as source
from chitorch.kernels.cuda.launch import on_device_of
from chitorch.kernels.interface.conjugate import Conjugate, Operator
from chitorch.kernels.reference.nnls import others_gram


def cg_step(state: Conjugate, product: Tensor) -> Conjugate:
    product, direction, shift = product.contiguous(), state.direction, state.shift
    solution, residual = torch.empty_like(product), torch.empty_like(product)
    going = torch.empty_like(state.going)
    with on_device_of(product):
        curvature = _dots(direction, product, shift, shifted=True)
        source.cg_step[(curvature.numel(),)](
            *(solution, residual, going, state.solution, state.residual, direction, product),
            *(state.keep, shift, state.energy, state.enough, curvature),
            *(product.shape[1], curvature.shape[1]),
        )
    return replace(state, solution=solution, residual=residual, going=going)


def cg_direction(state: Conjugate, improved: Tensor) -> Conjugate:
    improved = improved.contiguous()
    direction, energy = torch.empty_like(improved), torch.empty_like(state.energy)
    with on_device_of(improved):
        sums = _dots(state.residual, improved, state.shift, shifted=False)
        source.cg_direction[(sums.numel(),)](
            *(direction, energy, state.direction, improved, state.keep, state.energy, state.going),
            *(sums, improved.shape[1], sums.shape[1]),
        )
    return replace(state, direction=direction, energy=energy)


def _dots(left: Tensor, right: Tensor, shift: Tensor, shifted: bool) -> Tensor:
    """`[runs, parts]`, the partial sums of left·right, or of left·(right + shift·left)."""
    runs, size = left.shape
    sums = left.new_empty(runs, min(triton.cdiv(size, source.STRIP.value), source.PARTS.value))
    source.dots[(sums.numel(),)](sums, left, right, shift, int(shifted), size, sums.shape[1])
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
    """Where the modes begin and end. A copy from the host would wait for the GPU."""
    ends = itertools.accumulate(sizes, initial=0)
    return torch.cat([torch.full((1,), end, device=device) for end in ends])


def _multiply(
    v: Tensor, blocks: Tensor, edges: Tensor, sizes: Sequence[int], coupling: Sequence[Tensor] = ()
) -> Tensor:
    out, (modes, runs, rank, _) = torch.empty_like(v), blocks.shape
    down, across = triton.cdiv(rank, source.SIDE.value), triton.cdiv(max(sizes), source.WIDTH.value)
    with on_device_of(v):
        source.multiply[(modes * runs * down * across,)](
            *(out, v, blocks, edges, *(coupling or [blocks] * 3)),
            *(len(coupling), modes, runs, rank, down, across),
        )
    return out
