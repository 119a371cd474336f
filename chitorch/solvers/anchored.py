"""ANLS for a large dense matrix, in which only the first of a few iterations reads X in full.

The others multiply the factors' movement since then (`Anchored`). In float64 they do so with X in
float32, which changes nothing but the last digits of a step. On the CPU they use a sketch of X of
low rank instead, if its spectrum falls steeply. What that does to f is then measured, so f may
rise, and such iterations are undone.
"""

import torch
from torch import Tensor

from chitorch import stopping
from chitorch.data.anchored import Anchored
from chitorch.problems import CP
from chitorch.solvers.anls import ANLS
from chitorch.solvers.base import Solver, State, choose_runs

_PERIOD = 10  # iterations that share their anchors
_STEEP = 0.6  # the sketch's last singular value must be below this part of that at the rank
_TRUSTED = 0.5  # of the descent: a larger error of the sketch is a miss
_MOST_MISSES = 3
_SETTLED = 1e-2  # of f: after a larger gain, the factors still move too far for the sketch


class AnchoredANLS(Solver):
    """ANLS with anchored products. `single` is the same problem in float32.

    A state also has each run's `gain` in f over its last period, and counts its `misses`: the
    periods in which the sketch has misled it. After a few, the whole batch does without the sketch.
    """

    problem: CP

    def __init__(self, problem: CP, single: CP) -> None:
        self.problem, self._single, self._anls = problem, single, ANLS(problem, greedy=False)
        self._has_sketch = False
        if problem.device.type == "cpu" and single.compression_rank:
            spectrum = single.low_rank.spectrum
            self._has_sketch = spectrum[-1] < _STEEP * spectrum[problem.model.rank - 1]

    def start(self, points: Tensor) -> State:
        state = self._anls.start(points)
        return state | {
            "misses": torch.zeros_like(state["age"]),
            "gain": state["value"] + torch.inf,
        }

    def refresh(self, state: State) -> State:
        return self._anls.refresh(state)

    def advance(self, state: State, iterations: int) -> tuple[State, Tensor]:
        changes = []
        for done in range(0, iterations, _PERIOD):
            state, more = self._period(state, min(iterations - done, _PERIOD))
            changes.append(more)
            if stopping.is_stopped():
                break
        return state, torch.cat(changes, 1)

    def _period(self, state: State, iterations: int) -> tuple[State, Tensor]:
        """Iterate from new anchors."""
        if self._has_sketch and _trusts_sketch(state):
            return self._on_sketch(state, iterations)
        data, in_float32 = self.problem.data, self._single.data
        products = None if data.dtype == in_float32.dtype else Anchored(data, in_float32)
        new, changes = self._anls.advance(state, iterations, products)
        return new | {"gain": -changes.sum(1)}, changes

    def _on_sketch(self, state: State, iterations: int) -> tuple[State, Tensor]:
        """Iterate with the sketch, correct f for its error, and undo it all where f has risen."""
        products = Anchored(self.problem.data, self._single.low_rank)
        new, changes = self._anls.advance(state, iterations, products)
        error, descent = products.excess(self._single.data), -changes.clamp(max=0).sum(1)
        changes[:, 0] += error
        sums, missed = changes.cumsum(1), error.abs() > _TRUSTED * descent + new["floor"]
        new |= {"value": new["value"] + error, "gain": -sums[:, -1]}
        rose = sums[:, -1] > 0
        for name in ("point", "grams", "momentum", "value", "gain"):
            new[name] = choose_runs(rose, state[name], new[name])
        new["misses"] = state["misses"] + missed
        new["promise"] = new["promise"] + error.abs() / iterations  # a like gain is still to come
        sums = sums.clamp(max=0) * ~rose[:, None]  # the history is that of the best point so far
        return new, sums.diff(dim=1, prepend=torch.zeros_like(sums[:, :1]))


def _trusts_sketch(state: State) -> bool:
    """Return whether every run has settled, and none has been misled too often."""
    settled = state["gain"] < _SETTLED * state["value"]
    return bool((settled & (state["misses"] < _MOST_MISSES)).all())
