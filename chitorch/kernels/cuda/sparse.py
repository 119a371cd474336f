"""The MTTKRP of a sparse tensor in Triton: one launch for all runs and components.

A program has one row, or a part of it if rows are few, in `WIDTH` components. It walks along the
row's entries, `ENTRIES` at a time. The factors come transposed, so that an entry reads whole cache
lines. No program adds to another's sum, so results repeat. Offsets are 64-bit.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from chitorch.kernels.cuda.launch import kernel, launch
from chitorch.kernels.interface.entries import Entries, pattern_of

ENTRIES, WIDTH = tl.constexpr(16), tl.constexpr(64)
_PROGRAMS = 2048  # that fill a GPU
_LEAST_ENTRIES = 256  # that are worth a program

_patterns = WeakIdKeyDictionary()
"""Each mode's order of the entries, for as long as their indices live."""


def known_pattern(mode: int, shape: tuple[int, ...], indices: Tensor) -> tuple[Entries, Tensor]:
    """Return `pattern_of` these indices, which is cached for as long as they live."""
    known = _patterns.setdefault(indices, {})
    if (mode, shape) not in known:
        known[mode, shape] = pattern_of(mode, shape, indices)
    return known[mode, shape]


def sparse_mttkrp(
    indices: Tensor, values: Tensor, factors: Sequence[Tensor], mode: int, out: Tensor
) -> None:
    """See `Backend.sparse_mttkrp`."""
    pattern, order = known_pattern(mode, tuple(f.shape[1] for f in factors), indices)
    width, n = out.shape
    programs = n * triton.cdiv(width, WIDTH.value)
    parts = max(1, min(_PROGRAMS // programs, len(values) // (n * _LEAST_ENTRIES)))
    rows, sums = torch.cat([factor.T for factor in factors]), out.new_empty(parts, n, width)
    launch(mttkrp_kernel, programs * parts)(
        *(sums, rows, pattern.starts, pattern.places, order, values.contiguous()),
        *(*pattern.places.shape, parts, n, width),
    )
    out.copy_(sums[0].T if parts == 1 else sums.sum(0).T)


@kernel
def mttkrp_kernel(
    sums: tl.tensor,
    rows: tl.tensor,
    starts: tl.tensor,
    places: tl.tensor,
    order: tl.tensor,
    values: tl.tensor,
    others: tl.int64,
    listed: tl.int64,
    parts: tl.int64,
    n: tl.int64,
    width: tl.int64,
) -> None:
    """Fill `sums`, `[parts, n, width]`, from the transposed factors `rows`, `[Σn, width]`.

    `starts`, `places` and `order` come from `pattern_of`.
    """
    program = tl.program_id(0).to(tl.int64)
    row, part = program % n, program // n % parts
    component = program // (n * parts) * WIDTH + tl.arange(0, WIDTH)
    end, total = tl.load(starts + row + 1), tl.zeros((ENTRIES, WIDTH), sums.dtype.element_ty)
    for first in range(tl.load(starts + row) + part * ENTRIES, end, parts * ENTRIES):
        entry = first + tl.arange(0, ENTRIES)[:, None]
        inside = entry < end
        value = tl.load(values + tl.load(order + entry, inside, 0), inside, 0.0)
        product, both = tl.broadcast_to(value, total.shape), inside & (component[None, :] < width)
        for other in range(others):
            place = tl.load(places + other * listed + entry, inside, 0).to(tl.int64)
            product *= tl.load(rows + place * width + component[None, :], both, 0.0)
        total += product
    tl.store(sums + (part * n + row) * width + component, tl.sum(total, 0), component < width)
