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
from chitorch.problems import Solution
from chitorch.problems.base import generator_of
from chitorch.problems.replicates import Replicates, Resampler
from chitorch.problems.row_samples import RowSamples
from chitorch.scheduling import Report
from chitorch.solvers import Solver, SolverSpec, State
from chitorch.solvers.base import concatenate, select
from chitorch.solvers.new_rows import with_rows_solved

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
        self._problems: dict[tuple[torch.dtype, int], Any] = {}
        self._resamplers: dict[tuple[torch.dtype, int], Resampler] = {}
        self._solvers: dict[SolverSpec, tuple[list[int], Solver]] = {}
        self._samples: RowSamples | None = None

    def problem(self, dtype: torch.dtype, runs: list[int], rows: int = 0) -> Any:
        """Return the problem that these runs minimise, in this precision, on so many `rows`."""
        if (key := (dtype, rows)) not in self._problems:
            self._problems[key] = (
                self._sampled.problem(rows, dtype) if rows else self._problem.on(self.device, dtype)
            )
        problem, replicates = self._problems[key], self.job.replicates
        if not (replicates and runs):
            return problem
        if key not in self._resamplers:
            sample = rows and (self._sampled.rows(rows), self._problem.data.shape[0])
            make = replicates.sample_resampler if rows else replicates.resampler
            self._resamplers[key] = make(problem, *sample or ())
        return self._resamplers[key]([run // replicates.starts for run in runs])

    @property
    def _sampled(self) -> RowSamples:
        if self._samples is None:
            whole = self.problem(self.job.solvers[0].dtype, [])
            largest = max(solver.rows for solver in self.job.solvers)
            self._samples = RowSamples(whole, largest, self.job.seed)
        return self._samples

    def _leave_samples(self, rows: int) -> None:
        """Free what was made for other samples than this one, unless replicates will need it."""
        if self._samples and not self.job.replicates:
            self._problems = {k: p for k, p in self._problems.items() if k[1] in (0, rows)}
            self._solvers = {s: own for s, own in self._solvers.items() if s.rows in (0, rows)}
            self._samples = self._samples if rows else None

    def solver(self, spec: SolverSpec, runs: list[int]) -> Solver:
        """Return the solver for these runs. It is cached while their problem stays the same."""
        runs = runs if self.job.replicates and self.job.replicates.resamples else []
        known = self._solvers.get(spec)
        if not known or known[0] != runs:
            problem = self.problem(spec.dtype, runs, spec.rows)
            problem = problem.compressed() if spec.terms else problem
            solver = spec.build(problem, partial(self.problem, torch.float32, runs))
            known = self._solvers[spec] = runs, solver
        return known[1]

    def _points(self, batch: Batch, rows: int, newton_steps: int = 2) -> torch.Tensor:
        """Return the best points of a batch, carried over to a sample of so many rows, or all."""
        points = batch.state["point"].to(self._problem.device)
        if batch.solver.rows != rows:
            problem = self.problem(self.job.solvers[0].dtype, batch.runs, rows)
            columns = points[:, :, -problem.data.shape[1] :].to(problem.dtype)
            points = with_rows_solved(problem, columns, newton_steps)
            given = [at for at, run in enumerate(batch.runs) if run < problem.given_starts]
            if given:  # which have waited for all the rows
                points[given] = problem.starts(self.job.seed, [batch.runs[at] for at in given])
        return points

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
        spec, holders = self.job.solvers[0], {r: part for part in parts for r in part.runs}
        problem, found = self.problem(spec.dtype, [run], spec.rows), start.parents
        parents = torch.cat(
            [self._points(holders[r].only([r]), spec.rows).to(spec.dtype) for r in found]
        )
        return start.make(problem, parents, generator_of(self.job.seed, run))

    def advance(
        self, parts: list[Batch], runs: list[int], spec: SolverSpec, iterations: int
    ) -> tuple[Batch, Report]:
        """Run one segment. A run that was with another solver starts anew from its best point."""
        pieces = []
        self._leave_samples(spec.rows)
        for part in self._pick(parts, runs):
            if part.solver != spec:
                state = self.solver(spec, part.runs).start(
                    self._points(part, spec.rows).to(spec.dtype)
                )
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

    def conclude(
        self, parts: list[Batch], runs: list[int], hurried: bool = False
    ) -> tuple[None, dict[int, Solution]]:
        """Reply with the runs' best points in the user's form, measured in float64 if possible.

        A run that has ended on a sample gets all the rows, and only roughly if `hurried`.
        """
        whole, solutions = self._problem, dict[int, Solution]()
        exact = torch.float64 if whole.portable else whole.dtype
        if self.job.solvers[0].rows and not self.job.replicates:  # make room for all those rows
            self._solvers, self._problems, self._samples = {}, {}, None
        step = max(1, _CONCLUDE_AT_ONCE // math.prod(whole.shape))
        for some in (runs[first : first + step] for first in range(0, len(runs), step)):
            piece = torch.empty(len(some), *whole.shape, dtype=exact, device=whole.device)
            places = dict(zip(some, piece, strict=True))
            for part in parts:
                if own := [run for run in part.runs if run in places]:
                    found = self._points(part.only(own), 0, newton_steps=int(not hurried))
                    for run, point in zip(own, found, strict=True):
                        places[run].copy_(point)
                    del found, point
            solutions.update(zip(some, self.problem(exact, some).conclude(piece), strict=True))
            del piece, places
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
        problem = self.problem(batch.solver.dtype, [], batch.solver.rows)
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
