"""The outcome of a search, before it is turned into a `Result`."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np
from numpy.typing import NDArray

from chitorch.problems import Solution
from chitorch.result import Matrix
from chitorch.scheduling import Log, RunTable


class Stop(Enum):
    """The reason why a search ended while runs were still open."""

    MAX_TOTAL_ITER = "max_total_iter"
    TIME_LIMIT = "time_limit"
    CALLBACK = "callback"
    INTERRUPT = "interrupt"


@dataclass(eq=False)
class Winners:
    """The factors of each replicate's best run.

    Attributes:
        known: whether each replicate is concluded, so that its factors are here.
        factors: for each mode, `[replicates, n, rank]`. Empty until the first are stored.
    """

    known: NDArray[np.bool_]
    factors: list[Matrix]

    def store(self, replicate: int, factors: list[Matrix]) -> None:
        self.factors = self.factors or [np.zeros((len(self.known), *f.shape)) for f in factors]
        for stacked, factor in zip(self.factors, factors, strict=True):
            stacked[replicate] = factor
        self.known[replicate] = True

    def solutions(self, table: RunTable) -> list[Solution]:
        """Return, for every run, a view of the factors of its replicate's best run."""
        lowest = enumerate(table.by_group(table.best).min(1).tolist())
        best = [Solution([stacked[at] for stacked in self.factors], f) for at, f in lowest]
        return [solution for solution in best for _ in range(table.starts)]


@dataclass(frozen=True)
class Outcome:
    """A finished search, in which no run is open.

    `table` and `solutions` have an entry for every run that joined, so there may be more than
    `n_init`. A search of replicates keeps only its `winners`, and `solutions` are views of those.
    `moves` has the move and the parent of each of the last runs. One that was released has a
    solution without arrays.
    """

    table: RunTable
    log: Log
    solutions: list[Solution]
    seed: int
    target: float
    stop: Stop | None
    winners: Winners | None = None
    moves: list[tuple[str, int | None]] = field(default_factory=list)
