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
from chitorch.solvers.base import State

_STEEP = 0.6  # the sketch's last singular value, over that at the model's rank
_TRUSTED = 0.5  # of the descent: a larger error of the sketch is a miss
_MOST_MISSES = 3


class AnchoredANLS(ANLS):
    """`single` is the problem in float32. A state counts the sketch's `misses`."""

    def __init__(self, problem: CP, single: CP) -> None:
        super().__init__(problem, greedy=False)
        self._single = single
        if problem.device.type == "cpu" and single.compression_rank:
            spectrum = single.low_rank.spectrum
            self.may_rise = spectrum[-1] < _STEEP * spectrum[problem.model.rank - 1]

    def start(self, points: Tensor) -> State:
        state = super().start(points)
        return state | {"misses": torch.zeros_like(state["age"])}

    def advance(
        self, state: State, iterations: int, goal: Tensor | None = None
    ) -> tuple[State, Tensor]:
        data, matrix = self.problem.data, self._single.data
        if not self.may_rise or state["misses"].max() >= _MOST_MISSES:
            products = data if data.dtype == matrix.dtype else Anchored(data, matrix)
            return self._advance(state, iterations, goal, products)
        products = Anchored(data, self._single.low_rank)
        new, changes = self._advance(state, iterations, goal, products)
        error, descent = products.excess(matrix), -changes.clamp(max=0).sum(1)
        changes[:, 0] += error
        missed = error.abs() > _TRUSTED * descent + new["floor"]
        new |= {"value": new["value"] + error, "misses": state["misses"] + missed}
        return new | {"promise": error.abs() / iterations}, changes  # a like gain is still to come
