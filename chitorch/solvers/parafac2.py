"""Direct fitting of PARAFAC2 (Kiers, ten Berge and Bro 1999), with extrapolation.

A sweep sets each Pₖ to a polar factor, and then updates A, B and C as in a CP model of the slices
PₖᵀXₖ. It begins at a point that is extrapolated from the last two, and is undone if that raises f.
Gaps are filled from the model before each sweep.

Nonnegative profiles are imposed by ADMM, as by Roald et al. (2022). Here the PARAFAC2 constraint
stays exact, and only nonnegativity is split off, so that a sweep still takes one polar factor.
"""

import itertools

import torch
from torch import Tensor

from chitorch.kernels import Block, Method, backend
from chitorch.kernels.interface.momentum import initial_momentum
from chitorch.models.parafac2 import lifted, polar
from chitorch.problems import Parafac2
from chitorch.solvers.base import Solver, State, choose_runs, common_state

_ROUNDING = 16 * 2.0**-52  # of f, which is a difference of numbers near ‖X‖² = 1
_LAG = 3.0  # the extrapolation after k good steps is k / (k + this)
_KEPT = 0.5  # of k, after a step that was undone
_MEMORY = 0.8  # of the running mean of the gains
_STIFFNESS = 1.0  # ADMM's ρ, against the curvature of f in a profile


class DirectFit(Solver):
    """The alternating solver of PARAFAC2. On a GPU its SVD waits for the host.

    Beside the common entries, a state has the `previous` point, the `misfit` f, the `streak` of
    good steps, and for nonnegative profiles ADMM's scaled `dual`. Their `value` is a bound on f
    at the profiles without their negative entries, and may rise. `point` is the latest one.
    """

    problem: Parafac2

    def __init__(self, problem: Parafac2) -> None:
        self.problem, self.model = problem, problem.model

    def start(self, points: Tensor) -> State:
        """Return the state after one sweep, since a start need not have profiles."""
        sweep = _Sweep(self.problem, self.model.normalise(points.clone()))
        dual = torch.zeros_like(sweep.rows) if self.model.nonnegative[1] else None
        misfit, point = sweep(dual), sweep.point
        state = common_state(point, misfit if dual is None else self._bound(point, misfit))
        state["floor"] += _ROUNDING
        state |= {"previous": point, "misfit": misfit, "streak": torch.zeros_like(misfit)}
        return state if dual is None else state | {"dual": dual}

    def advance(self, state: State, iterations: int) -> tuple[State, Tensor]:
        names = "point", "previous", "misfit", "streak", "value", "promise"
        point, previous, misfit, streak, value, promise = (state[name] for name in names)
        sweep, dual, changes = _Sweep(self.problem, point.clone()), state.get("dual"), []
        for _ in range(iterations):
            beta = streak / (streak + _LAG)
            torch.lerp(point, previous, -beta[:, None, None], out=sweep.point)
            found = sweep(dual)
            rise = found - misfit
            if dual is not None:
                weights = _weights(self.model.factors(point)[0])
                new, old = (self._violation(p, weights, dual) for p in (sweep.point, point))
                rise = rise + _STIFFNESS * (new - old)
            good = (rise <= 0) | ((point == previous).flatten(1).all(1) & found.isfinite())
            point, previous = choose_runs(good, sweep.point, point), point
            misfit, streak = found.where(good, misfit), (streak + 1).where(good, _KEPT * streak)
            latest = misfit
            if dual is not None:
                moved = (dual + self.model.factors(point)[3]).clamp(max=0)
                dual, latest = choose_runs(good, moved, dual), self._bound(point, misfit)
            changes.append(latest - value)
            value, promise = latest, changes[-1].abs().lerp(promise, _MEMORY)
        new_state = zip(names, (point, previous, misfit, streak, value, promise), strict=True)
        duals = {} if dual is None else {"dual": dual}
        return state | dict(new_state) | duals, torch.stack(changes, 1)

    def _violation(self, points: Tensor, weights: Tensor, dual: Tensor | float = 0.0) -> Tensor:
        """Return the weighted squares of what is negative in the profiles plus `dual`."""
        negative = self.model.by_slice((self.model.factors(points)[3] + dual).clamp(max=0))
        return (negative.square().sum(3, keepdim=True) * weights).sum((1, 2, 3))

    def _bound(self, points: Tensor, misfit: Tensor) -> Tensor:
        """Return about the most that f could be once the negative entries are set to zero."""
        weights = _weights(self.model.factors(points)[0])
        return (misfit.sqrt() + self._violation(points, weights).sqrt()).square()


