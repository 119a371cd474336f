"""The solvers of `reference.nnls`, for a tile of rows on the CPU.

Each row minimises ½ aᵀ H a − bᵀ a + l1ᵀ|a|. The Hessian H holds vectors if each row has its own,
and numbers if all share it. The components before `held` stay as they are.
"""

from collections.abc import Iterator

from chitorch.kernels.cpu import simd
from chitorch.kernels.cpu.language import (
    BOOL,
    Array,
    Operand,
    Type,
    Value,
    Variable,
    loop,
    maximum,
    minimum,
    when,
    where,
)
from chitorch.kernels.cpu.launch import Team


def shrink(value: Value, l1: Value, nonnegative: bool) -> Value:
    """Return the soft threshold, one-sided if `nonnegative`. NaN passes through."""
    above = maximum(value - l1, 0)
    return above if nonnegative else above + minimum(value + l1, 0)


class Quadratic:
    """The problems of a tile's rows, and the workspace for solving them.

    Attributes:
        coupling: `[rank, rank]`, H. `prepare` moves its diagonal out, and leaves zeros there.
        diagonal: `[rank]`.
        inverse: `[rank]`, of the diagonal; zero for a dead component.
        l1: `[rank]` numbers.
    """

    def __init__(
        self, team: Team, tile: Type, entry: Type, rank: Value, held: Value, nonnegative: bool
    ) -> None:
        self.tile, self.rank, self.held, self.nonnegative = tile, rank, held, nonnegative
        self.coupling, self.l1 = team.scratch(entry, rank, rank), team.scratch(tile.element, rank)
        self.diagonal, self.inverse = team.scratch(entry, rank), team.scratch(entry, rank)

    def free(self) -> Iterator[Value]:
        """Loop over the components that are not held."""
        return loop(self.held, self.rank)

    def prepare(self, ridge: Array, dead: float, factor: float = 1) -> None:
        """Split H, which is `coupling` with `factor` times `ridge` added to its diagonal."""
        for s in loop(self.rank):
            self.diagonal[s] = diagonal = self.coupling[s, s] + factor * ridge[s]
            self.inverse[s] = where(diagonal > dead, 1 / diagonal, 0)
            self.coupling[s, s] = 0

    def minus_coupled(self, value: Operand, s: Value, a: Array, *bounds: Operand) -> Variable:
        """Return value − Σ H[s, t]·a[t], over the t other than s in this range, or over all."""
        rest = Variable(value, self.tile)
        for t in loop(*(bounds or [self.rank])):
            rest -= self.coupling[s, t] * a[t]
        return rest

    def residual(self, rhs: Array, a: Array, out: Array) -> None:
        """Fill `out` with b − H a, which is minus the gradient."""
        for s in self.free():
            out[s] = self.minus_coupled(rhs[s] - self.diagonal[s] * a[s], s, a)

    def descend(self, rhs: Array, a: Array) -> None:
        """Make a pass of coordinate descent (HALS; Cichocki and Phan 2009)."""
        for s in self.free():
            rest = self.minus_coupled(rhs[s], s, a)
            a[s] = shrink(rest, self.l1[s], self.nonnegative) * self.inverse[s]


