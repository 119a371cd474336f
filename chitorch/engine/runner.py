"""The runner, which does all the tensor work of a search. Each device in use has one."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from chitorch.engine.starts import Derived, Start
from chitorch.kernels.threads import limited, sharing_cores
from chitorch.problems import Problem, Solution
from chitorch.problems.base import generator_of
from chitorch.problems.replicates import Replicates, Resampler
from chitorch.scheduling import Report
from chitorch.solvers import Solver, SolverSpec, State
from chitorch.solvers.base import concatenate, select

_CONCLUDE_AT_ONCE = 2**21  # unknowns; concluding makes several float64 copies of them


@dataclass(frozen=True)
class Job:
    """The description of a search from which a `Runner` is built.

    Attributes:
        problem: a `Problem`, and with `replicates` a `Factorization`, on the device where
            the user had the data.
        solvers: those that all runs may use at once. New runs begin with the first.
        sketch: whether reports include a sketch of each model, for finding duplicates.
        replicates: the resampled problems that the runs fit instead of `problem`.
    """

    problem: Any
    solvers: list[SolverSpec]
    seed: int
    sketch: bool
    replicates: Replicates | None = None


@dataclass(frozen=True)
class Batch:
    """The states of some runs that have the same solver."""

    runs: list[int]
    solver: SolverSpec
    state: State

    def only(self, runs: Sequence[int]) -> "Batch":
        """Return a batch of just these runs, in this order."""
        if runs == self.runs:
            return self
        row = {run: place for place, run in enumerate(self.runs)}
        return Batch(list(runs), self.solver, select(self.state, [row[run] for run in runs]))

    def to(self, device: torch.device) -> "Batch":
        if self.state["point"].device == device:
            return self
        return Batch(self.runs, self.solver, {name: t.to(device) for name, t in self.state.items()})


class Runner:
    """Starts, advances and measures batches of runs on one device.

    Its operations (`begin`, `advance`, `keep`, `export`, `conclude`) take some batches `parts` and
    the `runs` to work on, and return a new batch and a reply for the host. They do not change their
    arguments, so a call that runs out of memory or loses its worker can be repeated.
    """

    def __init__(self, job: Job, device: torch.device) -> None:
        self.job, self.device = job, device
        self._problem = job.problem.placed(device, job.solvers[0].dtype)
        self._problems: dict[torch.dtype, Any] = {}
        self._resamplers: dict[torch.dtype, Resampler] = {}
        self._solvers: dict[SolverSpec, tuple[list[int], Solver]] = {}

    def problem(self, dtype: torch.dtype, runs: list[int]) -> Problem:
        """Return the problem that these runs minimise, in this precision."""
        if dtype not in self._problems:
            self._problems[dtype] = self._problem.on(self.device, dtype)
        problem, replicates = self._problems[dtype], self.job.replicates
        if not (replicates and runs):
            return problem
        if dtype not in self._resamplers:
            self._resamplers[dtype] = replicates.resampler(problem)
        return self._resamplers[dtype]([run // replicates.starts for run in runs])

    def solver(self, spec: SolverSpec, runs: list[int]) -> Solver:
        """Return the solver for these runs. It is cached while their problem stays the same."""
        runs = runs if self.job.replicates and self.job.replicates.resamples else []
        known = self._solvers.get(spec)
        if not known or known[0] != runs:
            problem = self.problem(spec.dtype, runs)
            problem = problem.compressed() if spec.terms else problem
            solver = spec.build(problem, partial(self.problem, torch.float32, runs))
            known = self._solvers[spec] = runs, solver
        return known[1]

    def begin(
        self, parts: list[Batch], runs: list[int], starts: list[Start]
    ) -> tuple[Batch, list[float]]:
        """Make the states of new runs, and reply with their values of f.

        `parts` holds the parents of the starts that are `Derived`.
        """
        spec = self.job.solvers[0]
        solver = self.solver(spec, runs)
        drawn = [run for run, start in zip(runs, starts, strict=True) if start is None]
        points = solver.problem.starts(self.job.seed, drawn)
        if len(drawn) < len(runs):
            random = iter(points)
            pairs = zip(runs, starts, strict=True)
            made = [next(random) if s is None else self._point(parts, run, s) for run, s in pairs]
            points = torch.stack(made).to(points)
        state = solver.start(points)
        return Batch(runs, spec, state), [solver.problem.unit * f for f in state["value"].tolist()]

    def _point(self, parts: list[Batch], run: int, start: Derived | torch.Tensor) -> torch.Tensor:
        """Return a start that is given, or compute it from its parents' points in `parts`."""
        if not isinstance(start, Derived):
            return start.to(self.device)
        problem = self.problem(self.job.solvers[0].dtype, [run])
        rows = {r: (p.state["point"], row) for p in parts for row, r in enumerate(p.runs)}
        found = (points[row] for points, row in map(rows.__getitem__, start.parents))
        parents = torch.stack([point.to(self.device, problem.dtype) for point in found])
        return start.make(problem, parents, generator_of(self.job.seed, run))

    def advance(
        self, parts: list[Batch], runs: list[int], spec: SolverSpec, iterations: int
    ) -> tuple[Batch, Report]:
        """Run one segment. A run that was with another solver starts anew from its best point."""
        pieces = []
        for part in self._pick(parts, runs):
            if part.solver != spec:
                state = self.solver(spec, part.runs).start(part.state["point"].to(spec.dtype))
                part = Batch(part.runs, spec, state)
            pieces.append(part)
        state, changes = self.solver(spec, runs).advance(_merge(pieces, runs).state, iterations)
        state, report = self._report(Batch(runs, spec, state), changes)
        return Batch(runs, spec, state), report

    def keep(self, parts: list[Batch], runs: list[int], on_host: bool) -> tuple[Batch, None]:
        """Return a batch of just these runs, so that the memory of the others can be freed."""
        if not on_host:
            with suppress(torch.cuda.OutOfMemoryError):
                return parts[0].only(runs), None
        return parts[0].to(torch.device("cpu")).only(runs), None  # which needs no room on a GPU

    def export(self, parts: list[Batch], runs: list[int]) -> tuple[None, Batch]:
        """Reply with the states of these runs, on the host."""
        return None, self.keep(parts, runs, True)[0]

    def conclude(self, parts: list[Batch], runs: list[int]) -> tuple[None, dict[int, Solution]]:
        """Reply with the runs' best points in the user's form, measured in float64 if possible."""
        exact = torch.float64 if self._problem.portable else self._problem.dtype
        points = {
            run: point
            for part in parts
            for run, point in zip(part.runs, part.state["point"].unbind(), strict=True)
        }
        solutions: dict[int, Solution] = {}
        step = max(1, _CONCLUDE_AT_ONCE // math.prod(self._problem.shape))
        for some in (runs[first : first + step] for first in range(0, len(runs), step)):
            piece = torch.stack([points[run].to(self._problem.device, exact) for run in some])
            solutions.update(zip(some, self.problem(exact, some).conclude(piece), strict=True))
        return None, solutions

    def _pick(self, parts: list[Batch], runs: list[int]) -> Iterator[Batch]:
        """Yield each part, cut down to these runs and moved to this device."""
        wanted = set(runs)
        for part in parts:
            yield part.only([run for run in part.runs if run in wanted]).to(self._problem.device)

    def _report(self, batch: Batch, changes: torch.Tensor) -> tuple[State, Report]:
        """Return the state and the report of a segment, with one transfer to the host.

        A run whose running sum for f has drifted too far is measured anew, which takes another.
        """
        state, point = batch.state, batch.state["point"]
        problem = self.problem(batch.solver.dtype, [])
        numbers = [state[name] for name in ("value", "drift", "floor", "promise")]
        columns = [torch.stack([*numbers, problem.largest_component(point)], 1), changes]
        if self.job.sketch:
            columns.append(problem.sketch(point))
        packed = torch.cat(columns, 1).cpu().numpy()
        (value, drift, floor, promise, largest), end = packed[:, :5].T, 5 + changes.shape[1]
        steps, sketch = packed[:, 5:end], packed[:, end:]

        if len(stale := np.flatnonzero(drift > torch.finfo(problem.dtype).eps ** 0.5 * value)):
            some = batch.only([batch.runs[row] for row in stale])
            fresh = self.solver(batch.solver, some.runs).refresh(some.state)
            rows = torch.from_numpy(stale).to(point.device)
            state = {name: state[name].index_copy(0, rows, fresh[name]) for name in state}
            measured = fresh["value"].cpu().numpy()
            # If the error is as large as the progress, then the progress was rounding.
            error, progress = np.abs(measured - value[stale]), np.abs(steps[stale]).sum(1)
            floor[stale] = np.where(2 * error > progress, np.maximum(error, progress), floor[stale])
            value[stale] = measured
        # Summed from the end, the values keep their digits however far f has fallen.
        later = np.cumsum(steps[:, ::-1], 1)[:, ::-1]
        values = np.concatenate([value[:, None] - later, value[:, None]], 1)
        unit = problem.unit
        with np.errstate(over="ignore", invalid="ignore"):
            return state, Report(
                unit * values, unit * floor, unit * promise, largest, unit**0.5 * sketch
            )


def _merge(pieces: list[Batch], runs: list[int]) -> Batch:
    """Return the pieces as one batch, in the order of `runs`."""
    joined = [run for piece in pieces for run in piece.runs]
    state = concatenate([piece.state for piece in pieces])
    return Batch(joined, pieces[0].solver, state).only(runs)


@contextmanager
def quiet_torch() -> Iterator[None]:
    """Turn off autograd, autocast and inference mode, and keep within the thread limits."""
    with (
        limited(),
        sharing_cores(),
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast("cpu", enabled=False),
        torch.autocast("cuda", enabled=False),
    ):
        yield
