"""The block update for CUDA: launching the Triton kernels."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from chitorch.kernels import pace as pacing
from chitorch.kernels import reference, triton_source
from chitorch.kernels.block import Block, Method, negligible, proximal_ridge

NAME = "triton"

_TILE = 1024  # entries; about eight such tiles are live, in the registers of four warps
_LARGEST_SQUARE = 64  # the rank up to which G itself fits in registers as well
_RUNS = 128


def update(block: Block, pace: Tensor, change: Tensor) -> None:
    """See `Backend.update`. What the kernel cannot solve, torch does, and the kernel finishes."""
    point, (runs, rank, n), fixed = block.point, block.rhs.shape, constants(block)
    start, start_offset = point, block.rows.start
    sweeps = block.sweeps if block.method == Method.CYCLIC else 0
    if not (sweeps or fixed["ELIMINATE"]):
        start, start_offset = reference.solve(block).contiguous(), 0
    gram = reference.others_gram(block.grams, block.mode).contiguous()
    changes = change.new_empty(runs, triton.cdiv(n, fixed["ROWS"]))
    row_grams = gram if block.row_grams is None else block.row_grams
    tensors = point, start, block.rhs, gram, row_grams, block.penalty, block.spare, pace, changes
    sizes = rank, n, point.shape[2], block.rows.start, start.shape[2], start_offset
    with _current(point):
        triton_source.update[(changes.numel(),)](
            *tensors, *sizes, len(block.spare), sweeps, **fixed, num_warps=4
        )
    change += changes.sum(1)  # not atomic adds, whose order would differ from call to call
    block.grams[:, block.mode] = block.factor @ block.factor.mT


def adapt(pace: Tensor, change: Tensor) -> None:
    """See `Backend.adapt`."""
    with _current(pace):
        grid = (triton.cdiv(len(pace), _RUNS),)
        triton_source.adapt[grid](pace, change, len(pace), **ADAPT_CONSTANTS)


ADAPT_CONSTANTS = {
    "WINDOW": pacing.WINDOW,
    "LAG": pacing.LAG,
    "FIELDS": pacing.FIELDS,
    "RUNS": _RUNS,
}


def constants(block: Block) -> dict[str, Any]:
    """What the kernel is compiled for."""
    padded = triton.next_power_of_2(block.rhs.shape[1])
    shared = block.row_grams is None
    return {
        "DEAD_EXPONENT": math.log2(negligible(block.point.dtype)),
        "RIDGE_EXPONENT": math.log2(proximal_ridge(block.point.dtype)),
        "PACE_FIELDS": pacing.FIELDS,
        "ELIMINATE": block.method == Method.EXACT and shared and padded <= _LARGEST_SQUARE,
        "NONNEGATIVE": block.nonnegative,
        "KEEP_ZEROS": block.method != Method.EXACT,
        "PER_ROW": not shared,
        "RANK": padded,
        "ROWS": min(128, max(1, _TILE // padded)),
    }


def _current(tensor: Tensor) -> AbstractContextManager[Any]:
    """Triton launches on the current device, not on that of its arguments."""
    return torch.cuda.device(tensor.device) if tensor.is_cuda else nullcontext()
