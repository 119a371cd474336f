"""When a run moves to another solver or precision. `solvers.choice` says which there are."""

from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chitorch.options import Options
from chitorch.result import Status
from chitorch.scheduling import Race, Runs
from chitorch.scheduling.race import OPEN

_EPS = float(np.finfo(float).eps)
_NEARLY_EXACT = 1e-4  # of ‖X‖²
_LEAST_POLISH = 30  # iterations
_ESCAPE = 10  # times tol: a decrease that shows the winner was not at a minimum after all
_FIRST_TRY = 50  # iterations before Levenberg–Marquardt is first tried
_PROBATION = 10  # iterations in which it must lower f by…
_WORTHWHILE = 0.7  # …this factor, or hand the run back


@dataclass
class Ladder:
    """Where each run stands among the stages.

    Attributes:
        stage: the name of each run's stage.
        polish_until: for a winner that had converged, the age at which its polishing ends; else 0.
        next_try: the age from which the run may go to the stage `"exact"`.
    """

    stage: NDArray[np.str_]
    polish_until: Runs
    next_try: Runs

    @staticmethod
    def of(n_runs: int, first: str) -> "Ladder":
        return Ladder(
            np.full(n_runs, first, "U8"), np.zeros(n_runs, int), np.full(n_runs, _FIRST_TRY)
        )

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def polished(self) -> NDArray[np.bool_]:
        return self.polish_until > 0

    def end_polishing(self, race: Race, tol: float, now: bool = False) -> None:
        """A slow run could polish as long as it searched, for more than `tol` asked. So it has
        converged when its turn is over, or `now`, unless it has found a way down meanwhile."""
        over = (race.status == OPEN) & (race.age >= self.polish_until)
        due = self.polished & (over | (now & race.has(Status.STOPPED, Status.MAX_ITER)))
        if len(runs := np.flatnonzero(due)):
            race.tol[runs] = _ESCAPE * max(tol, _EPS)
            flat = race.flat(runs)
            race.end(runs[flat], Status.CONVERGED)
            race.tol[runs], self.polish_until[runs[~flat]] = max(tol, 4 * _EPS), 0

    def refine(self, race: Race, max_iter: int, target: float) -> None:
        """A run that has ended only because the coarse stage sees no better goes on in the main."""
        blurred = race.has(Status.CONVERGED) & (race.floor > race.tol * race.best)
        short = race.has(Status.TARGET) & (race.best > target)
        if len(runs := np.flatnonzero((blurred | short) & (self.stage == "coarse"))):
            race.end(runs, Status.MAX_ITER)
            self._move(race, runs[race.age[runs] < max_iter], "main")

    def chase_exact_fit(self, race: Race, norm2: float) -> None:
        """Alternating updates approach an exact fit at a crawl, and Gauss–Newton steps in a few."""
        for run in np.flatnonzero(self.stage == "exact").tolist():
            tried = race.age[run] - race.reopened[run] >= _PROBATION
            stalled = race.value(run) > _WORTHWHILE * race.value(run, _PROBATION)
            if race.status_of(run) is None and tried and stalled:
                self.next_try[run] = 2 * race.age[run]
                self._move(race, run, "main")
        run = race.leader
        age, value = race.age[run], race.best[run]
        due = (
            race.status_of(run) is None
            and self.stage[run] in ("coarse", "main")
            and age >= self.next_try[run]
        )
        # On noisy data f levels off. Toward an exact fit it keeps falling, however slowly.
        if due and value < min(_NEARLY_EXACT * norm2, _WORTHWHILE * race.value(run, age // 2)):
            self._move(race, run, "exact")

    def polish(self, race: Race, options: Options, stages: Collection[str]) -> bool:
        """Reopen the winner if it should go on, in full precision. Return whether it was."""
        run = race.leader
        spent = race.age[run] >= options.max_iter or race.status_of(run) == Status.DIVERGED
        dropped = race.status_of(run) in (Status.DISCARDED, Status.DUPLICATE)
        further = options.solver == "auto" and options.discard != "paper"
        wanted = further or self.stage[run] == "coarse" or (dropped and options.discard == "trend")
        if spent or not wanted:
            return False
        if self.polished[run]:
            if "last" not in stages or self.stage[run] == "last":
                return False
            self.polish_until[run] = race.age[run] + _LEAST_POLISH
            self._move(race, run, "last")
            return True
        if race.status_of(run) == Status.CONVERGED:
            self.polish_until[run] = race.age[run] + max(_LEAST_POLISH, race.age[run] // 4)
        if further and self.polished[run]:
            # Flat to ε can still be far more than ε from the minimum, and one run is cheap.
            race.tol[run] = max(race.tol[run] ** 1.5, _EPS)
        self._move(race, run, "main")
        return True

    def _move(self, race: Race, runs: Any, stage: str) -> None:
        self.stage[runs] = stage
        race.reopen(runs)
