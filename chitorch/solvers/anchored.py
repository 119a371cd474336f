"""ANLS for a large dense matrix, in which only a segment's first iteration reads X in full.

The others multiply the factors' movement since then (`Anchored`). In float64 they do so with X in
float32, which changes nothing but the last digits of a step. On the CPU they use a sketch of X of
low rank instead, if its spectrum falls steeply. That is checked against X after each segment.
"""

import torch
from torch import Tensor

from chitorch.data.anchored import Anchored
from chitorch.problems import CP
from chitorch.solvers.anls import ANLS
from chitorch.solvers.base import State, choose_runs

_STEEP = 0.6  # the sketch's last singular value, over that at the model's rank
_TRUSTED = 0.5  # of a segment's gain: an error of the sketch up to which the segment stands
_MOST_MISSES = 2


class AnchoredANLS(ANLS):
    """`single` is the problem in float32. A state counts the segments that the sketch has spoilt."""

    def __init__(self, problem: CP, single: CP) -> None:
        super().__init__(problem, greedy=False)
        self._single, self._sketch = single.data, None
        if problem.device.type == "cpu" and single.compression_rank:
            sketch = single.low_rank
            if sketch.spectrum[-1] < _STEEP * sketch.spectrum[problem.model.rank - 1]:
                self._sketch = sketch

    def start(self, points: Tensor) -> State:
        state = super().start(points)
        return state | {"misses": torch.zeros_like(state["age"])}

    def advance(self, state: State, iterations: int) -> tuple[State, Tensor]:
        if not self._sketch or (state["misses"] >= _MOST_MISSES).all():
            return self._advance_on_matrix(state, iterations)
        products = Anchored(self.problem.data, self._sketch)
        new, changes = self._advance(state, iterations, products)
        error, gain = products.excess(self._single), -changes.sum(1)
        missed = (state["misses"] >= _MOST_MISSES) | ~(error.abs() <= _TRUSTED * gain + new["floor"])
        # The error is spread over the segment, and a step of that size is still to be expected.
        changes = changes * (1 - (error / gain).nan_to_num(0).clamp(-1, 1))[:, None]
        new |= {"value": state["value"] + changes.sum(1), "promise": error.abs() / iterations}
        if missed.any():
            again, its_changes = self._advance_on_matrix(state, iterations)
            again["misses"] = state["misses"] + 1
            new = {name: choose_runs(missed, again[name], new[name]) for name in new}
            changes = choose_runs(missed, its_changes, changes)
        return new, changes

    def _advance_on_matrix(self, state: State, iterations: int) -> tuple[State, Tensor]:
        data, state = self.problem.data, state | {"promise": torch.zeros_like(state["value"])}
        products = data if data.dtype == torch.float32 else Anchored(data, self._single)
        return self._advance(state, iterations, products)
