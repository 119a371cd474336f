"""Setting up a search, running it under its watchers, and winding it up."""

import secrets
from collections.abc import Iterable
from contextlib import AbstractContextManager, closing, nullcontext

import numpy as np
import torch

from chitorch.engine import memory, stages, watchers
from chitorch.engine.checkpoint import Checkpoint
from chitorch.engine.executor import Executor, Local
from chitorch.engine.interrupt import handling_interrupts
from chitorch.engine.outcome import Outcome, Stop
from chitorch.engine.progress import Bar
from chitorch.engine.runner import Job
from chitorch.engine.schema import Snapshot
from chitorch.engine.search import Search, rounds
from chitorch.kernels.compile_policy import compiling_when_worth_it
from chitorch.kernels.threads import SpinWaitControl
from chitorch.options import Settings
from chitorch.problems import Problem
from chitorch.problems.replicates import Replicates
from chitorch.result import Status
from chitorch.scheduling import RULES, RunTable, Scheduler


def minimise(
    problem: Problem,
    options: Settings,
    device: torch.device,
    title: str,
    began: float,
    given: Iterable[object],
    part: str = "",
    replicates: Replicates | None = None,
) -> Outcome:
    """Minimise `problem` from `options.n_init` starts.

    Args:
        began: the `time.monotonic()` of the user's call.
        given: the arrays and plain values that the problem was made from. They identify it in a
            checkpoint, and are read only if there is one.
        part: the search's name, in a checkpoint that holds several.
        replicates: minimise each of these instead. `n_init` then counts the starts of them all.
    """
    seed = secrets.randbits(63) if options.random_state is None else options.random_state
    chosen = stages.choose(problem, options, device, replicates)
    memory.check_records(problem, options.n_init)
    checkpoint = (
        Checkpoint(path, part, problem, options, given) if (path := options.checkpoint) else None
    )
    if stored := checkpoint.read() if checkpoint else None:
        seed, chosen = stored.seed, stages.resumed(stored.stages, chosen)
    starts = replicates.starts if replicates else options.n_init
    sketch = RULES[options.discard].needs_sketch and starts > 1
    job = Job(
        problem, [stage.solver for stage in chosen if stage.takes_all], seed, sketch, replicates
    )
    with (
        _patience(job, options),
        closing(_executor(job, options, device)) as executor,
        Bar(options.progress, options.n_init, title, "start") as bar,
    ):
        scheduler = (
            _resume(stored, executor, options) if stored else _begin(executor, options, starts)
        )
        places = stored.places if stored else np.zeros(options.n_init, np.int64)
        plan = stages.Plan(chosen, places, scheduler, options, problem)
        search = Search(scheduler, plan, executor)
        stop = _watch(search, watchers.choose(search, options, bar, checkpoint, began))
        if checkpoint:
            checkpoint.write(search)
        _wind_up(search)
        watchers.show(scheduler.table, bar)
        solutions = [executor.solutions[run] for run in range(options.n_init)]
        return Outcome(scheduler.table, scheduler.log, solutions, seed, scheduler.target, stop)


def _patience(job: Job, options: Settings) -> AbstractContextManager[None]:
    if (cp := job.problem.factorization) is None:
        return nullcontext()
    rank, per_row = cp.model.rank, cp.entrywise or cp.data.weights is not None
    work = options.n_init * rank * (cp.data.cost * (rank if per_row else 1) + rank * cp.shape[1])
    data = cp.shape, cp.scale, cp.model.nonnegative, options.loss
    identity = *data, job.seed, options.n_init, *job.solvers
    return compiling_when_worth_it(identity, rank, work, quiet=options.progress is False)


def _executor(job: Job, options: Settings, device: torch.device) -> Executor:
    if options.client is None:
        return Local(job, options.n_init, device)
    from chitorch.engine.dask.cluster import Cluster

    return Cluster(job, options.n_init, options.client, options.device)


def _begin(executor: Executor, options: Settings, starts: int) -> Scheduler:
    table = RunTable.of(np.array(executor.begin()), options.tol, starts)
    scheduler = Scheduler(table, options, executor.job.seed, _target(executor.job.problem, options))
    scheduler.enqueue()
    return scheduler


def _resume(stored: Snapshot, executor: Executor, options: Settings) -> Scheduler:
    executor.adopt(stored.batches)
    scheduler = Scheduler(stored.table, options, stored.seed, stored.target, stored.log)
    scheduler.rule.recall(stored.rule)
    if stored.tol != options.tol:
        scheduler.revise_tol(options.tol, _target(executor.job.problem, options))
        for stage in stored.stages:
            stage.due.clear()
    scheduler.revise_max_iter()
    return scheduler


def _target(problem: Problem, options: Settings) -> float:
    tol = max(options.tol, 2 * torch.finfo(problem.result_dtype).eps)
    return problem.exact_fit(tol) if options.target is None else options.target


def _watch(search: Search, watching: list[watchers.Watcher]) -> Stop | None:
    """Run the search, and tell what cut it short."""
    try:
        with handling_interrupts(), SpinWaitControl() as spin_wait:
            for advanced in rounds(*search):
                spin_wait.update()
                for watch in watching:
                    if stop := watch(advanced):
                        return stop
    except KeyboardInterrupt:
        return Stop.INTERRUPT
    return None if search.scheduler.finished else Stop.MAX_TOTAL_ITER


def _wind_up(search: Search) -> None:
    table = search.scheduler.table
    table.correct(search.executor.measure())
    # The exact values may have made another run the winner.
    reached = np.flatnonzero(search.scheduler.at_target) * table.starts
    table.end(table.leader_of(reached), Status.TARGET)
    table.end(table.open, Status.STOPPED)
    search.plan.wind_up()
