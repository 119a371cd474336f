"""Many ANLS iterations in one compiled call, for a small dense tensor on the CPU.

At a few thousand entries, the torch calls of an iteration cost ten times its arithmetic. This is
the same dimension tree and the same block update as on the usual path, with no Python in between.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from chitorch.kernels.cpu import nnls
from chitorch.kernels.cpu.compiler import Array, call_at, jit
from chitorch.kernels.cpu.launch import ALONE, Team, entry
from chitorch.kernels.cpu.simd import TILE_BYTES, as_vectors
from chitorch.kernels.interface.block import Block, Segment

_WIDTH = TILE_BYTES // 8
_WORTH_A_CALL = 1.2e5  # multiply-adds, in which BLAS makes up for the calls of one MTTKRP


def segment_pays(shape: Sequence[int], split: int, runs: int, rank: int, weighted: bool) -> bool:
    """See `Backend.segment_pays`."""
    entries = math.prod(_padded(math.prod(group)) for group in (shape[:split], shape[split:]))
    work = entries * runs * rank * (1 + rank * weighted)
    return work <= _WORTH_A_CALL * len(shape) * (1 + weighted)


def segment(
    blocks: Sequence[Block],
    momentum: Tensor,
    shape: Sequence[int],
    split: int,
    matrix: Tensor,
    weights: Tensor | None,
) -> Segment:
    """See `Backend.segment`."""
    block = blocks[0]
    tensors = block.point, block.spare, block.penalty, block.grams, momentum
    point, spare, penalty, grams, _ = state = tuple(tensor.numpy() for tensor in tensors)
    row_grams = None if weights is None else grams
    example = point, point, point, spare, penalty, grams, row_grams, state[-1], np.empty(0)
    iterate = partial(
        _iterate,
        nnls.update_kernel.address(*example, nnls.settings(block)),
        ALONE,
        state,
        np.array([nnls.settings(block) for block in blocks]),
        (np.cumsum([0, *shape]), split),
        _both_ways(matrix),
        None if weights is None else _both_ways(weights),
    )
    iterate(np.empty((0, len(point))))  # so that a failure to compile comes now
    return lambda changes: iterate(changes.numpy())


def _both_ways(matrix: Tensor) -> tuple[Array, ...]:
    """Return the matrix's transpose and the matrix, with rows padded to whole vectors."""
    arrays = matrix.numpy().T, matrix.numpy()
    padded = tuple(np.zeros((len(array), _padded(array.shape[1]))) for array in arrays)
    for array, wider in zip(arrays, padded, strict=True):
        wider[:, : array.shape[1]] = array
    return padded


def _padded(length: int) -> int:
    return -(-length // _WIDTH) * _WIDTH


@entry
def _iterate(
    update: int,
    team: Team,
    state: tuple[Any, ...],
    settings: Array,
    tree: tuple[Any, ...],
    matrices: tuple[Any, ...],
    weights: tuple[Array, ...] | None,
    changes: Array,
) -> None:
    """Do an iteration for each row of `changes`. `update` is the address of `update_kernel`."""
    point, spare, penalty, grams, momentum = state
    (runs, rank, total), (edges, split) = point.shape, tree
    side = max(matrices[0].shape[1], matrices[1].shape[1])
    pairs = np.empty((runs, 0 if weights is None else rank * rank, total))
    shared = np.empty((runs, rank, side)), np.empty((runs, pairs.shape[1], side))
    scratch = np.empty((max(2, rank, pairs.shape[1]), side))
    for iteration in range(len(changes)):
        change, group = changes[iteration], -1
        for place in range(len(settings)):
            mode = int(settings[place, 0])
            n = edges[mode + 1] - edges[mode]
            fresh, group = group != int(mode >= split), int(mode >= split)
            rhs = np.empty((runs, rank, n))
            _mttkrp(matrices[group], point, tree, mode, fresh, shared[0], scratch, rhs)
            head = team, point, point, rhs, spare, penalty, grams
            tail = momentum, change, settings[place]
            if weights is None:
                call_at(update, (*head, None, *tail))
            else:
                own = np.empty((runs, rank * rank, n))
                _pair(point, pairs)
                _mttkrp(weights[group], pairs, tree, mode, fresh, shared[1], scratch, own)
                call_at(update, (*head, own.reshape(runs, rank, rank, n), *tail))
        if len(settings) > 1:
            nnls.adapt_kernel(momentum, change)


@jit
def _pair(point: Array, pairs: Array) -> None:
    """Multiply all pairs of components. Their MTTKRP with the weights is each row's G."""
    runs, rank, total = point.shape
    for run in range(runs):
        for s in range(rank):
            for t in range(rank):
                for i in range(total):
                    pairs[run, s * rank + t, i] = point[run, s, i] * point[run, t, i]


@jit
def _mttkrp(
    matrix: Array,
    point: Array,
    tree: tuple[Any, ...],
    mode: int,
    fresh: bool,
    shared: Array,
    scratch: Array,
    out: Array,
) -> None:
    """Fill `out` with the MTTKRP of one mode.

    `shared` is the product with the other group of modes. It is made anew if `fresh`.
    """
    (edges, split), (runs, width, n) = tree, out.shape
    groups = (0, split), (split, len(edges) - 1)
    own, other = groups[int(mode >= split)], groups[int(mode < split)]
    for run in range(runs):
        if fresh:
            for s in range(width):
                _kronecker(point[run, s], edges, other[0], other[1], scratch[s])
            _multiply(scratch, matrix, shared[run])
        for s in range(width):
            before = _kronecker(point[run, s], edges, own[0], mode, scratch[0])
            after = _kronecker(point[run, s], edges, mode + 1, own[1], scratch[1])
            for i in range(n):
                out[run, s, i] = 0
            for p in range(before):
                for q in range(after):
                    weight = scratch[0, p] * scratch[1, q]
                    for i in range(n):
                        at = np.uint64((p * n + i) * after + q)
                        out[run, s, i] += weight * shared[run, s, at]


@jit
def _multiply(left: Array, right: Array, out: Array) -> None:
    for first in range(0, right.shape[1], _WIDTH):
        rows, sums = as_vectors(right[:, first:]), as_vectors(out[:, first:])
        for s in range(len(out)):
            value = left[s, 0] * rows[0]
            for k in range(1, len(right)):
                value += left[s, k] * rows[k]
            sums[s] = value


@jit
def _kronecker(component: Array, edges: Array, first: int, last: int, out: Array) -> int:
    """Fill `out` with the Kronecker product of a component in some modes, and return its length."""
    out[0], size = 1, 1
    for mode in range(first, last):
        part = component[edges[mode] : edges[mode + 1]]
        for i in range(size - 1, -1, -1):
            value = out[i]
            for j in range(len(part)):
                out[np.uint64(i * len(part) + j)] = value * part[j]
        size *= len(part)
    return size
