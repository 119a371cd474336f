"""What a search leaves behind, before it is wrapped for the user."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chitorch.problems import Solution
from chitorch.scheduling import Race, Runs


class Stop(Enum):
    """Why a search ended while runs were still open."""

    TARGET = "target"
    MAX_TOTAL_ITER = "max_total_iter"
    TIME_LIMIT = "time_limit"
    CALLBACK = "callback"
    INTERRUPT = "interrupt"


class Log:
    """A row for each segment: its round, its run, and the run's age and largest component."""

    def __init__(self) -> None:
        self._rows = [np.empty((0, 4))]
        self.rounds = 0

    @staticmethod
    def of(arrays: dict[str, NDArray[Any]]) -> "Log":
        log = Log()
        log._rows, log.rounds = [arrays["rows"]], int(arrays["rows"][:, 0].max(initial=-1)) + 1
        return log

    def arrays(self) -> dict[str, NDArray[Any]]:
        self._rows = [np.concatenate(self._rows)]
        return {"rows": self._rows[0]}

    def add_round(self, runs: Runs, ages: Runs, largest: NDArray[np.float64]) -> None:
        self._rows.append(np.column_stack([np.full(len(runs), self.rounds), runs, ages, largest]))
        self.rounds += 1

    def by_run(self, n_runs: int) -> list[NDArray[np.float64]]:
        rows = self.arrays()["rows"]
        rows = rows[np.argsort(rows[:, 1], kind="stable")]
        return np.split(rows, np.searchsorted(rows[:, 1], np.arange(1, n_runs)))


@dataclass(frozen=True)
class Outcome:
    """A finished search. No run of `race` is open."""

    race: Race
    log: Log
    solutions: list[Solution]
    seed: int
    target: float
    stop: Stop | None
