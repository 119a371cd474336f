"""The default rule: drop a run that cannot catch up, or that has joined a better one.

It is free of scale and of randomness. docs/results.md says how its constants were chosen, and
how often it keeps the best run.
"""

import numpy as np

from chitorch.result import Status
from chitorch.scheduling.rules import Rule
from chitorch.scheduling.table import Runs, RunTable

_SPAN = 10  # iterations over which a run's speed is taken, if a segment has fewer
_LEADERS = 64  # a duplicate of a run further behind is left to the trend


class Trend(Rule):
    needs_sketch = True

    patience = 10.0
    """A run stays while this many times its age, at its present speed, would make it the best."""

    likeness = 5e-4
    """Two models are the same when their squared distance is below this fraction of f."""

    def judge(self, table: RunTable, runs: Runs) -> None:
        span = max(self.segment, _SPAN)
        due = (table.age[runs] >= span) & (table.age[runs] > table.reopened[runs])
        if len(runs := runs[due & (runs != table.leader_of(runs))]):
            runs = self._drop_duplicates(table, runs)
            self._drop_slow(table, runs[table.age[runs] >= 2 * span], span)

    def _drop_slow(self, table: RunTable, runs: Runs, span: int) -> None:
        speed = (np.ptp(table.window(runs, span + 1), axis=1) + table.promise[runs]) / span
        reach = table.best[runs] - self.patience * speed * table.age[runs]
        table.end(runs[reach > table.best[table.leader_of(runs)]], Status.DISCARDED)

    def _drop_duplicates(self, table: RunTable, runs: Runs) -> Runs:
        """Return the runs that are left."""
        if not table.sketch.size:
            return runs
        lost = table.has(Status.DISCARDED, Status.DUPLICATE, Status.DIVERGED) | (table.age == 0)
        values, groups = np.where(lost, np.inf, table.best), runs // table.starts
        order = np.argsort(table.by_group(values), kind="stable")[:, :_LEADERS]
        leaders = order[groups] + (groups * table.starts)[:, None]
        distance = np.square(table.sketch[runs, None] - table.sketch[leaders]).sum(2)
        own, other = table.best[runs, None], values[leaders]
        ahead = (other < own) | ((other == own) & (leaders < runs[:, None]))
        same = ahead & (distance <= self.likeness * own)
        found = same.any(1)
        if found.any():
            table.twin[runs[found]] = leaders[found, same[found].argmax(1)]
            table.end(runs[found], Status.DUPLICATE)
        return runs[~found]
