"""A step of conjugate gradients in Triton.

A run's vector is shared among up to `PARTS` programs, so that a single run can fill a GPU. Each
leaves its part of an inner product in memory, and each program of the next launch adds them all
up, in the same order. Offsets are 64-bit.
"""

import triton
import triton.language as tl

from chitorch.kernels.cuda.launch import kernel

PARTS, STRIP = tl.constexpr(128), tl.constexpr(512)
SIDE, WIDTH = tl.constexpr(16), tl.constexpr(64)


@triton.jit
def _share(size: tl.tensor, parts: tl.tensor) -> tl.tuple:
    """This program's run, and the range in which its strips begin."""
    program = tl.program_id(0).to(tl.int64)
    run = program // parts
    return run, run * size + program % parts * STRIP, (run + 1) * size


@triton.jit
def _total(sums: tl.tensor, run: tl.tensor, parts: tl.tensor) -> tl.tensor:
    part = tl.arange(0, PARTS)
    return tl.sum(tl.load(sums + run * parts + part, mask=part < parts, other=0.0), 0)


@kernel
def dots(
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
def cg_step(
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
def cg_direction(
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
def multiply(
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
    """A `[SIDE, WIDTH]` tile of mode m: blocks[m] @ v, plus (Σ Γ[m, k] ∘ crossed[k]) @ factor.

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
