"""The base class of stages, the main stage, and the plan that assigns runs to stages."""

from collections.abc import Container
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray

from chitorch.engine.interrupt import uninterrupted
from chitorch.options import Settings
from chitorch.problems import Problem
from chitorch.result import Status
from chitorch.scheduling import Runs, Scheduler
from chitorch.solvers import SolverSpec

_SHORTEST = 3  # iterations, which the test of convergence needs


@dataclass(eq=False)
class Stage:
    """A solver, and the rules by which runs enter and leave it.

    Attributes:
        next_check: for some runs, the age at which the stage acts on them next. It is the
            stage's only state, and a checkpoint stores it.
        takes_all: whether every run may be in it at once, and not only the best.
        needs_same_data: whether it is left out of a search of resampled data.
    """

    solver: SolverSpec
    next_check: dict[int, int] = field(default_factory=dict)
    takes_all: ClassVar[bool] = False
    needs_same_data: ClassVar[bool] = False

    @staticmethod
    def solver_for(
        problem: Problem, options: Settings, device: torch.device, main: SolverSpec
    ) -> SolverSpec | None:
        """Return the stage's solver for this search, or None if the stage is not used."""
        return main

    def move_on(self, plan: "Plan") -> None:
        """Move runs into or out of this stage, after a round."""

    def takes_winner(self, plan: "Plan", run: int) -> bool:
        """Reopen the best run, once all have ended, if it can gain here. Return whether so."""
        return False

    def finalize(self, plan: "Plan") -> None:
        """Set the final status of this stage's runs, when the search is over."""


class Main(Stage):
    """The stage that every search has: the solver that was asked for, in full precision."""

    takes_all = True

    def takes_winner(self, plan: "Plan", run: int) -> bool:
        """Reopen a discarded run that proves to be the best once f is measured exactly.

        The paper's rule does not, unless the run has yet to reach this stage.
        """
        dropped = plan.table.status_of(run) in (Status.DISCARDED, Status.DUPLICATE)
        if wanted := dropped and (plan.options.discard != "paper" or plan.before_main(run)):
            plan.move(run, plan.first_on_all_rows if plan.stage_of(run).solver.rows else Main)
        return wanted


class Plan:
    """The stages of one search. `stage_index` says which of them each run is in.

    Attributes:
        expects_runs: whether more runs may join, for which the others wait on their sample.
    """

    expects_runs = False

    def __init__(
        self,
        stages: list[Stage],
        stage_index: Runs,
        scheduler: Scheduler,
        options: Settings,
        problem: Problem,
        solutions: Container[int],
    ) -> None:
        """`solutions` holds the runs whose f has been measured exactly, as the search goes on."""
        self._solutions = solutions
        self.stages = stages
        self.stage_index = stage_index
        self.options = options
        self.problem = problem
        self.scheduler, self.table = scheduler, scheduler.table
        self._index_of = {type(stage): place for place, stage in enumerate(stages)}

    def add(self, kinds: list[type[Stage] | None]) -> None:
        """Put new runs in these stages. None stands for the first that has the others' rows."""
        first = [s.solver.rows for s in self.stages].index(self.rows) if self.is_race else 0
        places = [self._index_of[kind] if kind else first for kind in kinds]
        self.stage_index = np.append(self.stage_index, np.array(places, np.int64))

    @property
    def is_race(self) -> bool:
        """Whether the runs begin on a sample of the rows."""
        return self.stages[0].solver.rows > 0

    @property
    def rows(self) -> int:
        """The size of the largest sample that a run has reached, or 0 if one has all the rows."""
        reached = [self.stages[at].solver.rows for at in np.unique(np.append(self.stage_index, 0))]
        return min(reached) and max(reached)

    @property
    def first_on_all_rows(self) -> Stage:
        return next(stage for stage in self.stages if not stage.solver.rows)

    @property
    def on_all_rows(self) -> NDArray[np.bool_]:
        """Whether each run is in a stage without a sample."""
        return np.array([not stage.solver.rows for stage in self.stages])[self.stage_index]

    def on_later_rows(self, stage: Stage) -> NDArray[np.bool_]:
        """Return whether each run has gone on to more rows than this stage's sample has."""
        sizes = np.array([other.solver.rows or np.inf for other in self.stages])
        return np.asarray(sizes[self.stage_index] > stage.solver.rows)

    def measured(self, runs: Runs) -> NDArray[np.bool_]:
        return np.array([run in self._solutions for run in runs.tolist()], bool)

    def stage_of(self, run: int) -> Stage:
        return self.stages[self.stage_index[run]]

    def runs_in(self, stage: Stage) -> Runs:
        return (self.stage_index == self.stages.index(stage)).nonzero()[0]

    def before_main(self, run: int) -> bool:
        return bool(self.stage_index[run] < self._index_of[Main])

    def solvers(self, runs: Runs) -> list[SolverSpec]:
        """Return the solver with which each of these runs goes on."""
        errors = np.sqrt(self.table.best[runs] / (self.problem.exact_fit(1) or np.inf))
        places = self.stage_index[runs].tolist()
        return [self.stages[at].solver.at(e) for at, e in zip(places, errors.tolist(), strict=True)]

    def segments(self, runs: Runs) -> Runs | None:
        """Return the lengths of these runs' next segments, unless all have the usual one.

        A run that comes from a sample is near its end, and its iterations now cost several times
        more. So its segments begin short, and grow.
        """
        if not self.is_race:
            return None
        spent, usual = self.table.age[runs] - self.table.solver_since[runs], self.options.segment
        short = np.minimum(np.maximum(spent // 3, _SHORTEST), usual)
        return np.where(self.stage_index[runs] > 0, short, usual)

    def move(self, runs: Runs | int, to: Stage | type[Stage]) -> None:
        """Put the runs in another stage, and reopen them. They go on from their best points."""
        self.stage_index[runs] = (
            self.stages.index(to) if isinstance(to, Stage) else self._index_of[to]
        )
        self.table.reopen(runs)

    def move_on(self) -> None:
        """Let each stage move runs, after a round."""
        with uninterrupted():
            for stage in self.stages:
                stage.move_on(self)

    def leave_sample(self) -> None:
        """Let the runs that have waited on their sample move on, since no more will join them."""
        self.expects_runs = False
        self.move_on()

    def reopen_winner(self) -> None:
        """Offer the best run of a finished search to each stage, until one takes it."""
        run, scheduler = self.table.leader, self.scheduler
        spent = self.table.age[run] >= self.options.max_iter
        if scheduler.finished and not (spent or scheduler.at_target.any()):
            with uninterrupted():
                any(stage.takes_winner(self, run) for stage in self.stages)

    def finalize(self) -> None:
        for stage in self.stages:
            stage.finalize(self)
