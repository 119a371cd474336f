"""Carrying a matrix factorization over to other rows: H is kept, and W is solved for.

This is how a run goes from a sample of the rows to a larger one, and at last to all of them.
"""

from functools import partial

import torch
from torch import Tensor

from chitorch.data import Data
from chitorch.kernels import Method
from chitorch.kernels.interface.momentum import initial_momentum
from chitorch.losses import Entrywise
from chitorch.problems import CP
from chitorch.solvers.row_update import RowProblem
from chitorch.solvers.updates import method_of

_PASSES = {Method.ACTIVE: 3, Method.CYCLIC: 20, Method.EXACT: 1}  # in one call of the kernel
_MOST_CALLS, _SOLVED = 30, 1e-7  # the latter is a call's share of the first one's gain
_LIFT = 1e-2  # of an entry's size in a model of rank one, where the model must be positive


def with_rows_solved(problem: CP, columns: Tensor, newton_steps: int) -> Tensor:
    """Return the points that have the `[runs, rank, n]` factor `columns`, and the best W for it.

    Under another loss than least squares, W solves the weighted least-squares problem that is
    nearest to it, and then gets so many Newton steps.
    """
    model, loss = problem.model, problem.loss
    points = columns.new_zeros(len(columns), *problem.shape)
    own, short = model.factors(points)
    short.copy_(_lifted(problem, columns) if loss.positive else columns)
    problem.feasible(points)
    penalty = points.new_zeros(len(points), 2, model.rank)
    if problem.penalty:
        penalty[:, 0], penalty[:, 1] = problem.penalty.l1[0], problem.penalty.l2[0]
    method = method_of(problem, 0, active=problem.device.type == "cpu")
    terms = loss.terms if isinstance(loss, Entrywise) else None
    rows = RowProblem(terms, model.constraints[0].nonnegative, method, _PASSES[method], 0)
    weights = problem.row_metric[model.rows[1]].square().to(short) * short
    task = partial(_solve_block, rows, loss.positive, newton_steps)
    factor = problem.data.row_factor(own)
    factor.apply(task, [short, weights, penalty])
    factor.store()
    return points


def _lifted(problem: CP, columns: Tensor) -> Tensor:
    """Return H without zeros, which would rule out counts that the sample happened to lack."""
    assert problem.model.profiles
    profile, held = torch.from_numpy(problem.model.profiles[1]).to(columns), problem.model.held[1]
    typical = columns.sum(2, True) * (profile / profile.sum())
    floor = typical * torch.where(columns.any(1, True), _LIFT, 1)
    floor[:, :held] = 0
    return torch.where(floor > 0, columns.maximum(floor), columns)


def _solve_block(
    rows: RowProblem,
    positive: bool,
    newton_steps: int,
    data: Data,
    own: Tensor,
    short: Tensor,
    weighted: Tensor,
    penalty: Tensor,
) -> list[Tensor]:
    """Fill `own` for one block. `weighted` is H times the columns' weights in least squares."""
    momentum, change = initial_momentum(len(own), own.device), own.new_zeros(len(own)).double()
    grams = (weighted @ short.mT)[:, None].repeat(1, 2, 1, 1)
    plain, point = rows._replace(terms=None), torch.cat([own, weighted], 2)
    squared, its_penalty = (data.unweighted, 0 * penalty) if rows.terms else (data, penalty)
    if rows.terms and squared.weights:  # whose row Grams would have the columns' weights twice
        point[:, :, own.shape[2] :] = short
    update, first = plain.update(squared, point, grams, its_penalty), None
    factor = update.prepare().factor
    for _ in range(_MOST_CALLS):
        update.solve(momentum, change.zero_())
        first = change.clone() if first is None else first
        if rows.terms or (change >= _SOLVED * first).all():
            break
    if positive:
        factor += _LIFT * factor.mean(1, True)
    if rows.terms and newton_steps:
        point[:, :, own.shape[2] :] = short
        update = rows.update(data, point, grams, penalty)
        for _ in range(newton_steps):
            update.solve(momentum, change)
    own.copy_(factor)
    return [change]
