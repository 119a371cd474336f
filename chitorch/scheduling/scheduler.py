"""The priority queue over the runs."""

import numpy as np

from chitorch.options import Options
from chitorch.result import Status
from chitorch.scheduling.paper import Paper
from chitorch.scheduling.race import LEAST_TOL, OPEN, Race, Report, Runs
from chitorch.scheduling.rules import Rule
from chitorch.scheduling.trend import Trend

RULES: dict[str, type[Rule]] = {"trend": Trend, "paper": Paper, "none": Rule}


class Scheduler:
    """Hands out rounds, and takes back their reports."""

    def __init__(self, race: Race, options: Options, seed: int, target: float) -> None:
        self.race, self.target = race, target
        self.segment, self.max_iter = options.segment, options.max_iter
        self.rule = RULES[options.discard](options.segment, seed)

    def enqueue(self) -> None:
        """Give the fresh starts their priorities."""
        runs = self.race.open
        self._prioritise(runs, self.race.best.min())
        self.race.end(runs[self.race.best[runs] <= self.target], Status.TARGET)

    def revise_tol(self, tol: float, target: float) -> None:
        """Judge the runs of a stored search anew, by another tolerance."""
        race, self.target = self.race, target
        race.tol[:] = max(tol, LEAST_TOL)
        race.status[race.has(Status.CONVERGED, Status.TARGET, Status.MAX_ITER)] = OPEN
        runs = race.open
        race.end(runs[race.converged(runs)], Status.CONVERGED)
        race.end(runs[race.best[runs] <= target], Status.TARGET)

    def revise_max_iter(self) -> None:
        """Let the runs of a stored search go on as far as `max_iter` now allows."""
        race = self.race
        race.status[race.has(Status.MAX_ITER)] = OPEN
        race.end((race.status == OPEN) & (race.age >= self.max_iter), Status.MAX_ITER)

    @property
    def at_target(self) -> bool:
        return bool(self.race.has(Status.TARGET).any())

    def select(self, limit: int) -> Runs:
        """Take up to `limit` runs by priority, and return those that the rule lets go on."""
        race = self.race
        runs = race.open
        runs = runs[np.argsort(race.priority[runs], kind="stable")[:limit]]
        self.rule.judge(race, runs)
        return runs[race.status[runs] == OPEN]

    def record(self, reports: list[tuple[Runs, Report]]) -> None:
        """Take in a round: put its runs back in the queue, or end them."""
        race = self.race
        lowest = race.best.min()  # as in the paper, χ uses g_min from before the segment
        for runs, report in reports:
            race.extend(runs, report)
        runs = np.concatenate([runs for runs, _ in reports])
        runs = runs[race.status[runs] == OPEN]
        self._prioritise(runs, lowest)
        spent = race.age[runs] >= self.max_iter
        race.end(runs[spent], Status.MAX_ITER)
        due = runs[spent] if self.rule.ends_flat_runs else runs
        race.end(due[race.converged(due)], Status.CONVERGED)
        race.end(runs[race.best[runs] <= self.target], Status.TARGET)

    def _prioritise(self, runs: Runs, lowest: float) -> None:
        """χ = log₁₀(f / g_min) + h/λ: good runs first, and the young before the old."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            behind = np.log10(self.race.value(runs) / lowest)
        self.race.priority[runs] = behind + self.race.age[runs] / self.segment
