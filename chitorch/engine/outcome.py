"""The outcome of a search, before it is turned into a `Result`."""

from dataclasses import dataclass
from enum import Enum

from chitorch.problems import Solution
from chitorch.scheduling import Log, RunTable


class Stop(Enum):
    """The reason why a search ended while runs were still open."""

    MAX_TOTAL_ITER = "max_total_iter"
    TIME_LIMIT = "time_limit"
    CALLBACK = "callback"
    INTERRUPT = "interrupt"


@dataclass(frozen=True)
class Outcome:
    """A finished search, in which no run is open.

    `table` and `solutions` have an entry for every run that joined, so there may be more than
    `n_init`.
    """

    table: RunTable
    log: Log
    solutions: list[Solution]
    seed: int
    target: float
    stop: Stop | None
