"""The minimum of the quadratic models of a tile of rows, as `reference.active_set` finds it.

A vector holds one number of each row. The Hessian holds vectors too, or numbers if all rows share
it. Components before `held` stay as they are.
"""

from chitorch.kernels.cpu.intrinsics import Array, Vectors, if_above, jit
from chitorch.kernels.cpu.tile import shrink


@jit
def minimise(
    hessian: Vectors,
    slope: Vectors,
    new: Vectors,
    inverse: Vectors,
    l1: Array,
    settings: tuple[int, bool, float, int],
    scratch: tuple[Vectors, Vectors, Vectors],
) -> None:
    """Move `new`, at which the gradient is `slope`. `scratch` is a square and two rows."""
    (held, nonnegative, ridge, rounds), (factors, step, room) = settings, scratch
    for turn in range(rounds + 1):
        _descend(hessian, slope, new, inverse, l1, held, nonnegative)
        if turn < rounds:
            _solve_free(hessian, slope, new, inverse, l1, held, nonnegative, ridge, factors, step)
            _advance(hessian, slope, new, step, room, l1, held, nonnegative)


@jit
def _descend(
    hessian: Vectors,
    slope: Vectors,
    new: Vectors,
    inverse: Vectors,
    l1: Array,
    held: int,
    nonnegative: bool,
) -> None:
    """A pass of coordinate descent, which keeps `slope` up to date."""
    for s in range(held, len(l1)):
        value = shrink(hessian[s, s] * new[s] - slope[s], l1[s], nonnegative) * inverse[s]
        step = value - new[s]
        new[s] = value
        for t in range(held, len(l1)):
            slope[t] += hessian[s, t] * step


@jit
def _solve_free(
    hessian: Vectors,
    slope: Vectors,
    new: Vectors,
    inverse: Vectors,
    l1: Array,
    held: int,
    nonnegative: bool,
    ridge: float,
    factors: Vectors,
    step: Vectors,
) -> None:
    """Leave in `step` the exact one for the components that are not at a bound, by L D Lᵀ."""
    rank, zero = len(l1), if_above(new[0], 0, 0, 0)
    for s in range(held, rank):
        for t in range(held, s):  # row s of L·D first
            entry = zero + hessian[s, t]
            for u in range(held, t):
                entry -= factors[s, u] * factors[t, u]
            factors[s, t] = entry
        pivot = zero + (hessian[s, s] + ridge * hessian[s, s])
        rhs = if_above(new[s], 0, -l1[s], l1[s]) - slope[s]
        for t in range(held, s):
            scaled = factors[s, t]
            factors[s, t] = scaled * factors[t, t]
            pivot -= scaled * factors[s, t]
            rhs -= factors[s, t] * step[t]
        reciprocal = if_above(pivot * inverse[s], ridge / 4, 1 / pivot, 0)
        if nonnegative or l1[s] > 0:
            reciprocal = if_above(new[s], 0, reciprocal, if_above(0, new[s], reciprocal, 0))
        factors[s, s], step[s] = reciprocal, rhs
    for s in range(rank - 1, held - 1, -1):
        value = step[s] * factors[s, s]
        for t in range(s + 1, rank):
            value -= factors[t, s] * step[t]
        step[s] = value


@jit
def _advance(
    hessian: Vectors,
    slope: Vectors,
    new: Vectors,
    step: Vectors,
    room: Vectors,
    l1: Array,
    held: int,
    nonnegative: bool,
) -> None:
    """Take `step` as far as the first component that it brings to a bound."""
    length = if_above(new[0], 0, 1, 1)
    for s in range(held, len(l1)):
        room[s] = 2
        if nonnegative or l1[s] > 0:
            part = (0 - new[s]) / step[s]
            room[s] = if_above(part, 0, part, 2)
            length = if_above(length, room[s], room[s], length)
    for s in range(held, len(l1)):
        move = if_above(room[s], length, length * step[s], 0 - new[s])
        new[s] += move
        for t in range(held, len(l1)):
            slope[t] += hessian[s, t] * move
