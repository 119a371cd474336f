"""The table of all runs, as arrays with one entry per run."""

from dataclasses import dataclass, field, fields
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chitorch.result import Status
from chitorch.scheduling.histories import Histories

Runs = NDArray[np.int64]
Floats = NDArray[np.float64]

OPEN = -1
STATUSES = tuple(Status)
CODE = {status: code for code, status in enumerate(STATUSES)}

_EPS = np.finfo(float).eps
LEAST_TOL = 4 * _EPS
_HALF_WINDOW = 5


@dataclass(frozen=True)
class Report:
    """The progress that some runs made in one segment.

    Attributes:
        values: `[runs, iterations + 1]`, f before the segment and after each iteration.
        floor: the change of f that rounding alone can cause.
        promise: a decrease that the solver expects, although the values do not show it.
        largest: the norm of the largest component, where components can cancel.
        sketch: `[runs, k]`, whose squared distances estimate those between the models.
    """

    values: Floats
    floor: Floats
    promise: Floats
    largest: Floats
    sketch: Floats


@dataclass
class RunTable:
    """The history and status of every run.

    Attributes:
        history: f at the start and after each iteration.
        age: iterations done (h).
        best: the lowest value of the history.
        status: `OPEN`, or a place in `STATUSES`.
        tol: the flatness at which the run has converged (ε).
        solver_since: the age at which it last changed solver. Flatness is judged from there on.
        priority: χ, lowest first.
        duplicate_of: the better run that has the same model, or −1.
        floor, promise, sketch: as in the latest `Report`.
        released: the run has ended for good, since its factors were freed.
        first: the runs before this one no longer compete with those from it on.
        starts: how many consecutive runs form a group. A run competes only within its group.
    """

    history: Histories
    age: Runs
    best: Floats
    status: NDArray[np.int8]
    tol: Floats
    solver_since: Runs
    priority: Floats
    duplicate_of: Runs
    floor: Floats
    promise: Floats
    sketch: Floats
    released: NDArray[np.bool_]
    starts: int
    first: int = 0
    _buffers: dict[str, NDArray[Any]] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def of(initial: Floats, tol: float, starts: int | None = None) -> "RunTable":
        """Return a table of runs that start at these values of f, by default in one group."""
        n, finite = len(initial), np.isfinite(initial)
        best = np.where(finite, initial, np.inf)
        return RunTable(
            history=Histories(best[:, None]),
            age=np.zeros(n, np.int64),
            best=best,
            status=np.where(finite, OPEN, CODE[Status.DIVERGED]).astype(np.int8),
            tol=np.full(n, max(tol, LEAST_TOL)),
            solver_since=np.zeros(n, np.int64),
            priority=np.zeros(n),
            duplicate_of=np.full(n, -1),
            floor=np.zeros(n),
            promise=np.zeros(n),
            sketch=np.zeros((n, 0)),
            released=np.zeros(n, bool),
            starts=starts or n,
        )

    def append(self, new: "RunTable") -> None:
        """Add the runs of `new`, which have not advanced yet. A sole group grows to hold them.

        Each column is a view of a buffer that doubles when it is full, so that adding a few runs
        does not copy the sketches of all the others.
        """
        first, total = len(self.age), len(self.age) + len(new.age)
        self.history.append(new.best[:, None])
        for name in COLUMNS:
            old, added, buffer = getattr(self, name), getattr(new, name), self._buffers.get(name)
            if buffer is None or old.base is not buffer or len(buffer) < total:
                buffer = self._buffers[name] = np.zeros((first + total, *old.shape[1:]), old.dtype)
                buffer[:first] = old
            buffer[(slice(first, total), *map(slice, added.shape[1:]))] = added
            setattr(self, name, buffer[:total])
        if self.starts == first:
            self.starts = total

    @property
    def open(self) -> Runs:
        """The runs that have not ended."""
        return (self.status == OPEN).nonzero()[0]

    @property
    def leader(self) -> int:
        """The run with the lowest value (r_min)."""
        return int(self.best.argmin())

    def by_group(self, column: NDArray[Any]) -> NDArray[Any]:
        """Return a column as `[groups, starts]`."""
        return column.reshape(-1, self.starts)

    def runs_of(self, groups: Runs) -> Runs:
        """Return all the runs of these groups."""
        return (groups[:, None] * self.starts + np.arange(self.starts)).ravel()

    def rivals(self, excluded: NDArray[np.bool_] | bool = False) -> Floats:
        """Return the best values as `[groups, starts]`, with ∞ for runs that do not compete."""
        values = np.where(excluded, np.inf, self.best)
        values[: self.first] = np.inf
        return self.by_group(values)

    def leader_of(self, runs: Runs) -> Runs:
        """Return, for each of these runs, the run with the lowest value in its group."""
        groups = runs // self.starts
        return groups * self.starts + self.rivals().argmin(1)[groups]

    def has(self, *statuses: Status) -> NDArray[np.bool_]:
        """Return whether each run has one of these statuses."""
        return reduce(np.logical_or, [self.status == CODE[status] for status in statuses])

    def status_of(self, run: int) -> Status | None:
        return None if self.status[run] == OPEN else STATUSES[self.status[run]]

    def end(self, runs: Runs | int, status: Status) -> None:
        self.status[runs] = CODE[status]

    def reopen(self, runs: Runs | int) -> None:
        """Queue the runs again, to go on from their best points with another solver."""
        runs = np.compress(~np.ravel(self.released[runs]), runs)
        self.status[runs], self.duplicate_of[runs] = OPEN, -1
        self.solver_since[runs] = self.age[runs]

    def restart(self, runs: Runs) -> None:
        """Queue the runs again, as they were before their first iteration."""
        self.age[runs], self.priority[runs], self.best[runs] = 0, 0, self.history.at(runs, 0)
        self.reopen(runs)

    def value(self, runs: Runs | int, ago: Runs | int = 0) -> Floats:
        """Return f `ago` iterations before the latest, but no earlier than the start."""
        return self.history.at(runs, np.maximum(self.age[runs] - ago, 0))

    def history_of(self, run: int) -> Floats:
        """Return a view of a run's f at the start and after each iteration."""
        return self.history.of(run, self.age[run])

    def window(self, runs: Runs, length: int) -> Floats:
        """Return the latest `length` values of each run, latest first."""
        return self.value(runs[:, None], np.arange(length))

    def extend(self, runs: Runs, report: Report) -> None:
        """Append a segment. A run that meets NaN keeps the history it had, and has diverged."""
        if not self.sketch.size:
            self.sketch = np.zeros((len(self.age), report.sketch.shape[1]))
        self.floor[runs], self.promise[runs] = report.floor, report.promise
        self.sketch[runs] = report.sketch
        finite = np.isfinite(report.values).all(1)
        self.end(runs[~finite], Status.DIVERGED)
        runs, values = runs[finite], report.values[finite]

        ages = self.age[runs, None] + np.arange(1, values.shape[1])
        # The solver may have measured anew the point that the segment began at.
        restarted = self.solver_since[runs] == self.age[runs]
        known = np.where(restarted, self.best[runs], self.value(runs))
        moved = np.abs(values[:, 0] - known) > 1e-13 * values[:, -1]
        self._shift(runs[moved], values[moved, 0], known[moved])
        self.history.write(runs, ages, values[:, 1:])
        self.age[runs] = ages[:, -1]
        self.best[runs] = np.minimum(self.best[runs], values[:, 1:].min(1))

    def correct(self, exact: Floats) -> None:
        """Set all runs' best values to ones that were measured exactly."""
        finite = np.isfinite(exact)
        runs = np.flatnonzero(finite & (exact != self.best))
        self._shift(runs, exact[runs], self.best[runs])
        self.status[~finite], self.best[~finite] = CODE[Status.DIVERGED], np.inf

    def _shift(self, runs: Runs, new: Floats, old: Floats) -> None:
        """Shift the runs' histories so that the value `old` becomes `new`.

        A history is a sum of accurate changes, so a better value for one point corrects all of it.
        """
        for run, to, was in zip(runs.tolist(), new, old, strict=True):
            with np.errstate(invalid="ignore"):
                history = self.history_of(run)
                np.maximum((history - was) + to, 0, out=history)
                self.best[run] = np.maximum((self.best[run] - was) + to, 0)

    def flat(self, runs: Runs) -> NDArray[np.bool_]:
        """Return whether the last three values agree to `tol`, or as far as rounding allows.

        This is the stopping test of Favati et al. (2019).
        """
        last = self.window(runs, 3)
        spread = last.max(1) - last.min(1) + self.promise[runs]
        return spread <= np.maximum(self.tol[runs] * last.mean(1), self.floor[runs])

    def converged(self, runs: Runs) -> NDArray[np.bool_]:
        """Return whether each run is flat, and not speeding up as it would near a saddle point."""
        half = np.minimum((self.age[runs] - self.solver_since[runs]) // 2, _HALF_WINDOW)
        now, middle, before = (self.value(runs, ago) for ago in (0, half, 2 * half))
        noise = np.maximum(8 * _EPS * now, self.floor[runs])
        return self.flat(runs) & (half > 0) & (middle - now <= np.abs(before - middle) + noise)


COLUMNS = [
    f.name for f in fields(RunTable) if f.name not in ("history", "starts", "first", "_buffers")
]
"""The arrays with one entry per run. A checkpoint stores them all: see `engine/schema.py`."""
