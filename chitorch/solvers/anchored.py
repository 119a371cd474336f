"""ANLS for a large dense matrix, in which only the first of a few iterations reads X in full.

The others multiply the factors' movement since then (`Anchored`). In float64 they do so with X in
float32, which changes nothing but the last digits of a step. On the CPU they use a sketch of X of
low rank instead, if its spectrum falls steeply. What that does to f is then measured, so f may
rise, and `Accelerated` undoes such iterations.
"""

import torch
from torch import Tensor

from chitorch.data.anchored import Anchored
from chitorch.problems import CP
from chitorch.solvers.anls import ANLS
from chitorch.solvers.base import Solver, State

_STEEP = 0.6  # the sketch's last singular value must be below this part of that at the rank
_TRUSTED = 0.5  # of the descent: a larger error of the sketch is a miss
_MOST_MISSES = 3
_SETTLED = 1e-2  # of f: after a larger gain, the factors still move too far for the sketch


class AnchoredANLS(Solver):
    """ANLS with anchored products. `single` is the same problem in float32.

    A state also counts each run's `misses`: the calls in which the sketch has misled it. After a
    few of those, the whole batch does without the sketch.

    Attributes:
        may_rise: whether it uses the sketch, with which an iteration can raise f.
    """

    problem: CP

    def __init__(self, problem: CP, single: CP) -> None:
        self.problem, self._single, self._anls = problem, single, ANLS(problem, greedy=False)
        self.may_rise = False
        if problem.device.type == "cpu" and single.compression_rank:
            spectrum = single.low_rank.spectrum
            self.may_rise = spectrum[-1] < _STEEP * spectrum[problem.model.rank - 1]

    def start(self, points: Tensor) -> State:
        state = self._anls.start(points)
        return state | {"misses": torch.zeros_like(state["age"])}

    def refresh(self, state: State) -> State:
        return self._anls.refresh(state)

    def advance(
        self, state: State, iterations: int, goal: Tensor | None = None
    ) -> tuple[State, Tensor]:
        """See `ANLS.advance`. The anchors are set anew in each call."""
        data, in_float32 = self.problem.data, self._single.data
        if not (self.may_rise and _trusts_sketch(state)):
            products = None if data.dtype == in_float32.dtype else Anchored(data, in_float32)
            return self._anls.advance(state, iterations, goal, products)
        products = Anchored(data, self._single.low_rank)
        new, changes = self._anls.advance(state, iterations, goal, products)
        error, descent = products.excess(in_float32), -changes.clamp(max=0).sum(1)
        changes[:, 0] += error
        missed = error.abs() > _TRUSTED * descent + new["floor"]
        new |= {"value": new["value"] + error, "misses": state["misses"] + missed}
        return new | {
            "promise": new["promise"] + error.abs() / iterations
        }, changes  # still to come


def _trusts_sketch(state: State) -> bool:
    """Return whether every run has settled, by the `gain` that `Accelerated` keeps of it."""
    settled = state["gain"] < _SETTLED * state["value"]
    return bool((settled & (state["misses"] < _MOST_MISSES)).all())
