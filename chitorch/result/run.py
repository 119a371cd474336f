"""The record of one run, its status, and the state of a search between rounds."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from chitorch.result.labels import Axis

if TYPE_CHECKING:
    import typing_extensions

    Array = typing_extensions.TypeVar("Array", default=Any)  # so that a bare `Result` is complete
else:
    Array = TypeVar("Array")


class Status(StrEnum):
    """How a run ended. Each member equals its name as a lower-case string.

    Examples:
        >>> import chitorch
        >>> chitorch.Status.MAX_ITER == "max_iter"
        True
    """

    CONVERGED = "converged"
    """Its objective stopped decreasing, to within `tol`."""
    TARGET = "target"
    """Its objective reached `target`."""
    DISCARDED = "discarded"
    """The discard rule ended it, as unlikely to become the best."""
    DUPLICATE = "duplicate"
    """It had become the same model as a better run."""
    DIVERGED = "diverged"
    """It met NaN or infinity."""
    MAX_ITER = "max_iter"
    """It used its `max_iter` iterations."""
    STOPPED = "stopped"
    """The search ended first: by a budget, the callback, Ctrl-C, or another run's target."""
    STALLED = "stalled"
    """Under `least_squares`, it stopped improving at a point that is not a minimum."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Run(Generic[Array]):
    """The record of one run of a search, as found in `Result.runs`.

    Attributes:
        index: its place in `Result.runs`.
        objective: f, the function that was minimised, at its best point. It is infinite if
            the run never had a finite value.
        n_iter: its number of iterations.
        status: how it ended.
        history: f after each iteration, `[n_iter]`.
        rounds: the rounds of the search, from 0, in which it ran.
        duplicate_of: for a duplicate, the index of the better run with the same model.
        factors: its best point, one `[n_mode, rank]` array per mode, always on the CPU. Of the runs
            that moves have made, only the best few keep theirs, and the others have `None`.
        profiles: under `parafac2`, each slice's profiles at that point, otherwise `None`.
        x: its best point under `least_squares`, otherwise `None`.
        axes: the labels of each mode, if X had any.
        components: the names of the components, if they have any.
        move: `None` for one of the `n_init` starts, and else the move that made it: `"swap"`,
            `"cross"`, `"grow"` or `"restart"`.
        parent: the index of the run that the move started from, or `None`.

    Examples:
        >>> import chitorch, numpy
        >>> result = chitorch.nmf(numpy.diag([2.0, 1]), 1, random_state=0)
        >>> best = result.runs[result.best_index]
        >>> best.finished, round(best.objective / result.objective, 6)
        (True, 1.0)
    """

    index: int
    objective: float
    n_iter: int
    status: Status
    history: NDArray[np.float64] = field(repr=False)
    rounds: NDArray[np.int64] = field(repr=False)
    duplicate_of: int | None = field(repr=False)
    factors: list[Array] = field(repr=False)
    x: Array = field(repr=False)
    axes: tuple[Axis, ...] | None = field(default=None, repr=False)
    components: Axis | None = field(default=None, repr=False)
    move: str | None = field(default=None, repr=False)
    parent: int | None = field(default=None, repr=False)
    profiles: list[Array] = field(default=None, repr=False)  # type: ignore[arg-type]

    @property
    def finished(self) -> bool:
        """Whether the run converged, reached the target or used all of its iterations."""
        return self.status in (Status.CONVERGED, Status.TARGET, Status.MAX_ITER)


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchState:
    """The progress of a search, which `callback` is given after each round.

    In a round, some of the runs each make a few iterations. f is the function being minimised.

    Attributes:
        round: the rounds done so far.
        n_iter: the iterations of all runs so far.
        elapsed: seconds since the call began.
        objective: the lowest f so far.
        best_index: the run that has it.
        advanced: the runs that took part in this round.
        objectives: each run's lowest f, `[n_init]`.
        statuses: each run's status, or `None` until it has ended.

    Examples:
        >>> import chitorch, numpy
        >>> states = []
        >>> _ = chitorch.nmf(numpy.diag([2.0, 1]), 1, n_init=4, callback=states.append)
        >>> states[0].objectives.shape
        (4,)
    """

    round: int
    n_iter: int
    elapsed: float
    objective: float
    best_index: int
    advanced: tuple[int, ...]
    objectives: NDArray[np.float64] = field(repr=False)
    statuses: tuple[Status | None, ...] = field(repr=False)


def point_fields(model: str, arrays: list[Array]) -> dict[str, Any]:
    """Return a point as the fields `factors`, `profiles` and `x`. Unused ones are None."""
    if model == "parafac2":
        return {"factors": arrays[:3] or None, "profiles": arrays[3:] or None, "x": None}
    general = model == "least_squares"
    return {"factors": None if general else arrays or None, "x": arrays[0] if general else None}
