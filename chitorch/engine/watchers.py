"""The watchers of a search: progress bar, checkpoint, callback, time limit and Ctrl-C.

They act between rounds, and in a long round also between its iterations and blocks. They may
 stop the search, but do not change its course.
"""

import math
import time

from chitorch import stopping
from chitorch.engine.checkpoint import Checkpoint
from chitorch.engine.interrupt import handling_interrupts
from chitorch.engine.outcome import Stop
from chitorch.engine.progress import Bar
from chitorch.engine.replicates import conclude_finished
from chitorch.engine.search import RunSource, Search, rounds
from chitorch.kernels.threads import sharing_cores
from chitorch.result import SearchState
from chitorch.scheduling import Runs, RunTable, Scheduler


def watch(
    search: Search, source: RunSource | None, bar: Bar, checkpoint: Checkpoint | None, began: float
) -> Stop | None:
    """Run the search under its watchers, and return what stopped it early, if anything did."""
    scheduler, options = search.scheduler, search.plan.options
    deadline = _deadline(search, began)

    def look(done: int, total: int) -> None:
        show(scheduler.table, bar, f", block {done + 1} of {total}" * (total > 1))
        if time.monotonic() > deadline:
            raise stopping.TimeUp

    within = stopping.Watch(look)
    try:
        with handling_interrupts(), sharing_cores() as spin_wait:
            for advanced in rounds(search, source, within):
                if within.caught:
                    raise within.caught
                conclude_finished(search)
                spin_wait.update()
                show(scheduler.table, bar)
                if checkpoint and time.monotonic() >= checkpoint.next_write:
                    checkpoint.write(search)
                if options.callback and options.callback(_state(scheduler, advanced, began)):
                    return Stop.CALLBACK
                if time.monotonic() > deadline:
                    return Stop.TIME_LIMIT
    except KeyboardInterrupt:
        return Stop.INTERRUPT
    except stopping.TimeUp:
        return Stop.TIME_LIMIT
    return None if scheduler.finished else Stop.MAX_TOTAL_ITER


def _deadline(search: Search, began: float) -> float:
    """Return the time at which to stop, so that the call ends near its `time_limit`.

    After a race, giving a run all the rows takes about a quarter as long as the search has taken to
    begin. Up to half of the time is set aside for that.
    """
    plan, limit = search.plan, search.plan.options.time_limit
    if limit is None:
        return math.inf
    to_end = (time.monotonic() - began) / 4 * plan.table.starts if plan.rows else 0
    return began + limit - min(to_end, limit / 2)


def show(table: RunTable, bar: Bar, more: str = "") -> None:
    """Update the bar with the number of runs that have ended, and the best f."""
    note = f"best f = {table.best.min():.7g}, {table.age.sum()} iterations{more}"
    bar.update(len(table.age) - len(table.open), note, len(table.age))


def _state(scheduler: Scheduler, advanced: Runs, began: float) -> SearchState:
    """Return what the user's callback is shown."""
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
