"""The adaptive procedure's function Control (Favati, Lotti, Menchi and Romani 2019)."""

from typing import Any

import numpy as np

from chitorch.result import Status
from chitorch.scheduling.race import Race, Runs
from chitorch.scheduling.rules import Rule

_GRACE_SEGMENTS = 6
_OSCILLATION = -0.6


class Paper(Rule):
    ends_flat_runs = True

    def __init__(self, segment: int, seed: int) -> None:
        super().__init__(segment, seed)
        self.generator = np.random.default_rng([0, 3, seed])

    def judge(self, race: Race, runs: Runs) -> None:
        for run in runs:
            due = race.age[run] > max(_GRACE_SEGMENTS * self.segment, race.reopened[run])
            if due and (status := self._control(race, run)):
                race.end(run, status)

    def _control(self, race: Race, run: int) -> Status | None:
        """Rules a to e. The first that matches decides."""
        last = race.window(np.array([run]), 3)[0]
        value, decrease = last[0], last[1] - last[0]
        if decrease < _OSCILLATION * last.mean():
            return Status.DISCARDED
        if race.flat(np.array([run]))[0]:
            return Status.CONVERGED
        others = race.open[race.open != run]
        if len(others) > 2 and decrease >= (race.value(others, 1) - race.value(others)).max():
            return None
        if run == race.leader:
            return None
        segments = race.age[run] / self.segment
        level = (1 - 2 ** (-segments / self.segment)) ** 2 + 0.5 * (1 - race.best.min() / value)
        return Status.DISCARDED if self.generator.random() < level else None

    @property
    def memory(self) -> Any:
        return self.generator.bit_generator.state

    def recall(self, memory: Any) -> None:
        self.generator.bit_generator.state = memory
