"""The MTTKRP of a sparse tensor in Triton: one launch for all runs and components.

A program has one row, or a part of it if rows are few, in `WIDTH` components. It walks along the
row's entries, `ENTRIES` at a time. The factors come transposed, so that an entry reads whole cache
lines. No program adds to another's sum, so results repeat. Offsets are 64-bit.
"""

import triton.language as tl

from chitorch.kernels.cuda.launch import kernel

ENTRIES, WIDTH = tl.constexpr(16), tl.constexpr(64)


@kernel
def mttkrp(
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
    """`sums` are `[parts, n, width]`, and `rows` `[Σn, width]`. The rest is `pattern_of`'s."""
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
