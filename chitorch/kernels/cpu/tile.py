"""The steps of the least-squares update on one tile of rows, which fits the first-level cache.

A factor's tile is a view `[rank]` of SIMD vectors, each with one entry of every row. `Quadratic`
holds numbers when all rows share G and vectors when each has its own; one source compiles for both.
"""

from typing import NamedTuple

from chitorch.kernels.cpu.compiler import Array, inlined, jit
from chitorch.kernels.cpu.simd import Vectors, if_above, total


class Quadratic(NamedTuple):
    """The matrix G, split as the solvers need it.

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


@inlined
def factorize_row(
    matrix: Vectors,
    pivot: Vectors,
    inverse: Vectors,
    factors: Vectors,
    s: int,
    held: int,
    ridge: float,
) -> None:
    """Fill row s of `factors` with that of L in matrix = L D Lᵀ, and with 1/D on the diagonal.

    `pivot` is the diagonal entry with the ridge, and `inverse` one over that entry without it.
    A pivot that is lost to rounding gives 1/D = 0, which leaves its component where it is.
    """
    for t in range(held, s):  # row s of L·D first
        factors[s, t] = matrix[s, t]  # which makes a vector of a number, if `factors` has vectors
        entry = factors[s, t]
        for u in range(held, t):
            entry -= factors[s, u] * factors[t, u]
        factors[s, t] = entry
    for t in range(held, s):
        scaled = factors[s, t]
        factors[s, t] = scaled * factors[t, t]
        pivot -= scaled * factors[s, t]
    factors[s, s] = if_above(pivot * inverse, ridge / 4, 1 / pivot, 0)


@inlined
def substitute(factors: Vectors, step: Vectors, held: int, rank: int) -> None:
    """Overwrite `step` with (L D Lᵀ)⁻¹ `step`, by forward and back substitution."""
    for s in range(held, rank):
        value = step[s]
        for t in range(held, s):
            value -= factors[s, t] * step[t]
        step[s] = value
    for s in range(rank - 1, held - 1, -1):
        value = step[s] * factors[s, s]
        for t in range(s + 1, rank):
            value -= factors[t, s] * step[t]
        step[s] = value


@jit
def factorize(g: Quadratic, held: int, rank: int, ridge: float) -> None:
    """Fill `g.factors`."""
    for s in range(held, rank):
        pivot = g.diagonal[s] + ridge * g.diagonal[s]
        factorize_row(g.coupling, pivot, g.inverse[s], g.factors, s, held, ridge)


@jit
def solve_exact(
    g: Quadratic, rhs: Vectors, new: Vectors, step: Vectors, rank: int, held: int
) -> None:
    """Move `new` to the unconstrained minimum, given `g.factors`. `step` is workspace."""
    for s in range(held, rank):
        residual = rhs[s] - g.diagonal[s] * new[s]
        for t in range(rank):
            residual -= g.coupling[s, t] * new[t]
        step[s] = residual
    substitute(g.factors, step, held, rank)
    for s in range(held, rank):
        new[s] = if_above(g.inverse[s], 0, new[s] + step[s], 0)


@jit
def gradient(gram: Vectors, rhs: Vectors, point: Vectors, slope: Vectors, rank: int) -> None:
    """Fill `slope` with G a − b, which is half the gradient."""
    for s in range(rank):
        value = 0 - rhs[s]
        for t in range(rank):
            value += gram[s, t] * point[t]
        slope[s] = value


@jit
def shrink(value: Vectors, half_l1: float, nonnegative: bool) -> Vectors:
    """Return the soft threshold, one-sided if `nonnegative`. NaN passes through."""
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
    """Make passes of coordinate descent over the components (HALS; Cichocki and Phan 2009)."""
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
            size = if_above(new[s], 0, new[s], 0 - new[s])
            both[slot] += l1[s] * (size - if_above(old[s], 0, old[s], 0 - old[s]))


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
    """Fill `further` with the extrapolated rows, and return the change of the objective.

    A row that this would make worse takes the plain solution. `work` has `rank + 2` vectors.
    """
    rank = len(l1)
    for s in range(rank):
        value = solved[s] + beta * (solved[s] - old[s])
        if nonnegative and s >= held:
            value = if_above(0, value, 0, value)
        elif keep_zeros:
            value = if_above(solved[s], 0, value, if_above(0, solved[s], value, solved[s]))
        further[s] = value
    far, plain = rank, rank + 1
    _change(g, rhs, old, further, work, l1, far)
    if total(if_above(work[far], 0, 1, 0)) > 0:
        _change(g, rhs, old, solved, work, l1, plain)
        for s in range(rank):
            further[s] = if_above(work[far], 0, solved[s], further[s])
        work[far] = if_above(work[far], 0, work[plain], work[far])
    return total(work[far])


@jit
def add_gram(tile: Vectors, gram: Array) -> None:
    """Add the tile's share to the lower triangle of `gram`."""
    for s in range(len(gram)):
        row = tile[s]
        for t in range(s + 1):
            gram[s, t] += total(row * tile[t])


@jit
def others_gram(grams: Array, mode: int, out: Array) -> None:
    """Fill `out` with the elementwise product of a run's Gram matrices, except that of `mode`."""
    modes, rank, _ = grams.shape
    for s in range(rank):
        for t in range(rank):
            out[s, t] = 1
            for other in range(modes):
                if other != mode:
                    out[s, t] *= grams[other, s, t]
