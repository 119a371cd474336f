"""The plain values that describe a search."""

import os
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray

from chitorch.extras import require
from chitorch.result.labels import Axis

if TYPE_CHECKING:
    import typing_extensions
    from pandas import DataFrame
    from tensorly.cp_tensor import CPTensor

    Array = typing_extensions.TypeVar("Array", default=Any)  # so that a bare `Result` is complete
else:
    Array = TypeVar("Array")

Floats: TypeAlias = NDArray[np.floating]
Matrix: TypeAlias = NDArray[np.float64]

SAME_MINIMUM = 1e-5
"""Finished runs whose objectives agree to this fraction count as having found the same minimum."""


class Status(StrEnum):
    """How a run ended. Each member equals its name as a lower-case string."""

    CONVERGED = "converged"
    """Its values of f became flat."""
    TARGET = "target"
    """It brought f down to `target`."""
    DISCARDED = "discarded"
    """The discard rule gave up on it."""
    DUPLICATE = "duplicate"
    """It had become the same model as a better run."""
    DIVERGED = "diverged"
    """It met NaN or infinity."""
    MAX_ITER = "max_iter"
    """It used its `max_iter` iterations."""
    STOPPED = "stopped"
    """The search ended first: by a budget, the callback, Ctrl-C, or another run's target."""
    STALLED = "stalled"
    """Under `least_squares`, its values became flat at a point that is not a minimum."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Run(Generic[Array]):
    """One start, and what became of it.

    Attributes:
        index: its place among the starts.
        objective: f of its factors; infinite if it never had a finite value.
        n_iter: its iterations.
        status: how it ended.
        history: f after each iteration, `[n_iter]`.
        rounds: the rounds of the search, from 0, in which it ran.
        duplicate_of: for a duplicate, the index of the run that it had joined.
        factors: its best point, as in `Result`, but always in the host's memory.
        x: the same, for `least_squares`.
        axes: as in `Result`.
        components: as in `Result`.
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

    @property
    def finished(self) -> bool:
        """Whether it was run to its end, rather than dropped or stopped."""
        return self.status in (Status.CONVERGED, Status.TARGET, Status.MAX_ITER)


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchState:
    """What `callback` is given after each round.

    Attributes:
        round: the rounds done so far.
        n_iter: the iterations of all runs so far.
        elapsed: seconds since the call began.
        objective: the lowest f so far.
        best_index: the run that has it.
        advanced: the runs that took part in this round.
        objectives: each run's lowest f, `[n_init]`.
        statuses: each run's status, or `None` while it is open.
    """

    round: int
    n_iter: int
    elapsed: float
    objective: float
    best_index: int
    advanced: tuple[int, ...]
    objectives: NDArray[np.float64] = field(repr=False)
    statuses: tuple[Status | None, ...] = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Generic[Array]):
    """The best of many runs, and the record of them all.

    It is a `Result[Tensor]` for torch input and for `least_squares`, and else holds NumPy arrays.

    Attributes:
        model: the name of the function that made it.
        factors: one `[n_mode, rank]` array per mode. They carry the scale, and the largest
            component comes first. `[W, W]` for `symnmf`, and `None` for `least_squares`.
        x: the solution of `least_squares`, otherwise `None`.
        objective: f of exactly these factors, penalties included.
        relative_error: ‖X − model‖ / ‖X‖ over the observed entries, with their weights. For
            `least_squares`, the residual's norm over its lowest norm at a start.
        converged: whether the best run converged or reached the target.
        degenerate: whether its components grow without bound and cancel.
        runs: every run, in the order of the starts.
        best_index: the run that won.
        random_state: the seed, which repeats the search when passed back.
        target: the value of f at which the search would stop, or did.
        elapsed: the seconds that the call took.
        axes: the labels of each mode, if X had any.
        components: the names of the components, if a fixed factor's columns gave them any.
        loss: `"squared"`, `"kl"`, `"itakura-saito"` or `"huber"`: what `objective` sums.
        delta: that of Huber's loss, otherwise `None`.
        covariance: of `x`, as SciPy's `curve_fit` has it: (JᵀJ)⁻¹·f / (residuals − parameters).
            It is infinite where the data cannot tell, and `None` for a factorization.
    """

    model: str
    factors: list[Array]
    x: Array
    objective: float
    relative_error: float
    converged: bool
    degenerate: bool
    runs: tuple[Run[Array], ...]
    best_index: int
    random_state: int
    target: float
    elapsed: float
    axes: tuple[Axis, ...] | None
    components: Axis | None = None
    loss: str = "squared"
    delta: float | None = None
    covariance: Array = None  # type: ignore[assignment]

    @property
    def standard_errors(self) -> Array:
        """Of `x`: the square roots of the diagonal of `covariance`."""
        covariance: Any = self.covariance
        errors: Any = None if covariance is None else covariance.diagonal() ** 0.5
        return errors

    @property
    def n_iter(self) -> int:
        """The iterations of all runs together."""
        return sum(run.n_iter for run in self.runs)

    @property
    def n_reached(self) -> int:
        """How many starts reached the best minimum.

        These are the best run, finished runs whose f is within 1e-5 (relative) of its own, and
        duplicates of them. A discarded or stopped run has reached nothing.
        """
        level = max(self.objective * (1 + SAME_MINIMUM), self.target)
        ends = (self.original(run) for run in self.runs)
        return sum(
            run.index == self.best_index or (run.finished and run.objective <= level)
            for run in ends
        )

    def original(self, run: Run[Array]) -> Run[Array]:
        """The run that a duplicate had joined, in the end. Any other run is its own original."""
        while run.duplicate_of is not None and run.index != self.best_index:
            run = self.runs[run.duplicate_of]
        return run

    @property
    def cp_tensor(self) -> "CPTensor":
        """The same model as a tensorly `CPTensor`: unit columns, with weights.

        Its arrays are those of tensorly's backend at the time of asking, since tensorly's functions
        take no others.
        """
        import tensorly  # slow to import, and most calls never need it

        factors = self._factors("cp_tensor")
        norms = [factor.double().norm(dim=0) for factor in factors]
        weights = torch.stack(norms).prod(0).to(factors[0].dtype)
        parts = [weights] + [
            (factor / torch.where(norm > 0, norm, 1)).to(factor.dtype)
            for factor, norm in zip(factors, norms, strict=True)
        ]
        if tensorly.get_backend() != "pytorch":
            parts = [tensorly.tensor(part.cpu().numpy()) for part in parts]
        return tensorly.cp_tensor.CPTensor((parts[0], parts[1:]))

    @property
    def labelled_factors(self) -> list["DataFrame"]:
        """The factors as DataFrames, with X's labels on the rows and a column per component."""
        pandas = require("pandas", "pandas", "labelled_factors")
        frames = [pandas.DataFrame(f.cpu().numpy()) for f in self._factors("labelled_factors")]
        for frame, axis in zip(frames, self.axes or (), strict=False):
            frame.index = axis.index
        for frame in frames:
            columns = self.components.index if self.components else frame.columns
            frame.columns = columns.rename("component") if columns.names == [None] else columns
        return frames

    def reconstruct(self) -> Array:
        """The model as a dense array, of X's shape."""
        full = outer_sum(self._factors("reconstruct()"))
        return cast(Array, full if isinstance(self.factors[0], torch.Tensor) else full.numpy())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to exactly this path, for `chitorch.load`."""
        from chitorch.result.file import save

        save(self, path)

    def __repr__(self) -> str:
        from chitorch.result.display import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from chitorch.result.display import as_html

        return as_html(self)

    def _factors(self, purpose: str) -> list[torch.Tensor]:
        if self.factors is None:
            raise AttributeError(f"{purpose} is for factorizations; least_squares gives x")
        return [f if isinstance(f, torch.Tensor) else torch.from_numpy(f) for f in self.factors]


def point_fields(model: str, arrays: list[Array]) -> dict[str, Any]:
    """`factors` and `x`. The one that the model lacks is None, which their types leave out."""
    general = model == "least_squares"
    return {"factors": None if general else arrays, "x": arrays[0] if general else None}


def outer_sum(factors: list[torch.Tensor]) -> torch.Tensor:
    """The dense tensor of `[n, rank]` factors."""
    first, *middle, last = factors
    for factor in middle:
        first = (first[:, None] * factor).flatten(0, 1)
    return (first @ last.T).reshape([len(factor) for factor in factors])
