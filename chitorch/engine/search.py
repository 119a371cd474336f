"""The search loop: select runs, advance them by a segment, record what happened."""

import secrets
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing
from typing import Any

import numpy as np
import torch

from chitorch.engine import memory
from chitorch.engine.bench import Job
from chitorch.engine.checkpoint import Checkpoint, Snapshot
from chitorch.engine.executor import Executor, Group, Local
from chitorch.engine.interrupt import uninterrupted
from chitorch.engine.ladder import Ladder
from chitorch.engine.outcome import Log, Outcome, Stop
from chitorch.engine.progress import Bar
from chitorch.options import Options
from chitorch.problems import Problem, Solution
from chitorch.result import SearchState, Status
from chitorch.scheduling import Race, Runs, Scheduler
from chitorch.scheduling.scheduler import RULES
from chitorch.solvers import choose


def search(
    problem: Problem,
    options: Options,
    device: torch.device,
    title: str,
    began: float,
    given: Iterable[Any],
) -> Outcome:
    """Minimise `problem` from `options.n_init` starts.

    Args:
        began: the `time.monotonic()` of the user's call.
        given: the arrays and plain values that the problem was made from. They identify it in a
            checkpoint, and are read only if there is one.
    """
    seed = secrets.randbits(63) if options.random_state is None else options.random_state
    stages = choose(problem, options, device)
    sketch = RULES[options.discard].needs_sketch and options.n_init > 1
    memory.check_records(Job(problem, stages, seed, sketch), options.n_init)
    checkpoint = Checkpoint(path, problem, options, given) if (path := options.checkpoint) else None
    if stored := checkpoint.read() if checkpoint else None:
        seed, stages = stored.seed, stored.stages | {n: stages[n] for n in {"last"} & set(stages)}
    with (
        closing(_executor(Job(problem, stages, seed, sketch), options, device)) as executor,
        Bar(options.progress, options.n_init, title, "start") as bar,
    ):
        return _Search(executor, options, checkpoint, stored, bar, began).run()


def _executor(job: Job, options: Options, device: torch.device) -> Executor:
    if options.client is None:
        return Local(job, options.n_init, device)
    from chitorch.engine.cluster import Cluster

    return Cluster(job, options.n_init, options.client, options.device)


