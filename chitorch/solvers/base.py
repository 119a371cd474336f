"""What a solver must offer, and the state of a batch of runs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from chitorch.problems import Problem

State = dict[str, Tensor]
"""Tensors with the run as the leading axis. Every solver has these, the last four in float64:

- `point`: the best point so far.
- `value`: f at the latest point.
- `drift`: a bound on the error of `value`, which may be a running sum.
- `floor`: the change of f that rounding alone can cause.
- `promise`: a decrease that the solver still expects, although the last values do not show it.
"""


class Solver(ABC):
    """A stationary method: two calls of `advance` give the same as one of their joint length."""

    problem: Problem

    @abstractmethod
    def start(self, points: Tensor) -> State: ...

    @abstractmethod
    def advance(self, state: State, iterations: int) -> tuple[State, Tensor]:
        """The new state, and each iteration's change of f, `[runs, iterations]`.

        It leaves `state` as it is, and never waits for the host.
        """

    def refresh(self, state: State) -> State:
        """Measure `value` anew, for runs whose `drift` has grown."""
        return state


def common_state(points: Tensor, value: Tensor) -> State:
    """The entries that every state has, for points at which f was just measured."""
    zeros = {name: torch.zeros_like(value) for name in ("drift", "floor", "promise")}
    return {"point": points, "value": value, **zeros}


def select(state: State, rows: Sequence[int]) -> State:
    index = torch.tensor(rows, device=state["point"].device)
    return {name: tensor.index_select(0, index) for name, tensor in state.items()}


def concatenate(states: Sequence[State]) -> State:
    if len(states) == 1:
        return states[0]
    return {name: torch.cat([state[name] for state in states]) for name in states[0]}


def choose_runs(condition: Tensor, then: Tensor, otherwise: Tensor) -> Tensor:
    """`torch.where` with a condition per run."""
    return torch.where(condition.view(-1, *[1] * (then.dim() - 1)), then, otherwise)
