"""From floating-point solutions to ones whose coefficients are 0, ±1, ±½ and ±2.

The exact solutions form a manifold: the problem's symmetries, and often free parameters as well.
Each move pins one coefficient that can still slide along it to a simple value, and solves for the
others. When none can slide, the rest have either become simple too, or the attempt has failed.
"""

import time
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.matmul.algorithm import COEFFICIENTS
from chitorch.problems import CP
from chitorch.problems.normal import linearize
from chitorch.solvers.lm import LevenbergMarquardt

Factors = list[NDArray[np.float64]]

_EXACT = 1e-22  # f over ‖X‖²
_BOUND = 6.0  # on coefficients: beyond it a solve has drifted toward a border solution
_MOST_MOVES = 100
_SEGMENTS, _SEGMENT = 5, 6
_SIMPLE = torch.from_numpy(COEFFICIENTS)
_RELUCTANCE = torch.tensor([0, 0, 0, 2, 2, 2, 2.0])  # 0 and ±1 cost no multiplication


def discretise(problem: CP, solutions: Sequence[Factors], deadline: float) -> Iterator[Factors]:
    """Work on all the solutions as one batch, and yield each one's rounding when it is simple."""
    x = torch.stack([_normalised(factors) for factors in solutions]).flatten(1)
    held = (x == 0) | (x.abs() == 1)
    exact, alive = _solve(problem, x, held)
    held[~alive] = x[~alive].abs() == 1  # the penalty made more zeros than a solution can have
    exact[~alive], alive[~alive] = _solve(problem, x[~alive], held[~alive])
    x = exact
    tried = torch.zeros(*x.shape, len(_SIMPLE), dtype=torch.bool)
    for _ in range(_MOST_MOVES):
        x, held, tried = x[alive], held[alive], tried[alive]
        distance, nearest = (x[:, :, None] - _SIMPLE).abs().min(2)
        simple = distance.amax(1) < 1e-6
        for point in _SIMPLE[nearest[simple]]:
            yield [factor[0].T.numpy() for factor in problem.factors(point.view(1, *problem.shape))]
        if not len(x) or time.monotonic() > deadline:
            return

        mobility = _mobility(problem, x, held)
        cost = (x[:, :, None] - _SIMPLE).abs() / mobility[:, :, None] + _RELUCTANCE
        cost, move = (
            cost.masked_fill(tried | (mobility < 1e-4)[:, :, None], torch.inf).flatten(1).min(1)
        )
        alive = cost.isfinite() & ~simple
        runs = alive.nonzero()[:, 0]
        entry, value = move[runs] // len(_SIMPLE), move[runs] % len(_SIMPLE)
        tried[runs, entry, value] = True
        trial, pinned, row = x[runs], held[runs], torch.arange(len(runs))
        trial[row, entry], pinned[row, entry] = _SIMPLE[value], True
        trial, solved = _solve(problem, trial, pinned)
        x[runs[solved]], held[runs[solved]] = trial[solved], pinned[solved]


def _normalised(factors: Factors) -> Tensor:
    """`[rank, Σn]`, with 1 as the largest entry in each column of U and V."""
    u, v, w = (torch.tensor(factor.T) for factor in factors)
    for factor in (u, v):
        largest = factor.gather(1, factor.abs().argmax(1, keepdim=True))
        factor /= largest.masked_fill(largest == 0, 1)
        w *= largest
    return torch.cat([u, v, w], 1)


def _points(problem: CP, x: Tensor) -> Tensor:
    return (x / problem.units[0]).view(len(x), *problem.shape).to(problem.device)


def _solve(problem: CP, x: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
    """Move the free coefficients back to an exact solution, and tell for which runs that worked."""
    if not len(x):
        return x, torch.zeros(0, dtype=torch.bool)
    solver = LevenbergMarquardt(problem)
    state = solver.start(_points(problem, x)) | {"held": held.to(problem.device)}
    state["damping"] /= 10
    x, solved, runs = x.clone(), torch.zeros(len(x), dtype=torch.bool), torch.arange(len(x))
    for _ in range(_SEGMENTS):
        before = state["value"].cpu()
        state, _ = solver.advance(state, _SEGMENT)
        value, moved = state["value"].cpu(), state["point"].flatten(1).cpu() * problem.units[0]
        x[runs] = torch.where(held[runs], x[runs], moved)
        solved[runs] = value < _EXACT
        going = (value >= _EXACT) & (value < before / 10)
        if not going.any():
            break
        runs, state = runs[going], {name: t[going.to(t.device)] for name, t in state.items()}
    return x, solved & (x.abs().amax(1) < _BOUND)


def _mobility(problem: CP, x: Tensor, held: Tensor) -> Tensor:
    """How far each coefficient moves in a unit step along the manifold: J's null space."""
    matrices = linearize(
        problem.data, problem.factors(_points(problem, x)), None, direct=True
    ).matrix
    assert matrices is not None
    mobility = torch.zeros_like(x)
    for run, (matrix, free) in enumerate(zip(matrices.cpu(), ~held, strict=True)):
        values, vectors = torch.linalg.eigh(matrix[free][:, free])
        mobility[run, free] = vectors[:, values < 1e-10].norm(dim=1)
    return mobility
