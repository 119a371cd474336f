"""The search loop: the procedure of Favati et al., with a batch of runs in each round."""

from collections.abc import Iterator
from typing import NamedTuple

from chitorch.engine.executor import Executor
from chitorch.engine.interrupt import uninterrupted
from chitorch.engine.stages import Plan
from chitorch.scheduling import Runs, Scheduler


class Search(NamedTuple):
    """Which runs go on, with which solver, and where."""

    scheduler: Scheduler
    plan: Plan
    executor: Executor


def rounds(scheduler: Scheduler, plan: Plan, executor: Executor) -> Iterator[Runs]:
    """Search to the end. After each round, yield its runs to whatever watches."""
    while _goes_on(scheduler, plan, executor):
        with uninterrupted():
            runs = scheduler.select(executor.width)  # by priority; the discard rule has its say
        if len(runs):
            segments = executor.advance(runs, plan.solvers(runs), scheduler.allot(runs))
            with uninterrupted():
                advanced = scheduler.record(executor.commit(segments))
            yield advanced


def _goes_on(scheduler: Scheduler, plan: Plan, executor: Executor) -> bool:
    """Judge the last round. The search ends only on values of f that were measured exactly."""
    plan.move_on()
    if scheduler.finished:
        scheduler.table.correct(executor.measure())
        plan.move_on()
        plan.reopen_winner()
    return not scheduler.finished and scheduler.iterations_left > 0
