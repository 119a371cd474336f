"""The discard rule of Favati, Lotti, Menchi and Romani (2019): their function Control."""

from typing import Any

import numpy as np

from chitorch.result import Status
from chitorch.scheduling.rules import Rule
from chitorch.scheduling.table import Runs, RunTable

_GRACE_SEGMENTS = 6
_OSCILLATION = -0.6


class Paper(Rule):
    """Ends runs that oscillate or are flat, and others at random: the old and poor most often."""

    ends_flat_runs = True

    def __init__(self, segment: int, seed: int) -> None:
        super().__init__(segment, seed)
        self.generator = np.random.default_rng([0, 3, seed])

    def judge(self, table: RunTable, runs: Runs) -> None:
        for run in runs:
            ready = table.age[run] > max(_GRACE_SEGMENTS * self.segment, table.solver_since[run])
            if ready and (status := self._control(table, run)):
                table.end(run, status)

    def _control(self, table: RunTable, run: int) -> Status | None:
        """Return the status that ends the run, or None, by the first of rules a to e to match."""
        last = table.window(np.array([run]), 3)[0]
        value, decrease = last[0], last[1] - last[0]
        if decrease < _OSCILLATION * last.mean():
            return Status.DISCARDED
        if table.flat(np.array([run]))[0]:
            return Status.CONVERGED
        same_group = table.open // table.starts == run // table.starts
        others = table.open[same_group & (table.open != run)]
        if len(others) > 2 and decrease >= (table.value(others, 1) - table.value(others)).max():
            return None
        if run == (leader := table.leader_of(np.array([run]))[0]):
            return None
        segments = table.age[run] / self.segment
        level = (1 - 2 ** (-segments / self.segment)) ** 2 + 0.5 * (1 - table.best[leader] / value)
        generator = self.generator
        if table.starts < len(table.age):  # one group's luck must not depend on the others
            generator = np.random.default_rng([run, 3, self.seed, int(table.age[run])])
        return Status.DISCARDED if generator.random() < level else None

    def get_state(self) -> Any:
        return self.generator.bit_generator.state

    def set_state(self, state: Any) -> None:
        self.generator.bit_generator.state = state
