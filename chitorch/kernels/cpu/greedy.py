"""Greedy coordinate descent for the CPU (Hsieh and Dhillon 2011).

Each row takes its own path, so this is scalar code.
"""

import torch
from torch import Tensor

from chitorch.kernels.cpu.language import BOOL, Array, Value, Variable, loop, maximum, when, where
from chitorch.kernels.cpu.launch import Team, kernel
from chitorch.kernels.cpu.quadratic import shrink
from chitorch.kernels.interface.block import GREEDY_FRACTION, GREEDY_STEPS, Block, negligible
from chitorch.kernels.reference.nnls import block_gram


def solve_greedy(block: Block) -> Tensor:
    """Return the block's solution, `[runs, rank, n]`."""
    new = block.factor.clone(memory_format=torch.contiguous_format)
    grams = block_gram(block).permute(0, 3, 1, 2)
    arrays = new, grams, block.rhs, block.penalty[:, 0]
    constants = {"nonnegative": block.nonnegative, "dead": negligible(new.dtype)}
    _solve.bind(50 * new.numel() * new.shape[1], *arrays, block.held, **constants)()
    return new


@kernel
def _solve(
    team: Team,
    factor: Array,
    grams: Array,
    rhs: Array,
    l1: Array,
    held: Value,
    nonnegative: bool,
    dead: float,
) -> None:
    runs, rank, n = factor.shape
    residuals = team.scratch(factor.type, n, rank)

    def row_of(run: Value, row: Value) -> tuple[Array, Array, Array]:
        return factor[run, :, row], grams[run, row % grams.shape[1]], residuals[row]

    def best_step(run: Value, row: Value) -> tuple[Value, Value, Value]:
        """Return the largest gain in one coordinate, that coordinate, and its new value."""
        (a, gram, residual), best = row_of(run, row), (Variable(0.0), Variable(0), Variable(0.0))
        for s in loop(held, rank):
            goal = shrink(residual[s] + gram[s, s] * a[s], l1[run, s] / 2, nonnegative) / gram[s, s]
            step, growth = goal - a[s], abs(goal) - abs(a[s])
            gain = step * (2 * residual[s] - gram[s, s] * step) - l1[run, s] * growth
            with when((gram[s, s] > dead) & (gain > best[0])):
                for variable, value in zip(best, (gain, s, goal), strict=True):
                    variable.set(value)
        return best

    for run in team.tasks(runs):
        largest = Variable(0.0)
        for row in loop(n):
            a, gram, residual = row_of(run, row)
            for s in loop(held, rank):
                a[s] = where(gram[s, s] <= dead, 0, a[s])
            for s in loop(rank):
                residual[s] = rhs[run, s, row]
                for t in loop(rank):
                    residual[s] -= gram[s, t] * a[t]
            largest.set(maximum(largest, best_step(run, row)[0]))
        for row in loop(n):
            (a, gram, residual), going = row_of(run, row), Variable(True, BOOL)
            for _ in loop(GREEDY_STEPS * (rank - held), only_while=going):
                gain, s, goal = best_step(run, row)
                with when(going.set(gain > GREEDY_FRACTION * largest)):
                    step, a[s] = goal - a[s], goal
                    for t in loop(rank):
                        residual[t] -= gram[s, t] * step
