"""ANLS with a second, slower extrapolation, for runs that creep along a flat valley.

Where few constraints are active, the components can turn into each other almost without changing f.
The extrapolation within an iteration cannot follow such a valley any faster without oscillating.
But ten iterations damp all other errors, and together they are a good step along the valley. So
that step is extrapolated in its turn, as by Nesterov (1983), with the restarts of O'Donoghue and
Candès (2015). The extrapolation raises f at first. If the ten iterations after it do not make up
for that, they are undone. So the history of a run is that of its best point, and never rises.
"""

import torch
from torch import Tensor

from chitorch import stopping
from chitorch.kernels.interface.momentum import shortened
from chitorch.solvers.anchored import AnchoredANLS
from chitorch.solvers.anls import ANLS
from chitorch.solvers.base import Solver, State, choose_runs

PERIOD = 10
"""The iterations between two extrapolations. Segments that are no multiple of this have none."""

_SETTLED = 3e-4  # of f: a run that gains more in a period is still choosing its minimum
_SLOW = 0.65  # of the gain of the period before: with less, the run converges fast enough
_LAG = 3.0  # the extrapolation after k good periods is k / (k + this)
_INNER_STREAK = 40.0  # which keeps the inner extrapolation short enough to damp


class Accelerated(Solver):
    """The `inner` solver, with an extrapolation before each period of a run that is slow.

    A state also has the `previous` period's point, the last period's `gain` in f, and the `streak`
    k of periods since the run became slow or was last undone.
    """

    def __init__(self, inner: ANLS | AnchoredANLS) -> None:
        self._inner, self.problem = inner, inner.problem
        model = inner.problem.model
        bounded = [mode for mode in model.free if mode not in model.signed]
        self._bounded = model.where_free(bounded).view(model.shape).to(inner.problem.device)

    def start(self, points: Tensor) -> State:
        return self._without_streak(self._inner.start(points))

    def refresh(self, state: State) -> State:
        return self._without_streak(self._inner.refresh(state))  # which has rescaled the components

    def _without_streak(self, state: State) -> State:
        zeros = torch.zeros_like(state["value"])
        return state | {"previous": state["point"], "gain": zeros + torch.inf, "streak": zeros}

    def advance(self, state: State, iterations: int) -> tuple[State, Tensor]:
        if iterations % PERIOD:
            return self._period(state | {"streak": 0 * state["streak"]}, iterations)
        changes = []
        for _ in range(iterations // PERIOD):
            state, more = self._period(state, PERIOD)
            changes.append(more)
            if stopping.is_stopped():
                break
        return state, torch.cat(changes, 1)

    def _period(self, state: State, iterations: int) -> tuple[State, Tensor]:
        """Extrapolate, iterate, and undo both for the runs whose f has risen."""
        point, streak = state["point"], state["streak"]
        extrapolates, goal, begun = streak > 0, None, state
        if not point.is_cpu or extrapolates.any():  # a GPU would have to wait for the answer
            beta = (streak / (streak + _LAG)).to(point.dtype)[:, None, None]
            goal = torch.lerp(point, state["previous"], -beta)
            goal.masked_fill_(self._bounded & ((goal < 0) | (point == 0)), 0)
            begun = state | {"momentum": shortened(state["momentum"], extrapolates, _INNER_STREAK)}
        new, changes = self._inner.advance(begun, iterations, goal)
        sums = changes.cumsum(1)
        gain, rose = -sums[:, -1], sums[:, -1] > 0
        slow = (gain > _SLOW * state["gain"]) & (gain < _SETTLED * new["value"])
        new["streak"] = (streak + 1) * (extrapolates | slow) * ~rose
        new |= {"previous": point, "gain": gain}
        if goal is None and not self._inner.may_rise:
            return new, changes
        for name in ("point", "grams", "momentum", "value", "gain"):
            new[name] = choose_runs(rose, state[name], new[name])
        # Flatness is judged on the last two iterations, but the period as a whole may gain more.
        still_to_gain = torch.where(extrapolates, 2 / iterations * new["gain"].abs(), 0)
        new["promise"] = new["promise"] + still_to_gain
        sums = sums.clamp(max=0) * ~rose[:, None]
        return new, sums.diff(dim=1, prepend=torch.zeros_like(sums[:, :1]))
