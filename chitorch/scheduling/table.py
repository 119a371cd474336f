"""The record of all runs, as arrays with one entry per run."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chitorch.result import Status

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
    """What a segment tells of the runs that took part in it.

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
    """What the scheduler knows of the runs.

    Attributes:
        history: `[runs, capacity]`, f at the start and after each iteration.
        age: iterations done (h).
        best: the lowest value of the history.
        status: `OPEN`, or a place in `STATUSES`.
        tol: the flatness at which the run has converged (ε).
        reopened: the age at which it last changed solver. Flatness is judged from there on.
        priority: χ, lowest first.
        twin: the run that a duplicate had joined, or −1.
        starts: how many consecutive runs form a group. A run competes only within its group.
    """

    history: Floats
    age: Runs
    best: Floats
    status: NDArray[np.int8]
    tol: Floats
    reopened: Runs
    priority: Floats
    twin: Runs
    floor: Floats
    promise: Floats
    sketch: Floats
    starts: int

    @staticmethod
    def of(initial: Floats, tol: float, starts: int | None = None) -> "RunTable":
        n, finite = len(initial), np.isfinite(initial)
        best = np.where(finite, initial, np.inf)
        return RunTable(
            history=best[:, None].copy(),
            age=np.zeros(n, np.int64),
            best=best,
            status=np.where(finite, OPEN, CODE[Status.DIVERGED]).astype(np.int8),
            tol=np.full(n, max(tol, LEAST_TOL)),
            reopened=np.zeros(n, np.int64),
            priority=np.zeros(n),
            twin=np.full(n, -1),
            floor=np.zeros(n),
            promise=np.zeros(n),
            sketch=np.zeros((n, 0)),
            starts=starts or n,
        )

    @property
    def open(self) -> Runs:
        return (self.status == OPEN).nonzero()[0]

    @property
    def leader(self) -> int:
        """The run with the lowest value (r_min)."""
        return int(self.best.argmin())

    def by_group(self, column: NDArray[Any]) -> NDArray[Any]:
        return column.reshape(-1, self.starts)

    def leader_of(self, runs: Runs) -> Runs:
        """For each of these runs, the one with the lowest value in its group."""
        groups = runs // self.starts
        return groups * self.starts + self.by_group(self.best).argmin(1)[groups]

    def has(self, *statuses: Status) -> NDArray[np.bool_]:
        return reduce(np.logical_or, [self.status == CODE[status] for status in statuses])

    def status_of(self, run: int) -> Status | None:
        return None if self.status[run] == OPEN else STATUSES[self.status[run]]

    def end(self, runs: Runs | int, status: Status) -> None:
        self.status[runs] = CODE[status]

    def reopen(self, runs: Runs | int) -> None:
        """Queue the runs again, to go on from their best points with another solver."""
        self.status[runs], self.twin[runs], self.reopened[runs] = OPEN, -1, self.age[runs]

    def value(self, runs: Runs | int, ago: Runs | int = 0) -> Floats:
        """f, `ago` iterations before the latest, or at the start if that is sooner."""
        return self.history[runs, np.maximum(self.age[runs] - ago, 0)]

    def window(self, runs: Runs, length: int) -> Floats:
        """The latest `length` values of each run, latest first."""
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
        if (needed := ages.max(initial=0) + 1) > self.history.shape[1]:
            self.history = np.concatenate([self.history, np.zeros((len(self.age), needed))], 1)
        # The solver may have measured anew the point that the segment began at.
        restarted = self.reopened[runs] == self.age[runs]
        known = np.where(restarted, self.best[runs], self.value(runs))
        moved = np.abs(values[:, 0] - known) > 1e-13 * values[:, -1]
        self._shift(runs[moved], values[moved, 0], known[moved])
        self.history[runs[:, None], ages] = values[:, 1:]
        self.age[runs] = ages[:, -1]
        self.best[runs] = np.minimum(self.best[runs], values[:, 1:].min(1))

    def correct(self, exact: Floats) -> None:
        """Set all runs' best values to ones that were measured exactly."""
        finite = np.isfinite(exact)
        runs = np.flatnonzero(finite & (exact != self.best))
        self._shift(runs, exact[runs], self.best[runs])
        self.status[~finite], self.best[~finite] = CODE[Status.DIVERGED], np.inf

    def _shift(self, runs: Runs, new: Floats, old: Floats) -> None:
        """A history is a sum of accurate changes, so a better value for one point moves it all."""
        if len(runs):
            with np.errstate(invalid="ignore"):
                shifted = (self.history[runs] - old[:, None]) + new[:, None]
                self.history[runs] = np.maximum(shifted, 0)
                self.best[runs] = np.maximum((self.best[runs] - old) + new, 0)

    def flat(self, runs: Runs) -> NDArray[np.bool_]:
        """The paper's test: the last three values agree to `tol`, or as far as rounding allows."""
        last = self.window(runs, 3)
        spread = last.max(1) - last.min(1) + self.promise[runs]
        return spread <= np.maximum(self.tol[runs] * last.mean(1), self.floor[runs])

    def converged(self, runs: Runs) -> NDArray[np.bool_]:
        """Flat, and not gathering speed, as a run does that leaves a saddle point."""
        half = np.minimum((self.age[runs] - self.reopened[runs]) // 2, _HALF_WINDOW)
        now, middle, before = (self.value(runs, ago) for ago in (0, half, 2 * half))
        noise = np.maximum(8 * _EPS * now, self.floor[runs])
        return self.flat(runs) & (half > 0) & (middle - now <= np.abs(before - middle) + noise)
