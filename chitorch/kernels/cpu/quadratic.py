"""The active-set method of `reference.nnls.active_set`, for a tile of rows on the CPU.

A vector holds one number of each row. The Hessian holds vectors too, or numbers if all rows share
it. Components before `held` stay as they are.
"""

from typing import NamedTuple

from chitorch.kernels.cpu.compiler import Array, jit
from chitorch.kernels.cpu.simd import Vectors, if_above
from chitorch.kernels.cpu.tile import factorize_row, shrink, substitute


class Model(NamedTuple):
    """The rows' quadratic models, with the l1 penalty and the constraint.

    Attributes:
        new: `[rank]`, the current point, at which the gradient is `slope`.
        inverse: `[rank]`, of the Hessian's diagonal; zero for a dead component.
    """

    hessian: Vectors
    slope: Vectors
    new: Vectors
    inverse: Vectors
    l1: Array
    held: int
    nonnegative: bool


@jit
def minimise(model: Model, ridge: float, rounds: int, scratch: tuple[Vectors, ...]) -> None:
    """Move `model.new` near to the minimum. `scratch` is `[rank, rank]` and twice `[rank]`."""
    factors, step, room = scratch
    for done in range(rounds + 1):
        _coordinate_pass(model)
        if done < rounds:
            _solve_free(model, ridge, factors, step)
            _advance(model, step, room)


@jit
def _coordinate_pass(model: Model) -> None:
    """Make one pass of coordinate descent, and keep the slope up to date."""
    hessian, slope, new, inverse, l1, held, nonnegative = model
    for s in range(held, len(l1)):
        value = shrink(hessian[s, s] * new[s] - slope[s], l1[s], nonnegative) * inverse[s]
        step = value - new[s]
        new[s] = value
        for t in range(held, len(l1)):
            slope[t] += hessian[s, t] * step


@jit
def _solve_free(model: Model, ridge: float, factors: Vectors, step: Vectors) -> None:
    """Fill `step` with Newton's step in the components that are not at a bound."""
    hessian, slope, new, inverse, l1, held, nonnegative = model
    zero = if_above(new[0], 0, 0, 0)  # a vector, even if the Hessian holds numbers
    for s in range(held, len(l1)):
        pivot = zero + (hessian[s, s] + ridge * hessian[s, s])
        factorize_row(hessian, pivot, inverse[s], factors, s, held, ridge)
        if nonnegative or l1[s] > 0:
            free = factors[s, s]
            factors[s, s] = if_above(new[s], 0, free, if_above(0, new[s], free, 0))
        step[s] = if_above(new[s], 0, -l1[s], l1[s]) - slope[s]
    substitute(factors, step, held, len(l1))


@jit
def _advance(model: Model, step: Vectors, room: Vectors) -> None:
    """Take `step` as far as the first component that it brings to a bound."""
    hessian, slope, new, _, l1, held, nonnegative = model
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
