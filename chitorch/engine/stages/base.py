"""What a stage must offer, the stage that every search has, and the plan that holds them."""

from dataclasses import dataclass, field
from typing import ClassVar

import torch

from chitorch.engine.interrupt import uninterrupted
from chitorch.options import Settings
from chitorch.problems import Problem
from chitorch.result import Status
from chitorch.scheduling import Runs, Scheduler
from chitorch.solvers import SolverSpec


@dataclass(eq=False)
class Stage:
    """A solver, and the rules by which runs enter and leave it.

    Attributes:
        due: all that it remembers: for some runs, the age at which it acts on them next.
        takes_all: every run may be in it at once, and not only the best.
        needs_same_data: it has no part in a search of resampled data.
    """

    solver: SolverSpec
    due: dict[int, int] = field(default_factory=dict)
    takes_all: ClassVar[bool] = False
    needs_same_data: ClassVar[bool] = False

    @staticmethod
    def solver_for(
        problem: Problem, options: Settings, device: torch.device, main: SolverSpec
    ) -> SolverSpec | None:
        """What it would run in this search, or None if it has no part in it."""
        return main

    def move_on(self, plan: "Plan") -> None:
        """After a round: take in the runs that it wants, and pass on those that are done here."""

    def takes_winner(self, plan: "Plan", run: int) -> bool:
        """When all runs have ended: take the best one further, if it has more to give."""
        return False

    def wind_up(self, plan: "Plan") -> None:
        """When the search is over: settle the status of its runs."""


class Main(Stage):
    """The solver that was asked for, in full precision."""

    takes_all = True

    def takes_winner(self, plan: "Plan", run: int) -> bool:
        """A dropped run can prove the best once f is exact. Only the paper leaves it at that."""
        dropped = plan.table.status_of(run) in (Status.DISCARDED, Status.DUPLICATE)
        if wanted := dropped and (plan.options.discard != "paper" or plan.before_main(run)):
            plan.move(run, Main)
        return wanted


class Plan:
    """The stages of one search, and in `places` the index of each run's."""

    def __init__(
        self,
        stages: list[Stage],
        places: Runs,
        scheduler: Scheduler,
        options: Settings,
        problem: Problem,
    ) -> None:
        self.stages, self.places, self.options, self.problem = stages, places, options, problem
        self.scheduler, self.table = scheduler, scheduler.table
        self._place = {type(stage): place for place, stage in enumerate(stages)}

    def stage_of(self, run: int) -> Stage:
        return self.stages[self.places[run]]

    def runs_in(self, stage: Stage) -> Runs:
        return (self.places == self._place[type(stage)]).nonzero()[0]

    def before_main(self, run: int) -> bool:
        return bool(self.places[run] < self._place[Main])

    def solvers(self, runs: Runs) -> list[SolverSpec]:
        return [self.stages[place].solver for place in self.places[runs].tolist()]

    def move(self, runs: Runs | int, kind: type[Stage]) -> None:
        """Queue the runs again. With another solver, they start anew from their best points."""
        self.places[runs] = self._place[kind]
        self.table.reopen(runs)

    def move_on(self) -> None:
        with uninterrupted():
            for stage in self.stages:
                stage.move_on(self)

    def reopen_winner(self) -> None:
        """Offer the best run of a finished search to each stage, until one takes it."""
        run, scheduler = self.table.leader, self.scheduler
        spent = self.table.age[run] >= self.options.max_iter
        if scheduler.finished and not (spent or scheduler.at_target.any()):
            with uninterrupted():
                any(stage.takes_winner(self, run) for stage in self.stages)

    def wind_up(self) -> None:
        for stage in self.stages:
            stage.wind_up(self)
