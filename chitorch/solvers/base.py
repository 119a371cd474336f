"""The interface of a solver, and operations on the state of a batch of runs."""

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
    """An iterative method that advances a batch of runs on one problem.

    All that it remembers is in the state. So a run can be paused, saved or moved between two calls
    of `advance`.
    """

    problem: Problem

    @abstractmethod
    def start(self, points: Tensor) -> State:
        """Return the state of runs that begin at `points`."""

    @abstractmethod
    def advance(self, state: State, iterations: int) -> tuple[State, Tensor]:
        """Iterate, and return the new state and the `[runs, iterations]` changes of f.

        It must leave `state` as it is, and never wait for the host.
        """

    def refresh(self, state: State) -> State:
        """Return the state with `value` computed anew, for runs whose `drift` has grown."""
        return state


def common_state(points: Tensor, value: Tensor) -> State:
    """Return the entries that every state has, for points at which f was just computed."""
    zeros = {name: torch.zeros_like(value) for name in ("drift", "floor", "promise")}
    return {"point": points, "value": value, **zeros}


def select(state: State, rows: Sequence[int]) -> State:
    """Return a copy of the state of the runs at these positions in the batch."""
    index = torch.tensor(rows, device=state["point"].device)
    return {name: tensor.index_select(0, index) for name, tensor in state.items()}


def concatenate(states: Sequence[State]) -> State:
    """Join the states of several batches into one."""
    if len(states) == 1:
        return states[0]
    return {name: torch.cat([state[name] for state in states]) for name in states[0]}


def choose_runs(condition: Tensor, then: Tensor, otherwise: Tensor) -> Tensor:
    """Return `then` for the runs at which the `[runs]` condition holds, else `otherwise`."""
    return torch.where(condition.view(-1, *[1] * (then.dim() - 1)), then, otherwise)