class Cholesky:
    """H = L D Lᵀ, with a tiny ridge. `factors` holds the rows of L, and 1/D on the diagonal."""

    def __init__(self, team: Team, model: Quadratic, entry: Type, ridge: float) -> None:
        self.model, self.ridge = model, ridge
        self.factors = team.scratch(entry, model.rank * (model.rank + 1) // 2)
        self._scaled = team.scratch(entry, model.rank)

    def row(self, s: Value) -> Array:
        return self.factors[s * (s + 1) // 2 :]

    def factorize(self, a: Array | None = None) -> None:
        """Factorize H, or its part for the components of `a` that are not at a bound.

        A component that is left out, or whose pivot is lost to rounding, gets 1/D = 0.
        """
        model, scaled, kind = self.model, self._scaled, self.factors.type
        for s in model.free():
            row, pivot = self.row(s), Variable(model.diagonal[s] * (1 + self.ridge), kind)
            for t in loop(model.held, s):
                entry, above = Variable(model.coupling[s, t], kind), self.row(t)
                for u in loop(model.held, t):
                    entry -= scaled[u] * above[u]
                scaled[t], row[t] = entry, entry * above[t]
            for t in loop(model.held, s):
                pivot -= scaled[t] * row[t]
            inverse = where(pivot * model.inverse[s] > self.ridge / 4, 1 / pivot, 0)
            row[s] = inverse if a is None else where(_at_bound(model, s, a[s]), 0, inverse)

    def solve(self, step: Array) -> None:
        """Overwrite `step` with H⁻¹ `step`, by forward and back substitution."""
        model = self.model
        for s in model.free():
            value, row = Variable(step[s]), self.row(s)
            for t in loop(model.held, s):
                value -= row[t] * step[t]
            step[s] = value
        for back in loop(model.rank - model.held):
            s = model.rank - 1 - back
            value = Variable(step[s] * self.row(s)[s])
            for t in loop(s + 1, model.rank):
                value -= self.row(t)[s] * step[t]
            step[s] = value


def _at_bound(model: Quadratic, s: Value, a: Value) -> Value:
    """Return in which rows component s is at zero, where a bound or the kink of l1 holds it."""
    return a == 0 if model.nonnegative else (a == 0) & (model.l1[s] > 0)


class ActiveSet:
    """The method of `reference.nnls.active_set`: coordinate descent, and exact steps between.

    Attributes:
        residual: `[rank]`, b − H a. The caller fills it, and `minimise` overwrites it.
        common: if all rows share H, its factors, which the caller keeps up to date. They serve
            every tile in which no row is at a bound.
    """

    def __init__(self, team: Team, model: Quadratic, ridge: float) -> None:
        self.model, self._own = model, Cholesky(team, model, model.tile, ridge)
        tiles = [team.scratch(model.tile, model.rank) for _ in range(3)]
        self.residual, self._move, self._to_bound = tiles
        entry = model.coupling.type
        self.common = None if entry == model.tile else Cholesky(team, model, entry, ridge)

    def minimise(self, a: Array, rounds: Value | int) -> None:
        """Move `a` near to the minimum, with so many exact steps."""
        model, residual, move = self.model, self.residual, self._move
        going = Variable(True, BOOL)
        for done in loop(rounds + 1, only_while=going):
            for s in model.free():  # a pass of coordinate descent
                rest = model.minus_coupled(residual[s], s, move, model.held, s)
                new = shrink(rest + model.diagonal[s] * a[s], model.l1[s], model.nonnegative)
                new *= model.inverse[s]
                move[s] = step = new - a[s]
                a[s], residual[s] = new, rest - model.diagonal[s] * step
            with when(done < rounds):
                for s in model.free():  # each residual still lacks the later components' moves
                    residual[s] = model.minus_coupled(residual[s], s, move, s + 1, model.rank)
                bounded = self._find_step(a)
                # After a full step in all components, the rows are at their minima.
                with when(going.set(bounded | self._take_step(a))):
                    for s in model.free():
                        rest = residual[s] - model.diagonal[s] * move[s]
                        residual[s] = model.minus_coupled(rest, s, move, model.held, model.rank)

    def _find_step(self, a: Array) -> Value:
        """Fill `_move` with Newton's step off the bounds, and return whether any row is at one."""
        model, bounded = self.model, Variable(False, BOOL)
        for s in model.free():
            self._move[s] = self.residual[s] - where(a[s] > 0, model.l1[s], -model.l1[s])
            bounded.set(bounded | simd.any_of(_at_bound(model, s, a[s])))
        if self.common:
            with when(~bounded):
                self.common.solve(self._move)
        with when(bounded | (self.common is None)):
            self._own.factorize(a)
            self._own.solve(self._move)
        return bounded

    def _take_step(self, a: Array) -> Value:
        """Take `_move` as far as the first bound, and return whether any row has met one."""
        model, move, length = self.model, self._move, Variable(1, self.model.tile)
        for s in model.free():
            part = -a[s] / move[s]
            bounded = part > 0 if model.nonnegative else (part > 0) & (model.l1[s] > 0)
            self._to_bound[s] = to_bound = where(bounded, part, 2)  # 2 is beyond any step
            length.set(minimum(length, to_bound))
        for s in model.free():
            move[s] = step = where(self._to_bound[s] > length, length * move[s], -a[s])
            a[s] += step
        return simd.any_of(length < 1)
