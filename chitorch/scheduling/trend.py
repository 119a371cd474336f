"""The default rule: drop a run that cannot catch up, or that has joined a better one.

It is free of scale and of randomness. docs/performance.md says how its constants were chosen, and
how often it keeps the best run.
"""

import numpy as np

from chitorch.result import Status
from chitorch.scheduling.race import Race, Runs
from chitorch.scheduling.rules import Rule

_SPAN = 10  # iterations over which a run's speed is taken, if a segment has fewer
_LEADERS = 64  # a duplicate of a run further behind is left to the trend


class Trend(Rule):
    needs_sketch = True

    patience = 10.0
    """A run stays while this many times its age, at its present speed, would make it the best."""

    likeness = 5e-4
    """Two models are the same when their squared distance is below this fraction of f."""

    def judge(self, race: Race, runs: Runs) -> None:
        span = max(self.segment, _SPAN)
        due = (race.age[runs] >= span) & (race.age[runs] > race.reopened[runs])
        if len(runs := runs[due & (runs != race.leader)]):
            runs = self._drop_duplicates(race, runs)
            self._drop_slow(race, runs[race.age[runs] >= 2 * span], span)

    def _drop_slow(self, race: Race, runs: Runs, span: int) -> None:
        speed = (np.ptp(race.window(runs, span + 1), axis=1) + race.promise[runs]) / span
        reach = race.best[runs] - self.patience * speed * race.age[runs]
        race.end(runs[reach > race.best.min()], Status.DISCARDED)

    def _drop_duplicates(self, race: Race, runs: Runs) -> Runs:
        """Return the runs that are left."""
        if not race.sketch.size:
            return runs
        lost = race.has(Status.DISCARDED, Status.DUPLICATE, Status.DIVERGED)
        leaders = np.flatnonzero(~lost & (race.age > 0))
        leaders = leaders[np.argsort(race.best[leaders], kind="stable")[:_LEADERS]]
        distance = np.square(race.sketch[runs, None] - race.sketch[leaders]).sum(2)
        own, other = race.best[runs, None], race.best[leaders]
        ahead = (other < own) | ((other == own) & (leaders < runs[:, None]))
        same = ahead & (distance <= self.likeness * own)
        found = same.any(1)
        if found.any():
            race.twin[runs[found]] = leaders[same[found].argmax(1)]
            race.end(runs[found], Status.DUPLICATE)
        return runs[~found]
