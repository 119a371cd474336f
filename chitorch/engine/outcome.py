"""What a search leaves behind, before it is wrapped for the user."""

from dataclasses import dataclass
from enum import Enum

from chitorch.problems import Solution
from chitorch.scheduling import Log, RunTable


class Stop(Enum):
    """Why a search ended while runs were still open."""

    MAX_TOTAL_ITER = "max_total_iter"
    TIME_LIMIT = "time_limit"
    CALLBACK = "callback"
    INTERRUPT = "interrupt"


@dataclass(frozen=True)
class Outcome:
    """A finished search. No run of `table` is open."""

    table: RunTable
    log: Log
    solutions: list[Solution]
    seed: int
    target: float
    stop: Stop | None
