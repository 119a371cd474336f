"""What looks at the search after each round, and may stop it, but takes no part in it."""

import time
from collections.abc import Callable

from chitorch.engine.checkpoint import Checkpoint
from chitorch.engine.outcome import Stop
from chitorch.engine.progress import Bar
from chitorch.engine.search import Search
from chitorch.options import Settings
from chitorch.result import SearchState
from chitorch.scheduling import Runs, RunTable, Scheduler

Watcher = Callable[[Runs], Stop | None]
"""Is given the runs of the round."""


def choose(
    search: Search, options: Settings, bar: Bar, checkpoint: Checkpoint | None, began: float
) -> list[Watcher]:
    def progress(_: Runs) -> None:
        show(search.scheduler.table, bar)

    def save(_: Runs) -> None:
        if checkpoint and checkpoint.due:
            checkpoint.write(search)

    def call_back(advanced: Runs) -> Stop | None:
        stop = options.callback and options.callback(_state(search.scheduler, advanced, began))
        return Stop.CALLBACK if stop else None

    def clock(_: Runs) -> Stop | None:
        late = options.time_limit is not None and time.monotonic() - began > options.time_limit
        return Stop.TIME_LIMIT if late else None

    return [progress, save, call_back, clock]


def show(table: RunTable, bar: Bar) -> None:
    note = f"best f = {table.best.min():.7g}, {table.age.sum()} iterations"
    bar.update(len(table.age) - len(table.open), note)


def _state(scheduler: Scheduler, advanced: Runs, began: float) -> SearchState:
    table = scheduler.table
    return SearchState(
        round=scheduler.log.rounds,
        n_iter=int(table.age.sum()),
        elapsed=time.monotonic() - began,
        objective=float(table.best.min()),
        best_index=table.leader,
        advanced=tuple(advanced.tolist()),
        objectives=table.best.copy(),
        statuses=tuple(map(table.status_of, range(len(table.age)))),
    )
