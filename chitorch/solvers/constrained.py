"""The updates of a mode that has a constraint, known zeros or a roughness penalty.

Such a mode's rows may be tied to each other, so a step is taken or refused for the whole factor.
The updates are in plain torch, but a constraint may take its steps on the host, compiled by Numba.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from chitorch.constraints.quadratic import Quadratic
from chitorch.kernels.interface.block import negligible
from chitorch.kernels.reference.nnls import others_gram
from chitorch.losses import Entrywise
from chitorch.problems import CP
from chitorch.solvers.base import choose_runs
from chitorch.solvers.mode_updates import LossSums, ModeUpdate, NormalEquations

_MOST_TRIES = 12
_DAMPING = 4.0  # the factor on the curvature of a row whose loss rose more than predicted
_TRUSTED = 8.0  # times the predicted remainder: beyond that, a row's model may be close to zero


@dataclass
class _Projected(ModeUpdate):
    """What the constrained updates share: the penalties, the extrapolation and the restarts."""

    problem: CP

    def _quadratic(self, gram: Tensor, slope: Tensor) -> tuple[Quadratic, Tensor | float]:
        """Return the free columns' quadratic, given the loss's for all columns, and their l2."""
        block, held, penalty = self.block, self.block.held, self.problem.penalty
        origin, gram, slope = block.factor[:, held:], gram[:, held:, held:], slope[:, held:]
        zeros = self.problem.zeros.get(block.mode)
        if not penalty:
            return Quadratic(origin, gram, slope, None, zeros, block.passes), 0.0
        l1, l2, smooth = penalty.split(block.mode, *block.penalty[:, :, held:, None].unbind(1))
        gram = gram + torch.diag_embed(l2[:, :, 0])[..., None]
        slope = slope + l2 * origin + l1 / 2  # l1 is linear, since it needs a nonnegative mode here
        return Quadratic(origin, gram, slope, smooth, zeros, block.passes), l2

    def _trials(self, quadratic: Quadratic, momentum: Tensor) -> Tensor:
        """Return the extrapolated and the plain step's points, `[2, runs, k, n]`."""
        constraint = self.problem.model.constraints[self.block.mode]
        plain = constraint.descend(quadratic)
        further = plain.lerp(quadratic.origin, -momentum[:, 0, None, None].to(plain.dtype))
        return torch.stack([constraint.nearest(quadratic.zeros, further, None), plain])

    def _store(self, new: Tensor, others: Tensor) -> None:
        """Write the free columns. Those whose `[runs, rank]` norms in `others` are zero restart."""
        block, held = self.block, self.block.held
        constraint = self.problem.model.constraints[block.mode]
        if constraint.scale_free:
            dead = others[:, held:, None] <= negligible(new.dtype)
            new = torch.where(dead, block.spare[:, held:, block.rows], new)
        block.factor[:, held:] = new


@dataclass
class ProjectedUpdate(NormalEquations, _Projected):
    """The update under least squares, where the quadratic is exact."""

    def solve(self, momentum: Tensor, change: Tensor) -> None:
        block, old = self.block, self.block.factor
        others = others_gram(block.grams, block.mode)
        if (gram := block.row_grams) is None:
            quadratic, _ = self._quadratic(others[..., None], others @ old - block.rhs)
        else:
            quadratic, _ = self._quadratic(gram, (gram * old[:, None]).sum(2) - block.rhs)
        trials = self._trials(quadratic, momentum)
        far, plain = quadratic.change(trials)
        descends = far <= 0
        change += torch.where(descends, far, plain)
        new = choose_runs(descends, trials[0], trials[1])
        self._store(new, others.diagonal(0, 1, 2))


@dataclass
class ProjectedNewtonUpdate(_Projected):
    """A projected Newton step under another loss, which is damped until f falls.

    A shorter step along the same line could leave a set that is not convex. So the rows that did
    worse than predicted get more curvature, and the quadratic is solved again.
    """

    sums: LossSums
    loss: Entrywise

    def solve(self, momentum: Tensor, change: Tensor) -> None:
        loss, held = self.loss, self.block.held
        halves = self.sums.derivatives() / 2
        quadratic, l2 = self._quadratic(halves[:, :-1], halves[:, -1])
        new, waiting = quadratic.origin, torch.ones_like(change, dtype=torch.bool)
        for _ in range(_MOST_TRIES):
            trials = self._trials(quadratic, momentum)
            steps = trials - quadratic.origin
            whole = torch.nn.functional.pad(steps, (0, 0, held, 0))
            remainders = self.sums.remainders(whole)
            remainders += (l2 * steps.square()).sum(2)
            changes = quadratic.change(trials, remainders)
            predicted = (steps * quadratic.times(steps)).sum(2)
            good = changes <= 0
            if loss.positive:
                good &= ~((remainders > _TRUSTED * predicted) & (predicted > 0)).any(2)
            for trial, its_change, is_good in zip(trials, changes, good, strict=True):
                new = choose_runs(taken := waiting & is_good, trial, new)
                change += torch.where(taken, its_change, 0)
                waiting &= ~taken
            too_long = ~(remainders[1] <= 1.5 * predicted[1]) & waiting[:, None]
            if not too_long.any():
                break
            damping = torch.where(too_long, _DAMPING, 1.0)[:, None, None]
            quadratic = replace(quadratic, gram=quadratic.gram * damping)
        self._store(new, self.sums.norms())