def _weights(A: Tensor) -> Tensor:
    """Return the curvature of f in each profile, `[runs, slices, rank, 1]`, kept away from zero."""
    squares = A.square()
    return (squares + 0.1 * squares.mean(2, keepdim=True)).mT[..., None]


class _Sweep:
    """One update of the Pₖ, A, B and C, in place on `point`."""

    def __init__(self, problem: Parafac2, point: Tensor) -> None:
        self.problem, self.point, model = problem, point, problem.model
        self.A, self.B, self.C, self.rows = model.factors(point)
        self._left = torch.empty_like(self.rows)  # the profiles times their amounts
        self._times, self._transposed = problem.data.plan([self._left, self.C], [0, 1])
        self._kernels, self._rows = backend(point.device), model.by_slice(self.rows)
        self._grams = point.new_zeros(len(point), 3, model.rank, model.rank)
        self._still = initial_momentum(len(point), point.device)
        self._change = point.new_zeros(len(point))
        edges = itertools.pairwise([0, *itertools.accumulate(model.sizes[:3])])
        bounded = model.nonnegative[0], False, model.nonnegative[2]
        method, passes = (Method.ACTIVE, 2) if point.is_cpu else (Method.CYCLIC, 8)
        self._blocks = [
            Block(
                point=point,
                rows=slice(*ends),
                grams=self._grams,
                mode=mode,
                rhs=point.new_empty(len(point), model.rank, model.sizes[mode]),
                penalty=point.new_zeros(len(point), 2, model.rank),
                spare=point.new_zeros(1, *point.shape[1:]),
                nonnegative=bounded[mode],
                method=method if bounded[mode] else Method.EXACT,
                passes=passes,
            )
            for mode, ends in enumerate(edges)
        ]

    def __call__(self, dual: Tensor | None) -> Tensor:
        """Do the sweep, and return f."""
        problem, model, A, B, C = self.problem, self.problem.model, self.A, self.B, self.C
        for mode in (0, 2):
            if model.nonnegative[mode]:
                self._blocks[mode].factor.clamp_(min=0)
        if problem.gaps is not None:
            fitted = model.as_matrix(self.point)[0].mT @ C
            filled = torch.where(problem.gaps, fitted, problem.entries)
        products = model.by_slice(self._times() if problem.gaps is None else C @ filled.mT)
        goal = lifted(A).mT[..., None] * products
        if dual is not None:
            rho = _STIFFNESS * _weights(A)
            pull = rho * model.by_slice((self.rows + dual).clamp(min=0) - dual)
            goal += pull
        P = polar(B.mT[:, None] @ goal)

        projected = (products @ P.mT).permute(0, 2, 1, 3)  # [runs, rank, slices, rank]
        pulled: Tensor | float = 0.0
        if dual is not None:
            self._blocks[1].penalty[:, 1], pulled = rho.sum((1, 3)), (pull @ P.mT).sum(1)
        for mode, factor in enumerate((A, B, C)):
            self._grams[:, mode] = factor @ factor.mT
        self._update(0, (projected * B[:, :, None]).sum(3))
        self._update(1, (projected * A[..., None]).sum(2) + pulled)
        torch.mul(self._rows.copy_(B[:, None] @ P), A.mT[..., None], out=model.by_slice(self._left))
        rhs = self._transposed() if problem.gaps is None else self._left @ filled
        self._update(2, rhs)

        if problem.gaps is None:
            misfit = (1 - 2 * (rhs * C).sum((1, 2)) + self._grams.prod(1).sum((1, 2))).clamp(min=0)
        else:
            misfit = problem.value(self.point)
        model.normalise(self.point)
        return misfit

    def _update(self, mode: int, rhs: Tensor) -> None:
        if mode == 0 or not self.problem.model.refits:
            self._blocks[mode].rhs.copy_(rhs)
            self._kernels.update(self._blocks[mode], self._still, self._change)
