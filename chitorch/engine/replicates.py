"""Concluding replicates while their search goes on, so that its memory is that of its answer."""

from collections.abc import Iterator

import numpy as np

from chitorch.engine.interrupt import uninterrupted
from chitorch.engine.search import Search
from chitorch.scheduling import Runs


def conclude_finished(search: Search) -> None:
    """Keep only the best factors of the finished replicates, once they are more than a round's."""
    scheduler, plan, executor = search
    if executor.winners and len(_finished(search)) * scheduler.table.starts > executor.width:
        plan.move_on()
        for measured in _measuring(search, _finished(search)):
            plan.move_on()  # the exact values may show that a run has not finished after all
            _keep_winners(search, np.intersect1d(measured, _finished(search)))


def conclude_all(search: Search) -> None:
    """Keep the best factors of all the other replicates, as they stand."""
    if winners := search.executor.winners:
        for measured in _measuring(search, np.flatnonzero(~winners.known)):
            _keep_winners(search, measured)


def restart_reopened(search: Search) -> None:
    """Begin anew the concluded replicates that a lower `tol` or a higher `max_iter` has reopened.

    Their states are gone, but the seed gives the same starts again.
    """
    scheduler, plan, executor = search
    if winners := executor.winners:
        groups = np.unique(scheduler.waiting // scheduler.table.starts)
        runs = scheduler.table.runs_of(groups[winners.known[groups]])
        winners.known[groups] = False
        plan.stage_index[runs] = 0
        scheduler.table.restart(runs)


def _finished(search: Search) -> Runs:
    """Return the replicates that have no run waiting, and are not concluded yet."""
    scheduler, winners = search.scheduler, search.executor.winners
    assert winners
    finished = ~winners.known
    finished[scheduler.waiting // scheduler.table.starts] = False
    return np.flatnonzero(finished)


def _measuring(search: Search, groups: Runs) -> Iterator[Runs]:
    """Measure these replicates' runs, and yield the replicates a round's worth at a time."""
    table, executor = search.scheduler.table, search.executor
    step = max(1, executor.width // table.starts)
    for first in range(0, len(groups), step):
        runs = table.runs_of(some := groups[first : first + step])
        executor.make_missing_states(runs)
        search.measure(runs)
        yield some


def _keep_winners(search: Search, groups: Runs) -> None:
    """Store the factors of these measured replicates' best runs, and release all their runs."""
    table, executor = search.scheduler.table, search.executor
    assert executor.winners
    with uninterrupted():
        for run in table.leader_of(groups * table.starts).tolist():
            executor.winners.store(run // table.starts, executor.solutions[run].arrays)
        executor.release(table.runs_of(groups).tolist())
