"""Rounding of floating-point solutions to exact ones with coefficients 0, ±1, ±½ and ±2.

The exact solutions form a manifold: the problem's symmetries, and often free parameters as well.
Each move pins one coefficient that can still slide along it to a simple value, and solves for the
others. When none can slide, the rest have either become simple too, or the attempt has failed.
"""

import time
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.matmul.algorithm import COEFFICIENTS
from chitorch.matmul.pinned import Pinned
from chitorch.problems import CP, Factorization
from chitorch.solvers.lm import LevenbergMarquardt

Factors = list[NDArray[np.float64]]

_EXACT = 1e-22  # f over ‖X‖²
_BOUND = 6.0  # on coefficients: beyond it a solve has drifted toward a border solution
_SNAP = 1e-4
_MOST_MOVES = 100
_SEGMENTS, _SEGMENT = 5, 6
_SIMPLE = torch.from_numpy(COEFFICIENTS)
_VALUE_COST = 1e3 * (_SIMPLE.abs() % 1 != 0) + 1e3 * (_SIMPLE.abs() == 2)  # try all 0 and ±1 first


def discretise(problem: CP, solutions: Sequence[Factors], deadline: float) -> Iterator[Factors]:
    """Yield the rounding of each solution that can be rounded, working on all as one batch."""
    x = torch.stack([_normalised(factors) for factors in solutions]).flatten(1)
    held = (x == 0) | (x.abs() == 1)
    x, alive = _solve(problem, x, held)
    tried = x.new_zeros(*x.shape, len(_SIMPLE), dtype=torch.bool)
    for _ in range(_MOST_MOVES):
        x, held, tried = x[alive], held[alive], tried[alive]
        distance, nearest = (x[:, :, None] - _SIMPLE).abs().min(2)
        # Pinning what has become simple by itself shrinks the systems, and takes out the entries
        # that vanish only to second order, at which the solves would crawl.
        held |= distance < _SNAP
        x, simple = torch.where(held, _SIMPLE[nearest], x), held.all(1)
        for point in x[simple]:
            factors = problem.model.factors(point.view(1, *problem.shape))
            yield [factor[0].T.numpy() for factor in factors]
        if not len(x) or time.monotonic() > deadline:
            return

        x, _ = _solve(problem, x, held)
        mobility = _mobility(problem, x, held)
        cost = (x[:, :, None] - _SIMPLE).abs() / mobility[:, :, None] + _VALUE_COST
        excluded = tried | (mobility < 1e-4)[:, :, None]
        cost, move = cost.masked_fill(excluded, torch.inf).flatten(1).min(1)
        alive = cost.isfinite() & ~simple
        runs = alive.nonzero()[:, 0]
        entry, value = move[runs] // len(_SIMPLE), move[runs] % len(_SIMPLE)
        tried[runs, entry, value] = True
        trial, pinned, row = x[runs], held[runs], torch.arange(len(runs), device=x.device)
        trial[row, entry], pinned[row, entry] = _SIMPLE[value], True
        trial, solved = _solve(problem, trial, pinned)
        x[runs[solved]], held[runs[solved]] = trial[solved], pinned[solved]


def _normalised(factors: Factors) -> Tensor:
    """Return the factors as `[rank, Σn]`, scaled so that each column of U and V peaks at 1."""
    u, v, w = (torch.tensor(factor.T, device="cpu") for factor in factors)
    for factor in (u, v):
        largest = factor.gather(1, factor.abs().argmax(1, keepdim=True))
        factor /= largest.masked_fill(largest == 0, 1)
        w *= largest
    return torch.cat([u, v, w], 1)


def _solve(problem: CP, x: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
    """Move the free coefficients back to an exact solution, and tell for which runs that worked."""
    x, solved = x.clone(), x.new_zeros(len(x), dtype=torch.bool)
    runs = torch.arange(len(x), device=x.device)
    damping = x.new_full((len(x),), 1e-3, dtype=torch.float64)
    for _ in range(_SEGMENTS):
        if not len(runs):
            break
        pinned = Pinned(problem, x[runs], held[runs])
        solver = LevenbergMarquardt(cast(Factorization, pinned))
        start = solver.start(pinned.points) | {"damping": damping[runs].to(pinned.device)}
        state, _ = solver.advance(start, _SEGMENT)
        x[runs], damping[runs] = pinned.spread(state["point"]).cpu(), state["damping"].cpu()
        value, before = state["value"].cpu(), start["value"].cpu()
        solved[runs] = value < _EXACT
        runs = runs[(value >= _EXACT) & (value < before / 10)]
    return x, solved & (x.abs().amax(1) < _BOUND)


def _mobility(problem: CP, x: Tensor, held: Tensor) -> Tensor:
    """Return how far each coefficient can move in a unit step within the Jacobian's null space."""
    pinned = Pinned(problem, x, held)
    values, vectors = torch.linalg.eigh(pinned.linearize(pinned.points).matrix)
    lengths = (vectors * (values < 1e-11)[:, None]).norm(dim=2)
    return pinned.spread(lengths, lengths.new_zeros(x.shape)).cpu()
