"""The block update for CUDA: launching the Triton kernels."""

import math
from typing import Any

import triton
from torch import Tensor

from chitorch.kernels.block import Block, Method, negligible, proximal_ridge
from chitorch.kernels.cuda import nnls_source
from chitorch.kernels.cuda.launch import on_device_of as _current
from chitorch.kernels.momentum import FIELDS, LAG, WINDOW
from chitorch.kernels.reference.nnls import others_gram, solve

_TILE = 1024  # entries; about eight such tiles are live, in the registers of four warps
_LARGEST_SQUARE = 64  # the rank up to which G itself fits in registers as well
_RUNS = 128


def update(block: Block, momentum: Tensor, change: Tensor) -> None:
    """See `Backend.update`. What the kernel cannot solve, torch does, and the kernel finishes."""
    point, (runs, rank, n), fixed = block.point, block.rhs.shape, constants(block)
    start, start_offset = point, block.rows.start
    passes = block.passes if block.method == Method.CYCLIC else 0
    if not (passes or (fixed["ELIMINATE"] and not block.held)):
        start, start_offset = solve(block).contiguous(), 0
    gram = others_gram(block.grams, block.mode).contiguous()
    changes = change.new_empty(runs, triton.cdiv(n, fixed["ROWS"]))
    row_grams = gram if block.row_grams is None else block.row_grams
    tensors = (
        point,
        start,
        block.rhs,
        gram,
        row_grams,
        block.penalty,
        block.spare,
        momentum,
        changes,
    )
    sizes = rank, n, point.shape[2], block.rows.start, start.shape[2], start_offset
    with _current(point):
        nnls_source.update[(changes.numel(),)](
            *tensors, *sizes, len(block.spare), passes, block.held, **fixed, num_warps=4
        )
    change += changes.sum(1)  # not atomic adds, whose order would differ from call to call
    block.grams[:, block.mode] = block.factor @ block.factor.mT


def adapt(momentum: Tensor, change: Tensor) -> None:
    """See `Backend.adapt`."""
    with _current(momentum):
        grid = (triton.cdiv(len(momentum), _RUNS),)
        nnls_source.adapt[grid](momentum, change, len(momentum), **ADAPT_CONSTANTS)


ADAPT_CONSTANTS = {
    "WINDOW": WINDOW,
    "LAG": LAG,
    "FIELDS": FIELDS,
    "RUNS": _RUNS,
}


def constants(block: Block) -> dict[str, Any]:
    """What the kernel is compiled for."""
    padded = triton.next_power_of_2(block.rhs.shape[1])
    shared = block.row_grams is None
    exact = block.method == Method.EXACT
    return {
        "DEAD_EXPONENT": math.log2(negligible(block.point.dtype)),
        "RIDGE_EXPONENT": math.log2(proximal_ridge(block.point.dtype)),
        "MOMENTUM_FIELDS": FIELDS,
        "ELIMINATE": exact and shared and padded <= _LARGEST_SQUARE,
        "NONNEGATIVE": block.nonnegative,
        "KEEP_ZEROS": block.method != Method.EXACT,
        "PER_ROW": not shared,
        "RANK": padded,
        "ROWS": min(128, max(1, _TILE // padded)),
    }
