"""The default rule: drop a run that cannot catch up, or that duplicates a better one.

It is free of scale and of randomness. docs/results.md says how its constants were chosen, and
how often it keeps the best run.
"""

import numpy as np

from chitorch.result import Status
from chitorch.scheduling.rules import Rule
from chitorch.scheduling.table import Runs, RunTable

_SPAN = 10  # iterations between two judgements of a run, if a segment has fewer
_RECENT = 2  # iterations over which a run's speed is taken
_CROWDING = 1.2
_LAST_PLACE = 16  # a run with more than this many ahead of it counts as having this many
_LEADERS = 64  # a duplicate of a run further behind is not looked for


class Trend(Rule):
    """Discards runs that are too slow to catch up with the best, and duplicates of better runs."""

    needs_sketch = True

    horizon = 4000.0
    """The runner-up stays while this many iterations at its present speed would make it the best.

    A run behind k others gets them divided by k^`_CROWDING`, or as many as its age if that is more.
    """

    duplicate_distance = 3.4e-3
    """Two models are the same when their squared distance is below this fraction of f.

    That is at ten iterations, and it shrinks in proportion to the age: young runs that are close
    are on their way to one minimum, while old ones may have settled in two that are near.
    """

    def judge(self, table: RunTable, runs: Runs) -> None:
        span, age = max(self.segment, _SPAN), table.age[runs]
        ready = (age >= span) & (age % span < self.segment) & (age > table.solver_since[runs])
        if len(runs := runs[ready & (runs != table.leader_of(runs))]):
            runs = self._drop_duplicates(table, runs)
            self._drop_slow(table, runs[table.age[runs] >= 2 * span])

    def _drop_slow(self, table: RunTable, runs: Runs) -> None:
        """Discard the runs that would not reach the best f in time at their present speed."""
        values = table.rivals(table.has(Status.DUPLICATE, Status.DIVERGED))
        lowest = np.sort(values)[runs // table.starts, :_LAST_PLACE]
        ahead = (lowest < table.best[runs, None]).sum(1).clip(min=1)
        speed = (np.ptp(table.window(runs, _RECENT + 1), axis=1) + table.promise[runs]) / _RECENT
        iterations = np.maximum(self.horizon / ahead**_CROWDING, table.age[runs])
        reach = table.best[runs] - speed * iterations
        table.end(runs[reach > table.best[table.leader_of(runs)]], Status.DISCARDED)

    def _drop_duplicates(self, table: RunTable, runs: Runs) -> Runs:
        """End the runs whose model is that of a better run, and return the others."""
        if not table.sketch.size:
            return runs
        lost = table.has(Status.DISCARDED, Status.DUPLICATE, Status.DIVERGED) | (table.age == 0)
        values, groups = table.rivals(lost), runs // table.starts
        order = np.argsort(values, kind="stable")[:, :_LEADERS]
        leaders = order[groups] + (groups * table.starts)[:, None]
        distance = np.square(table.sketch[runs, None] - table.sketch[leaders]).sum(2)
        own, other = table.best[runs, None], values.ravel()[leaders]
        ahead = (other < own) | ((other == own) & (leaders < runs[:, None]))
        near = self.duplicate_distance * _SPAN / table.age[runs, None] * own
        same = ahead & (distance <= near)
        found = same.any(1)
        if found.any():
            table.duplicate_of[runs[found]] = leaders[found, same[found].argmax(1)]
            table.end(runs[found], Status.DUPLICATE)
        return runs[~found]
