"""All of a search that touches tensors. There is one runner on each device that takes part."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np
import torch

from chitorch.data.compressed import Compressed
from chitorch.kernels.threads import limited
from chitorch.problems import CP, Problem, Solution
from chitorch.problems.replicates import Replicates, Resampler
from chitorch.scheduling import Report
from chitorch.solvers import Solver, SolverSpec, State
from chitorch.solvers.base import concatenate, select

_CONCLUDE_AT_ONCE = 2**21  # unknowns; concluding makes several float64 copies of them


@dataclass(frozen=True)
class Job:
    """What a runner is built from.

    Attributes:
        problem: still where the user had it.
        solvers: those that may have all runs at once. The first starts them.
        sketch: whether the scheduler wants to compare the runs' models.
        replicates: what the runs fit in the place of `problem` itself.
    """

    problem: Problem
    solvers: list[SolverSpec]
    seed: int
    sketch: bool
    replicates: Replicates | None = None


@dataclass(frozen=True)
class Batch:
    """The states of some runs, all of one solver."""

    runs: list[int]
    solver: SolverSpec
    state: State

    def only(self, runs: Sequence[int]) -> "Batch":
        if runs == self.runs:
            return self
        row = {run: place for place, run in enumerate(self.runs)}
        return Batch(list(runs), self.solver, select(self.state, [row[run] for run in runs]))

    def to(self, device: torch.device) -> "Batch":
        if self.state["point"].device == device:
            return self
        return Batch(self.runs, self.solver, {name: t.to(device) for name, t in self.state.items()})


class Runner:
    """Its operations all take `(parts, runs, ...)`: some batches, and which of their runs to use.

    They return a new batch and a reply for the host, and change nothing that they are given. So
    one that fails, for lack of memory or with its worker, can be done again.
    """

    def __init__(self, job: Job, device: torch.device) -> None:
        self.job, self.device = job, device
        self._problem = placed(job.problem, device, job.solvers[0].dtype)
        self._problems: dict[torch.dtype, Problem] = {}
        self._resamplers: dict[torch.dtype, Resampler] = {}
        self._solvers: dict[SolverSpec, tuple[list[int], Solver]] = {}

    def problem(self, dtype: torch.dtype, runs: list[int]) -> Problem:
        """What these runs minimise."""
        if dtype not in self._problems:
            self._problems[dtype] = self._problem.on(self.device, dtype)
        problem, replicates = self._problems[dtype], self.job.replicates
        if not (replicates and runs and problem.factorization):
            return problem
        if dtype not in self._resamplers:
            self._resamplers[dtype] = replicates.resampler(problem.factorization)
        resampled = self._resamplers[dtype]([run // replicates.starts for run in runs])
        return problem.with_factorization(resampled)

    def solver(self, spec: SolverSpec, runs: list[int]) -> Solver:
        """It is kept for as long as the runs have the same problem."""
        runs = runs if self.job.replicates and self.job.replicates.resamples else []
        known = self._solvers.get(spec)
        if not known or known[0] != runs:
            problem = self._compressed(spec) if spec.terms else self.problem(spec.dtype, runs)
            known = self._solvers[spec] = runs, spec.build(problem)
        return known[1]

    def _compressed(self, spec: SolverSpec) -> Problem:
        whole = self.problem(spec.dtype, [])
        assert isinstance(whole, CP)
        return replace(whole, data=Compressed(whole.data, spec.terms, whole.norm2))

    def begin(self, parts: list[Batch], runs: list[int]) -> tuple[Batch, list[float]]:
        """Draw the starts. The reply is their values of f."""
        spec = self.job.solvers[0]
        solver = self.solver(spec, runs)
        state = solver.start(solver.problem.starts(self.job.seed, runs))
        return Batch(runs, spec, state), [solver.problem.unit * f for f in state["value"].tolist()]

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
        """A batch of just these runs, so that the memory of the others is freed."""
        if not on_host:
            with suppress(torch.cuda.OutOfMemoryError):
                return parts[0].only(runs), None
        return parts[0].to(torch.device("cpu")).only(runs), None  # which needs no room on a GPU

    def export(self, parts: list[Batch], runs: list[int]) -> tuple[None, Batch]:
        return None, self.keep(parts, runs, True)[0]

    def conclude(self, parts: list[Batch], runs: list[int]) -> tuple[None, dict[int, Solution]]:
        """The runs' best points as the user gets them, measured in float64 where possible."""
        exact = self._problem.dtype if self._problem.has_one_dtype else torch.float64
        solutions: dict[int, Solution] = {}
        for part in self._pick(parts, runs):
            points = part.state["point"]
            step = max(1, _CONCLUDE_AT_ONCE // points[0].numel())
            for first in range(0, len(points), step):
                some, piece = part.runs[first : first + step], points[first : first + step]
                found = self.problem(exact, some).conclude(piece.to(exact))
                solutions.update(zip(some, found, strict=True))
        return None, solutions

    def _pick(self, parts: list[Batch], runs: list[int]) -> Iterator[Batch]:
        wanted = set(runs)
        for part in parts:
            yield part.only([run for run in part.runs if run in wanted]).to(self._problem.device)

    def _report(self, batch: Batch, changes: torch.Tensor) -> tuple[State, Report]:
        """One transfer brings all that the host needs, unless a value must be measured anew."""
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


def placed(problem: Problem, device: torch.device, dtype: torch.dtype) -> Problem:
    """With all its digits, for work on `device` that is mostly in `dtype`."""
    if (cp := problem.factorization) and device.type != "cpu" and dtype == torch.float32:
        return problem.with_factorization(replace(cp, data=cp.data.on_or_streamed(device)))
    return problem.on(device, problem.dtype)


def _merge(pieces: list[Batch], runs: list[int]) -> Batch:
    joined = [run for piece in pieces for run in piece.runs]
    return Batch(joined, pieces[0].solver, concatenate([piece.state for piece in pieces])).only(
        runs
    )


@contextmanager
def quiet_torch() -> Iterator[None]:
    """Set aside those of the calling thread's torch modes that would disturb a search."""
    with (
        limited(),
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast("cpu", enabled=False),
        torch.autocast("cuda", enabled=False),
    ):
        yield
