"""The log of which runs advanced in which round."""

import numpy as np

from chitorch.scheduling.table import Floats, Runs


class Log:
    """A table with a row for each segment: round, run, the run's age and its largest component."""

    def __init__(self, rows: Floats | None = None) -> None:
        self._rows = [np.empty((0, 4)) if rows is None else rows]
        self.rounds = int(self.rows[:, 0].max(initial=-1)) + 1

    @property
    def rows(self) -> Floats:
        self._rows = [np.concatenate(self._rows)]
        return self._rows[0]

    def add_round(self, runs: Runs, ages: Runs, largest: Floats) -> None:
        self._rows.append(np.array([[self.rounds] * len(runs), runs, ages, largest]).T)
        self.rounds += 1

    def by_run(self, n_runs: int) -> list[Floats]:
        """Return each run's rows, in order."""
        rows = self.rows[np.argsort(self.rows[:, 1], kind="stable")]
        return np.split(rows, np.searchsorted(rows[:, 1], np.arange(1, n_runs)))
