"""The search loop: the procedure of Favati et al. (2019), with a batch of runs in each round."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from chitorch import stopping
from chitorch.engine.executor import Executor
from chitorch.engine.interrupt import uninterrupted
from chitorch.engine.stages import Plan
from chitorch.engine.stages.growth import Growth
from chitorch.engine.starts import Derived, Start
from chitorch.scheduling import Runs, Scheduler


class Search(NamedTuple):
    """The parts of a search, which decide which runs go on, with which solver, and where."""

    scheduler: Scheduler
    plan: Plan
    executor: Executor

    def join(self, starts: Sequence[Start]) -> None:
        """Add a run for each start. This is the only way that runs enter."""
        values = self.executor.begin(starts)
        partial = [isinstance(start, Derived) and start.partial for start in starts]
        with uninterrupted():
            self.executor.n_runs += len(starts)
            self.plan.add([Growth if own else None for own in partial])
            self.scheduler.add(values)

    def measure(self, runs: Runs | None = None, hurried: bool = False) -> None:
        """Set the best values of these runs, or of all that have a state, to exact ones."""
        table, solutions = self.scheduler.table, self.executor.solutions
        wanted = (np.flatnonzero(~table.released) if runs is None else runs).tolist()
        self.executor.measure(wanted, hurried)
        exact, measured = table.best.copy(), [run for run in wanted if run in solutions]
        exact[measured] = [solutions[run].objective for run in measured]
        if table.released.any():  # their values are running sums, which must not win by rounding
            lowest = np.nextafter(exact[~table.released].min(), np.inf)
            exact[table.released] = exact[table.released].clip(min=lowest)
        table.correct(exact)


RunSource = Callable[[Search], Sequence[Start]]
"""Returns the starts of the runs that should join now, if any.

It is asked before each round, and when all runs have ended (`scheduler.finished`), where an empty
answer ends the search. It is not asked once the target is reached or the iterations are used up.
"""


def rounds(
    search: Search, source: RunSource | None = None, watch: stopping.Watch | None = None
) -> Iterator[Runs]:
    """Run the search to its end, and yield the runs of each round after they have advanced.

    `watch` sees the work within a round, and may cut it short.
    """
    scheduler, plan, executor = search
    while _prepare_round(search, source):
        with uninterrupted():
            runs = scheduler.select(executor.width)  # by priority, less those that are discarded
        if len(runs):
            with stopping.watched_by(watch):
                lengths = scheduler.allot(runs, plan.segments(runs))
                segments = executor.advance(runs, plan.solvers(runs), lengths)
            with uninterrupted():
                advanced = scheduler.record(executor.commit(segments))
            yield advanced


def _prepare_round(search: Search, source: RunSource | None) -> bool:
    """Move runs between stages, let new ones join, and return whether the search goes on.

    The solvers' values of f are running sums, so the search ends only after measuring them exactly.
    """
    scheduler, plan, _ = search
    plan.expects_runs = source is not None
    plan.move_on()
    if source and scheduler.finished and plan.rows and scheduler.iterations_left > 0:
        with uninterrupted():  # the runs wait on their sample for as long as others join them
            if starts := source(search):
                search.join(starts)
            else:
                plan.leave_sample()
        if starts or not scheduler.finished:
            return True
    if scheduler.finished and plan.is_race:
        # The runs that ended on a sample take much memory on all rows, so they are measured last.
        _refine_winner(search, np.flatnonzero(plan.on_all_rows & ~scheduler.table.released))
    if scheduler.finished:
        _refine_winner(search, None)
    if scheduler.iterations_left <= 0:
        return False
    if source and not scheduler.at_target.any():
        with uninterrupted():  # or a checkpoint could hold the source's choice without its runs
            was_finished = scheduler.finished
            if starts := source(search):
                search.join(starts)
            if starts or scheduler.finished != was_finished:
                return True
    return not scheduler.finished


def _refine_winner(search: Search, runs: Runs | None) -> None:
    """Measure these runs of a finished search, or all, and reopen the best if it can still gain."""
    search.measure(runs)
    search.plan.move_on()
    if not search.executor.winners:  # replicates have no single winner
        search.plan.reopen_winner()
