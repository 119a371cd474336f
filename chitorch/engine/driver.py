"""The engine's entry points, which set up a search, run it and collect its outcome."""

import math
import secrets
from collections.abc import Iterable
from contextlib import closing
from functools import partial

import numpy as np
import torch
from torch import Tensor

from chitorch.engine import memory, stages, watchers
from chitorch.engine.chains import Chains
from chitorch.engine.checkpoint import Checkpoint
from chitorch.engine.executor import Executor, Local
from chitorch.engine.interrupt import handling_interrupts
from chitorch.engine.outcome import Outcome, Stop, Winners
from chitorch.engine.progress import Bar
from chitorch.engine.replicates import conclude_all, restart_reopened
from chitorch.engine.runner import Job
from chitorch.engine.schema import Snapshot
from chitorch.engine.search import RunSource, Search, rounds
from chitorch.options import Settings
from chitorch.problems import Problem, Solution
from chitorch.problems.replicates import Replicates
from chitorch.result import Status
from chitorch.scheduling import RULES, RunTable, Scheduler
from chitorch.solvers import SolverSpec


def minimise(
    problem: Problem,
    options: Settings,
    device: torch.device,
    title: str,
    began: float,
    given: Iterable[object],
    part: str = "",
    replicates: Replicates | None = None,
    source: RunSource | None = None,
) -> Outcome:
    """Minimise `problem` from `options.n_init` starts, and then by up to `options.n_moves` moves.

    Args:
        began: the `time.monotonic()` of the user's call.
        given: the arrays and plain values that the problem was made from. They identify it in a
            checkpoint, and are read only if there is one.
        part: the search's name, in a checkpoint that holds several.
        replicates: minimise each of these instead. `n_init` then counts the starts of them all.
        source: adds further runs in the place of the moves. Replicates cannot have one.
    """
    assert not (source and replicates), "the groups of replicates have a fixed size"
    seed = secrets.randbits(63) if options.random_state is None else options.random_state
    chosen = stages.choose(problem, options, device, replicates)
    memory.check_records(problem, replicates.count if replicates else options.n_init)
    path = options.checkpoint
    checkpoint = Checkpoint(path, part, problem, options, given) if path else None
    if checkpoint and replicates:
        checkpoint.notes["resample"] = replicates.name
    if stored := checkpoint.read() if checkpoint else None:
        seed, chosen = stored.seed, stages.resumed(stored.stages, chosen)
    chains = (stored and stored.chains) or (Chains() if options.n_moves else None)
    source = partial(chains, began=began) if chains else source
    starts = replicates.starts if replicates else options.n_init
    sketch = RULES[options.discard].needs_sketch and (starts > 1 or source is not None)
    solvers = [stage.solver for stage in chosen if stage.takes_all]
    job = Job(problem, solvers, seed, sketch, replicates)
    most_runs = math.inf if source else options.n_init
    with (
        closing(_executor(job, options, device, most_runs)) as executor,
        Bar(options.progress, options.n_init, title, "start") as bar,
    ):
        if replicates:
            executor.winners = Winners(np.zeros(replicates.count, bool), [])
        if stored:
            search = _resume(stored, chosen, executor, options)
            restart_reopened(search)
        else:
            search = _empty_search(chosen, executor, options)
            search.join([None] * options.n_init)
        if checkpoint and chains:
            checkpoint.notes["chains"] = vars(chains)  # the fields themselves, which go on changing
        stop = watchers.watch(search, source, bar, checkpoint, began)
        if checkpoint:
            checkpoint.write(search)
        _finalize(search, hurried=stop in (Stop.TIME_LIMIT, Stop.INTERRUPT))
        scheduler = search.scheduler
        watchers.show(scheduler.table, bar)
        table, winners = scheduler.table, executor.winners
        own = (executor.solutions.get(run, Solution([], f)) for run, f in enumerate(table.best))
        solutions = winners.solutions(table) if winners else list(own)
        moves = list(zip(chains.moves, chains.parents, strict=True)) if chains else []
        ending = scheduler.target, stop, winners, moves
        return Outcome(table, scheduler.log, solutions, seed, *ending)


