"""Greedy coordinate descent for the CPU (Hsieh and Dhillon 2011).

Each row takes its own path, so this is scalar code.
"""

from typing import Any

import numpy as np

from chitorch.kernels.cpu.compiler import Array, in_parallel, jit
from chitorch.kernels.cpu.launch import Team, threaded
from chitorch.kernels.cpu.tile import shrink
from chitorch.kernels.interface.block import GREEDY_FRACTION, GREEDY_STEPS, Block, negligible
from chitorch.kernels.reference.nnls import block_gram


def solve_greedy(block: Block) -> Array:
    """Return the block's solution, `[runs, rank, n]`."""
    whole, held = block.factor.numpy().copy(), block.held
    gram = block_gram(block).permute(0, 3, 1, 2)
    given = (gram[:, :, held:, :held] * block.factor.mT[:, :, None, :held]).sum(3).mT
    tensors = gram[:, :, held:, held:], block.rhs[:, held:] - given, block.penalty[:, :, held:]
    new = whole[:, held:].copy()
    arrays = (*(tensor.contiguous().numpy() for tensor in tensors), new)
    _solve(50 * new.size * new.shape[1], arrays, block.nonnegative, negligible(block.point.dtype))
    whole[:, held:] = new
    return whole


@threaded
def _solve(team: Team, arrays: tuple[Any, ...], nonnegative: bool, dead: float) -> None:
    _, rank, n = arrays[1].shape
    _solve_runs(team, (arrays, np.empty((team[0], n, rank)), nonnegative, dead))


@in_parallel
def _solve_runs(thread: int, threads: int, args: tuple[Any, ...]) -> None:
    (grams, rhs, penalty, new), residuals, nonnegative, dead = args
    for run in range(thread, len(new), threads):
        problem = grams[run], rhs[run], penalty[run, 0], nonnegative, dead
        _solve_run(problem, new[run], residuals[thread])


@jit
def _solve_run(problem: tuple[Any, ...], new: Array, residuals: Array) -> None:
    grams, rhs, l1, nonnegative, dead = problem
    rank, n = new.shape
    largest = 0.0
    for row in range(n):
        gram = grams[row % len(grams)]
        for s in range(rank):
            if gram[s, s] <= dead:
                new[s, row] = 0
        for s in range(rank):
            residuals[row, s] = rhs[s, row]
            for t in range(rank):
                residuals[row, s] -= gram[s, t] * new[t, row]
        largest = max(largest, _best(gram, residuals[row], new[:, row], l1, nonnegative, dead)[0])
    for row in range(n):
        gram, residual = grams[row % len(grams)], residuals[row]
        for _ in range(GREEDY_STEPS * rank):
            gain, s, goal = _best(gram, residual, new[:, row], l1, nonnegative, dead)
            if gain <= GREEDY_FRACTION * largest:
                break
            step = goal - new[s, row]
            new[s, row] = goal
            for t in range(rank):
                residual[t] -= gram[s, t] * step


@jit
def _best(
    gram: Array, residual: Array, row: Array, l1: Array, nonnegative: bool, dead: float
) -> tuple[float, int, float]:
    """Return the largest gain of a step in one coordinate, that coordinate, and its new value."""
    best = (0.0, 0, 0.0)
    for s in range(len(row)):
        if gram[s, s] > dead:
            goal = shrink(residual[s] + gram[s, s] * row[s], l1[s] / 2, nonnegative) / gram[s, s]
            step = goal - row[s]
            gain = step * (2 * residual[s] - gram[s, s] * step) - l1[s] * (abs(goal) - abs(row[s]))
            if gain > best[0]:
                best = (gain, s, goal)
    return best
