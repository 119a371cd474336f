"""The MTTKRP of a sparse tensor on the CPU: for each nonzero, a product of rows added to a row.

A task takes a strip of components, transposed so that a row of it is one cache line. The nonzeros
are sorted into blocks of the longest mode, of which only one block is transposed at a time. So that
mode's factor streams through the first-level cache once, however few nonzeros its rows have.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from chitorch.kernels.cpu import simd
from chitorch.kernels.cpu.language import Array, Value, ceil_div, loop, minimum, when
from chitorch.kernels.cpu.launch import Team, kernel

_BLOCK = 256  # rows of the longest mode
_patterns = WeakIdKeyDictionary()  # by indices: the sorted ones, their order, the blocks' starts
_values = WeakIdKeyDictionary()  # by values: the order, and the values in it


def sparse_mttkrp(
    indices: Tensor, values: Tensor, factors: Sequence[Tensor], mode: int, out: Tensor
) -> None:
    """See `Backend.sparse_mttkrp`."""
    sizes = [factor.shape[1] for factor in factors]
    longest = sizes.index(max(sizes))
    patterns = _patterns.setdefault(indices, {})
    if (key := (longest, max(sizes))) not in patterns:
        patterns[key] = _sorted_into_blocks(indices, *key)
    places, order, starts = patterns[key]
    if (ordered := _values.get(values)) is None or ordered[0] is not order:
        ordered = _values[values] = order, values.index_select(0, order)
    modes = [longest, *(other for other in range(len(sizes)) if other != longest)]
    arrays = tuple(out if other == mode else factors[other] for other in modes)
    arguments = arrays, tuple(places[other] for other in modes), ordered[1], starts
    _scatter.bind(8 * indices.numel() * len(out), *arguments, mode=modes.index(mode))()


def _sorted_into_blocks(indices: Tensor, mode: int, n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the indices sorted by their block of `mode`, that order, and where blocks start."""
    count = ceil_div(n, _BLOCK)
    blocks = (indices[mode].numpy() // _BLOCK).astype(np.min_scalar_type(count))
    narrow = torch.int32 if max(n, len(blocks)) < 2**31 else torch.int64
    order = torch.from_numpy(np.argsort(blocks, kind="stable")).to(narrow)
    places = indices.to(narrow).index_select(1, order)
    places[mode] %= _BLOCK
    return places, order, torch.from_numpy(np.append(0, np.bincount(blocks, None, count).cumsum()))


@kernel
def _scatter(
    team: Team,
    factors: tuple[Array, ...],
    places: tuple[Array, ...],
    values: Array,
    starts: Array,
    mode: int,
) -> None:
    """Fill `factors[mode]` from the others. The longest mode is the first."""
    line, (width, n) = simd.of_bytes(values.type, simd.LINE_BYTES), factors[0].shape
    sizes: list[Any] = [_BLOCK, *(factor.shape[1] for factor in factors[1:])]
    strips = [team.scratch(line, size + line.count) for size in sizes]
    others, sums = [other for other in range(len(factors)) if other != mode], strips[mode]
    for task in team.tasks(ceil_div(width, line.count)):
        own = [factor[task * line.count :] for factor in factors]
        for other in filter(None, others):  # the longest is read block by block
            _read_strip(own[other], sizes[other], strips[other])
        for block in loop(starts.shape[0] - 1):
            rows, count = own[0][:, block * _BLOCK :], minimum(n - block * _BLOCK, _BLOCK)
            if mode != 0:
                _read_strip(rows, count, strips[0])
            for entry in loop(starts[block], starts[block + 1]):
                product = values[entry]
                for other in others:
                    product *= strips[other][places[other][entry]]
                sums[places[mode][entry]] += product
            if mode == 0:
                _write_strip(sums, count, rows)
        if mode != 0:
            _write_strip(sums, sizes[mode], own[mode])


def _read_strip(factor: Array, n: Value, strip: Array) -> None:
    """Set `strip[i][j] = factor[j, i]`. Past the last component, any one will do."""
    across = simd.lanes_in(simd.REGISTER_BYTES, factor.type)
    for j in loop(0, strip.type.count, across):
        rows = [factor[minimum(j + lane, factor.shape[0] - 1)] for lane in range(across)]
        simd.transpose(rows, n, strip.numbers()[:, j:])


def _write_strip(strip: Array, n: Value, out: Array) -> None:
    """Set `out[j, i] = strip[i][j]`, and the strip to zero."""
    across, group = (simd.lanes_in(b, out.type) for b in (simd.REGISTER_BYTES, simd.GROUP_BYTES))
    numbers, count = strip.numbers(), minimum(out.shape[0], strip.type.count)
    for j in loop(0, count, group):
        for i in loop(0, n - n % across, across):
            sources = [numbers[i + lane] for lane in range(across)]
            for down, column in enumerate(simd.columns_of(sources, j)):
                with when(j + down < count):
                    out.vectors(across)[j + down, i] = column
    for i in loop(n - n % across, n):
        for j in loop(count):
            out[j, i] = numbers[i, j]
    for i in loop(n):
        strip[i] = 0