def minimise_from(
    points: Tensor, problem: Problem, replicates: Replicates, solver: SolverSpec, options: Settings
) -> Tensor:
    """Run one solver from each of `points`, on its own replicate, and return the end points.

    This is the search loop alone, on the points' device: it has no watchers and no further stages,
    and neither measures nor normalises the end points. Ctrl-C is passed on to the caller.

    The runs of a round end together, once the last iteration has lowered each one's f by less than
    the fraction `options.tol`. Ending them one by one would rebuild the others' problem each time.
    """
    job = Job(problem, [solver], 0, False, replicates)
    with closing(Local(job, len(points), points.device)) as executor, handling_interrupts():
        search = _empty_search([stages.Main(solver)], executor, options)
        search.join(points.unbind())
        scheduler, loop, ends = search.scheduler, rounds(search), torch.empty_like(points)
        table, scheduler.rule.ends_flat_runs = scheduler.table, True
        while not scheduler.finished:  # one more step of the loop would measure the runs
            runs = next(loop)
            gain = table.value(runs, 1) - table.value(runs)
            if (gain <= options.tol * table.value(runs) + table.floor[runs]).all():
                table.end(runs, Status.CONVERGED)
        for batch in executor.export():
            ends[batch.runs] = batch.state["point"].to(ends)
        return ends


def _executor(job: Job, options: Settings, device: torch.device, most_runs: float) -> Executor:
    """Return the executor that the options ask for. Dask is imported only if it is used."""
    if options.client is None:
        return Local(job, most_runs, device)
    from chitorch.engine.dask.cluster import Cluster

    return Cluster(job, options.client, options.device)


def _empty_search(chosen: list[stages.Stage], executor: Executor, options: Settings) -> Search:
    """Return a search that no run has joined yet."""
    job = executor.job
    table = RunTable.of(np.empty(0), options.tol, job.replicates.starts if job.replicates else 0)
    scheduler = Scheduler(table, options, job.seed, _target(job.problem, options))
    plan = stages.Plan(
        chosen, np.empty(0, np.int64), scheduler, options, job.problem, executor.solutions
    )
    return Search(scheduler, plan, executor)


def _resume(
    stored: Snapshot, chosen: list[stages.Stage], executor: Executor, options: Settings
) -> Search:
    """Return the stored search, with its runs judged anew by the present `tol` and `max_iter`."""
    problem = executor.job.problem
    executor.restore(stored.batches, stored.measurements)
    executor.winners = stored.winners or executor.winners
    scheduler = Scheduler(stored.table, options, stored.seed, stored.target, stored.log)
    scheduler.rule.set_state(stored.rule)
    if stored.tol != options.tol:
        scheduler.revise_tol(_target(problem, options))
        for stage in stored.stages:
            stage.next_check.clear()
    scheduler.revise_max_iter()
    plan = stages.Plan(chosen, stored.stage_index, scheduler, options, problem, executor.solutions)
    return Search(scheduler, plan, executor)


def _target(problem: Problem, options: Settings) -> float:
    """Return the value of f at which the search stops: the user's, or that of an exact fit."""
    tol = max(options.tol, 2 * torch.finfo(problem.result_dtype).eps)
    return problem.exact_fit(tol) if options.target is None else options.target


def _finalize(search: Search, hurried: bool) -> None:
    """Measure every run exactly, and give each its final status."""
    table = search.scheduler.table
    conclude_all(search)
    if hurried and search.plan.is_race and not search.executor.winners:
        search.measure(np.array([table.leader]))
    search.measure(hurried=hurried)
    # The exact values may have made another run the winner.
    reached = np.flatnonzero(search.scheduler.at_target) * table.starts
    table.end(table.leader_of(reached), Status.TARGET)
    table.end(table.open, Status.STOPPED)
    search.plan.finalize()
