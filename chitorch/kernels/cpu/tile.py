"""The block update on one tile of rows, which stays in the first-level cache throughout.

A factor's tile is a view `[rank]` of SIMD vectors, each with one entry of every row. `Quadratic`
holds numbers when all rows share G and vectors when each has its own; one source compiles for both.
"""

from typing import NamedTuple

from chitorch.kernels.cpu.intrinsics import Array, Vectors, if_above, jit, total


class Quadratic(NamedTuple):
    """G, split as the solvers need it.

    Attributes:
        coupling: `[rank, rank]`, G with a zero diagonal.
        diagonal: `[rank]`.
        inverse: `[rank]`, of the diagonal; zero for a component that is dead or held.
        factors: `[rank, rank]`, L of G = L D Lᵀ, with 1/D on the diagonal.
    """

    coupling: Vectors
    diagonal: Vectors
    inverse: Vectors
    factors: Vectors


@jit
def split_diagonal(g: Quadratic, l2: Array, negligible: float, held: int) -> None:
    """Complete `g`, whose `coupling` holds the whole of G."""
    for s in range(len(l2)):
        diagonal = g.coupling[s, s] + l2[s]
        g.coupling[s, s] = 0
        g.diagonal[s] = diagonal
        g.inverse[s] = if_above(diagonal, negligible, 1 / diagonal, 0)
        if s < held:
            g.inverse[s] = 0


@jit
def factorize(g: Quadratic, rank: int, ridge: float) -> None:
    """Fill `g.factors`. A pivot that is lost to rounding leaves its component where it is."""
    for s in range(rank):
        for t in range(s):  # row s of L·D first
            entry = g.coupling[s, t]
            for u in range(t):
                entry -= g.factors[s, u] * g.factors[t, u]
            g.factors[s, t] = entry
        pivot = g.diagonal[s] + ridge * g.diagonal[s]
        for t in range(s):
            scaled = g.factors[s, t]
            g.factors[s, t] = scaled * g.factors[t, t]
            pivot -= scaled * g.factors[s, t]
        g.factors[s, s] = if_above(pivot * g.inverse[s], ridge / 4, 1 / pivot, 0)


@jit
def solve_exact(
    g: Quadratic, rhs: Vectors, new: Vectors, step: Vectors, rank: int, held: int
) -> None:
    for s in range(rank):
        residual = rhs[s] - g.diagonal[s] * new[s]
        for t in range(rank):
            residual -= g.coupling[s, t] * new[t]
        for t in range(s):
            residual -= g.factors[s, t] * step[t]
        step[s] = residual
    for s in range(rank - 1, held - 1, -1):
        value = step[s] * g.factors[s, s]
        for t in range(s + 1, rank):
            value -= g.factors[t, s] * step[t]
        step[s] = value
        new[s] = if_above(g.inverse[s], 0, new[s] + value, 0)


@jit
def gradient(gram: Vectors, rhs: Vectors, point: Vectors, slope: Vectors, rank: int) -> None:
    """Half of it: G a − b."""
    for s in range(rank):
        value = 0 - rhs[s]
        for t in range(rank):
            value += gram[s, t] * point[t]
        slope[s] = value


@jit
def shrink(value: Vectors, half_l1: float, nonnegative: bool) -> Vectors:
    """The soft threshold, one-sided if `nonnegative`. NaN passes through."""
    above = value - half_l1
    above = if_above(0, above, 0, above)
    if nonnegative:
        return above
    below = value + half_l1
    return above + if_above(below, 0, 0, below)


@jit
def solve_cyclic(
    g: Quadratic, rhs: Vectors, new: Vectors, l1: Array, nonnegative: bool, passes: int, held: int
) -> None:
    rank = len(l1)
    for _ in range(passes):
        for s in range(held, rank):
            value = rhs[s]
            for t in range(rank):
                value -= g.coupling[s, t] * new[t]
            new[s] = shrink(value, l1[s] / 2, nonnegative) * g.inverse[s]


@jit
def _change(
    g: Quadratic, rhs: Vectors, old: Vectors, new: Vectors, both: Vectors, l1: Array, slot: int
) -> None:
    """Leave each row's change of the objective, from `old` to `new`, in `both[slot]`."""
    rank = len(l1)
    for s in range(rank):
        both[s] = new[s] + old[s]
    both[slot] = 0
    for s in range(rank):
        slope = g.diagonal[s] * both[s] - 2 * rhs[s]
        for t in range(rank):
            slope += g.coupling[s, t] * both[t]
        both[slot] += (new[s] - old[s]) * slope
        if l1[s] > 0:
            sizes = if_above(new[s], 0, new[s], 0 - new[s]) - if_above(
                old[s], 0, old[s], 0 - old[s]
            )
            both[slot] += l1[s] * sizes


@jit
def extrapolate(
    g: Quadratic,
    rhs: Vectors,
    old: Vectors,
    solved: Vectors,
    further: Vectors,
    work: Vectors,
    l1: Array,
    beta: float,
    nonnegative: bool,
    keep_zeros: bool,
    held: int,
) -> float:
    """Leave the new rows in `further`, and return the change. `work` has `rank + 2` vectors."""
    rank = len(l1)
    for s in range(rank):
        value = solved[s] + beta * (solved[s] - old[s])
        if nonnegative and s >= held:
            value = if_above(0, value, 0, value)
        elif keep_zeros:
            value = if_above(solved[s], 0, value, if_above(0, solved[s], value, solved[s]))
        further[s] = value
    bold, plain = rank, rank + 1
    _change(g, rhs, old, further, work, l1, bold)
    if total(if_above(work[bold], 0, 1, 0)) > 0:
        _change(g, rhs, old, solved, work, l1, plain)
        for s in range(rank):
            further[s] = if_above(work[bold], 0, solved[s], further[s])
        work[bold] = if_above(work[bold], 0, work[plain], work[bold])
    return total(work[bold])


@jit
def add_gram(tile: Vectors, gram: Array) -> None:
    """Add the tile's share to the lower triangle of `gram`."""
    for s in range(len(gram)):
        row = tile[s]
        for t in range(s + 1):
            gram[s, t] += total(row * tile[t])


@jit
def others_gram(grams: Array, mode: int, out: Array) -> None:
    """The elementwise product of one run's Gram matrices, but for that of `mode`."""
    modes, rank, _ = grams.shape
    for s in range(rank):
        for t in range(rank):
            out[s, t] = 1
            for other in range(modes):
                if other != mode:
                    out[s, t] *= grams[other, s, t]