class _Search:
    def __init__(
        self,
        executor: Executor,
        options: Options,
        checkpoint: Checkpoint | None,
        stored: Snapshot | None,
        bar: Bar,
        began: float,
    ) -> None:
        self.executor, self.options, self.checkpoint = executor, options, checkpoint
        self.job, self.bar, self.began = executor.job, bar, began
        self.solutions: dict[int, Solution] = {}
        if stored:
            self.race, self.ladder, self.log = stored.race, stored.ladder, stored.log
            self.scheduler = Scheduler(self.race, options, stored.seed, stored.target)
            self.scheduler.rule.recall(stored.rule)
            if stored.tol != options.tol:
                self.ladder.polish_until[:] = 0
                self.scheduler.revise_tol(options.tol, self._target())
            self.scheduler.revise_max_iter()
            executor.adopt(stored.batches)
        else:
            self.race = Race.of(np.array(executor.begin()), options.tol)
            self.ladder, self.log = Ladder.of(options.n_init, next(iter(self.job.stages))), Log()
            self.scheduler = Scheduler(self.race, options, self.job.seed, self._target())
            self.scheduler.enqueue()

    def run(self) -> Outcome:
        race, target = self.race, self.scheduler.target
        try:
            stop = self._rounds()
            while stop in (None, Stop.TARGET) and self._more_to_do():
                stop = self._rounds()
        except KeyboardInterrupt:
            stop = Stop.INTERRUPT
        self._save()
        self._conclude()
        if self.scheduler.at_target:  # the exact values may have made another run the winner
            race.end(race.leader, Status.TARGET)
        race.end(race.open, Status.STOPPED)
        self.ladder.end_polishing(race, self.options.tol, now=True)
        self._show()
        solutions = [self.solutions[run] for run in range(self.options.n_init)]
        return Outcome(race, self.log, solutions, self.job.seed, target, stop)

    def _rounds(self) -> Stop | None:
        """Go on until no run is open, or until there is a reason to stop."""
        options, problem = self.options, self.job.problem
        while True:
            with uninterrupted():
                self.ladder.refine(self.race, options.max_iter, self.scheduler.target)
                self.ladder.end_polishing(self.race, options.tol)
                if self.scheduler.at_target:
                    return Stop.TARGET
                if not len(self.race.open):
                    return None
                if self._iterations_left() <= 0:
                    return Stop.MAX_TOTAL_ITER
                if "exact" in self.job.stages:
                    self.ladder.chase_exact_fit(self.race, problem.norm2 * problem.unit)
                runs = self.scheduler.select(options.batch_size or self.executor.width)
            if not len(runs):
                continue
            runs = self._round(runs)
            self._show()
            if self.checkpoint and self.checkpoint.due:
                self._save()
            if options.callback and options.callback(self._state(runs)):
                return Stop.CALLBACK
            if (
                options.time_limit is not None
                and time.monotonic() - self.began > options.time_limit
            ):
                return Stop.TIME_LIMIT

    def _round(self, runs: Runs) -> Runs:
        """Advance these runs by a segment, as far as the budget goes. Return those it went to."""
        members, left = defaultdict(list), self._iterations_left()
        for run, age in zip(runs.tolist(), self.race.age[runs].tolist(), strict=True):
            if (length := int(min(self.options.segment, self.options.max_iter - age, left))) > 0:
                members[str(self.ladder.stage[run]), length].append(run)
                left -= length
        groups = [Group(sorted(group), *key) for key, group in members.items()]
        holdings, reports = self.executor.advance(groups)
        with uninterrupted():
            self.executor.commit(holdings)
            self.scheduler.record(reports)
            runs = np.concatenate([runs for runs, _ in reports])
            largest = np.concatenate([report.largest for _, report in reports])
            self.log.add_round(runs, self.race.age[runs], largest)
            for run in runs.tolist() if self.solutions else ():
                self.solutions.pop(run, None)
        return runs

    def _more_to_do(self) -> bool:
        """Whether the search must go on, now that every run's f is known exactly."""
        self._conclude()
        with uninterrupted():
            self.ladder.refine(self.race, self.options.max_iter, self.scheduler.target)
            if self.scheduler.at_target:
                return False
            return len(self.race.open) > 0 or self.ladder.polish(
                self.race, self.options, self.job.stages
            )

    def _conclude(self) -> None:
        """Measure exactly the runs that have moved, so that the winner is the true one."""
        if runs := [run for run in range(self.options.n_init) if run not in self.solutions]:
            solutions = self.executor.conclude(runs)
            with uninterrupted():
                self.solutions |= solutions
                self.race.correct(np.array(runs), np.array([solutions[r].objective for r in runs]))

    def _target(self) -> float:
        if self.options.target is not None:
            return self.options.target
        problem = self.job.problem
        tol = max(self.options.tol, 2 * torch.finfo(problem.result_dtype).eps)
        return tol**2 * (
            problem.norm2 * problem.unit or min(1.0, float(self.race.history[:, 0].min()))
        )

    def _iterations_left(self) -> float:
        budget = self.options.max_total_iter
        return np.inf if budget is None else budget - int(self.race.age.sum())

    def _save(self) -> None:
        if self.checkpoint:
            began, scheduler = time.monotonic(), self.scheduler
            settings = self.job.seed, self.options.tol, scheduler.target, self.job.stages
            records = self.race, self.ladder, self.log, self.executor.export()
            self.checkpoint.write(Snapshot(*settings, scheduler.rule.memory, *records), began)

    def _show(self) -> None:
        race = self.race
        note = f"best f = {race.best.min():.7g}, {race.age.sum()} iterations"
        self.bar.update(self.options.n_init - len(race.open), note)

    def _state(self, advanced: Runs) -> SearchState:
        race = self.race
        return SearchState(
            round=self.log.rounds,
            n_iter=int(race.age.sum()),
            elapsed=time.monotonic() - self.began,
            objective=float(race.best.min()),
            best_index=race.leader,
            advanced=tuple(advanced.tolist()),
            objectives=race.best.copy(),
            statuses=tuple(map(race.status_of, range(self.options.n_init))),
        )
