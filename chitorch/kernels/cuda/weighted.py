"""The product Jᵀ·weights·J·v in Triton, one launch a mode. See `GPUKernels.weighted_operator`.

A program has one row of one run, and walks along its entries. There the other modes' product and
its derivative along v grow together, by the product rule, and give J·v. Offsets are 64-bit.
"""

import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from chitorch.kernels.cuda.launch import kernel, launch
from chitorch.kernels.cuda.sparse import known_pattern
from chitorch.kernels.interface.conjugate import Operator
from chitorch.kernels.interface.entries import dense_pattern

_SIDE, _ENTRIES = tl.constexpr(16), tl.constexpr(64)


def weighted_operator(
    weights: Tensor, indices: Tensor | None, factors: Sequence[Tensor], l2: Tensor
) -> Operator:
    point, shape = torch.cat(list(factors), 2), tuple(factor.shape[2] for factor in factors)
    (runs, rank, size), weights = point.shape, weights.contiguous()
    walks = [_walk(mode, shape, indices, point.device) for mode in range(len(shape))]
    tiles = triton.cdiv(rank, _SIDE.value)

    def times(v: Tensor) -> Tensor:
        v = v.contiguous()
        out = torch.empty_like(v)
        for mode, (n, walk) in enumerate(zip(shape, walks, strict=True)):
            launch(walk_rows, runs * n * tiles)(
                *(out, v, point, weights, l2[mode:], *walk, *walk[1].shape),
                *(rank, n, size, sum(shape[:mode]), tiles),
            )
        return out

    return times


def _walk(
    mode: int, shape: tuple[int, ...], indices: Tensor | None, device: torch.device
) -> tuple[Tensor, Tensor, Tensor, int]:
    """Return `starts` and `places` (see `Entries`), the weights' order and a dense row's stride."""
    if indices is not None:
        pattern, order = known_pattern(mode, shape, indices)
        return pattern.starts, pattern.places, order.long(), 0
    starts, places = dense_pattern(mode, shape, device)
    entry, stride = torch.arange(places.shape[1], device=device), math.prod(shape[mode + 1 :])
    return starts, places, entry + entry // stride * (stride * (shape[mode] - 1)), stride


@triton.jit
def _product(source: tl.tuple, tile: tl.tensor, entry: tl.tensor, inside: tl.tensor) -> tl.tuple:
    """Return the other modes' `[_SIDE, _ENTRIES]` product for a tile of components, and its J·v."""
    point, v, places, modes, listed, rank, size, column = source
    component = tile * _SIDE + tl.arange(0, _SIDE)
    lines, real = component[:, None] * size, component[:, None] < rank
    both = real & inside[None, :]
    product = both.to(point.dtype.element_ty)
    derivative = tl.zeros_like(product)
    for mode in range(modes):
        at = lines + tl.load(places + mode * listed + entry, mask=inside, other=0)[None, :]
        factor = tl.load(point + at, mask=both, other=0.0)
        derivative = derivative * factor + product * tl.load(v + at, mask=both, other=0.0)
        product *= factor
    derivative *= tl.load(point + lines + column, mask=real, other=0.0)
    derivative += product * tl.load(v + lines + column, mask=real, other=0.0)
    return product, tl.sum(derivative, 0)


@kernel
def walk_rows(
    out: tl.tensor,
    v: tl.tensor,
    point: tl.tensor,
    weights: tl.tensor,
    l2: tl.tensor,
    starts: tl.tensor,
    places: tl.tensor,
    order: tl.tensor,
    stride: tl.int64,
    modes: tl.int64,
    listed: tl.int64,
    rank: tl.int64,
    n: tl.int64,
    size: tl.int64,
    offset: tl.int64,
    tiles: tl.int64,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    own, row, base = program % tiles, program // tiles % n, program // tiles // n * rank * size
    source = point + base, v + base, places, modes, listed, rank, size, offset + row
    start = tl.load(starts + row)
    length, start = tl.load(starts + row + 1) - start, tl.where(stride > 0, 0, start)

    sums = tl.zeros((_SIDE, _ENTRIES), out.dtype.element_ty)
    for first in range(start, start + length, _ENTRIES):
        entry = first + tl.arange(0, _ENTRIES).to(tl.int64)
        inside = entry < start + length
        product, moved = _product(source, own, entry, inside)
        for other in range(1, tiles):
            moved += _product(source, (own + other) % tiles, entry, inside)[1]
        at = row * stride + tl.load(order + entry, mask=inside, other=0)
        sums += product * (moved * tl.load(weights + at, mask=inside, other=0.0))[None, :]

    component = own * _SIDE + tl.arange(0, _SIDE)
    at, real = base + component * size + offset + row, component < rank
    ridge = tl.load(l2) * tl.load(v + at, mask=real, other=0.0)
    tl.store(out + at, tl.sum(sums, 1) + ridge, mask=real)
