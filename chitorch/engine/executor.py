"""Executors, which keep the runs' states and split each round into calls on a `Runner`."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from chitorch import stopping
from chitorch.engine import memory
from chitorch.engine.outcome import Winners
from chitorch.engine.runner import Batch, Job, Runner
from chitorch.engine.starts import Derived, Start
from chitorch.errors import is_out_of_memory
from chitorch.gpus import CPU, warn_of_full
from chitorch.problems import Solution
from chitorch.scheduling import Report, Runs
from chitorch.scheduling.table import Floats
from chitorch.solvers import SolverSpec


@dataclass(eq=False)
class PlacedBatch:
    """A `Batch`, or a Dask future of one, with its runs and the place where it is stored."""

    batch: Any
    runs: list[int]
    worker: str | None = None
    on_host: bool = False


@dataclass(frozen=True)
class Call:
    """One call of the `Runner` method `operation`, for `runs`, on the batches `parts`."""

    operation: str
    parts: list[PlacedBatch]
    runs: list[int]
    arguments: tuple[object, ...] = ()
    worker: str | None = None


Segments = list[tuple[PlacedBatch, Report]]


class Executor(ABC):
    """The base class of executors. It tracks which batch holds each run's state.

    Attributes:
        capacity: how many runs one call may have. It halves when memory runs out.
        n_runs: how many runs have joined the search.
        solutions: each run's result, as of the latest `measure`.
        winners: the concluded replicates, in a search that keeps only those. There a run has a
            state only while its replicate is under way.
    """

    capacity: int

    def __init__(self, job: Job) -> None:
        self.job, self.n_runs = job, 0
        self._unmeasured = set[int]()
        self.winners: Winners | None = None
        self.solutions: dict[int, Solution] = {}
        self._batch_of: dict[int, PlacedBatch] = {}
        self._latest: list[PlacedBatch] = []

    @abstractmethod
    def _perform(self, calls: list[Call], wait: bool = True) -> list[tuple[PlacedBatch, Any]]:
        """Make the calls, and return for each its new batch and, with `wait`, its reply."""

    @abstractmethod
    def _too_large(self) -> Exception: ...

    def _can_leave_gpu(self) -> bool:
        """Return whether the search could go on without its GPU."""
        return False

    def _leave_gpu(self) -> None:
        """Continue the search on the CPU. The states have been moved there already."""
        raise NotImplementedError

    def _share_out(self, runs: list[int]) -> list[tuple[str | None, list[int]]]:
        """Return each worker with its share of these runs."""
        return [(None, runs)]

    @property
    def width(self) -> int:
        """The number of runs that fit in a round."""
        return self.capacity

    def close(self) -> None:
        """Release the runs' states."""
        self._batch_of.clear()
        self._latest.clear()

    def begin(self, starts: Sequence[Start]) -> Floats:
        """Make the states of the next runs, and return their values of f.

        They count only once the caller has raised `n_runs`, so Ctrl-C leaves the search as it was.
        """
        values: dict[int, float] = {}
        new = dict(enumerate(starts, self.n_runs))
        total = self.n_runs + len(new)
        while (first := self.n_runs + len(values)) < total:
            runs = list(range(first, min(first + self.width, total)))
            results = self._retrying(partial(self._begin_calls, runs, new))
            if not (self.winners and values):  # later replicates are begun again in their turn
                self._move([placed for placed, _ in results])
            for placed, reply in results:
                values.update(zip(placed.runs, reply, strict=True))
        return np.array([values[run] for run in new])

    def make_missing_states(self, runs: Runs) -> None:
        """Make, from the seed, the states of those of these runs that have none."""
        if missing := sorted(set(runs.tolist()) - self._batch_of.keys()):
            results = self._retrying(partial(self._begin_calls, missing, dict.fromkeys(missing)))
            self._register([placed for placed, _ in results])
            self._unmeasured.update(missing)

    def release(self, runs: list[int]) -> None:
        """Free the states and the solutions of these runs."""
        batches = self._batches_of(runs)
        for run in runs:
            del self._batch_of[run]
            self.solutions.pop(run, None)
        self._unmeasured.difference_update(runs)
        self._shrink(batches, on_host=True)

    def _begin_calls(self, runs: list[int], starts: dict[int, Start]) -> list[Call]:
        calls = []
        for worker, some in self._split(runs):
            own = [starts[run] for run in some]
            parents = [run for start in own if isinstance(start, Derived) for run in start.parents]
            if not all(0 <= run < self.n_runs for run in parents):
                raise ValueError(f"parents must be among the {self.n_runs} earlier runs: {parents}")
            calls.append(Call("begin", self._batches_of(parents), some, (own,), worker))
        return calls

    def advance(self, runs: Runs, solvers: list[SolverSpec], lengths: list[int]) -> Segments:
        """Compute a round, which takes effect only by `commit`.

        Runs with the same solver and the same number of iterations share a call.
        """
        self.make_missing_states(runs)
        alike = defaultdict(list)
        for run, solver, length in sorted(zip(runs.tolist(), solvers, lengths, strict=True)):
            if length:
                alike[solver, length].append(run)
        return self._retrying(
            lambda: [c for key, some in alike.items() for c in self._calls("advance", some, *key)]
        )

    def commit(self, segments: Segments) -> list[tuple[Runs, Report]]:
        """Make the new states of a round the current ones, and return the scheduler's reports."""
        self._move([placed for placed, _ in segments])
        return [(np.array(placed.runs), report) for placed, report in segments]

    def measure(self, among: Iterable[int], hurried: bool = False) -> None:
        """Update the `solutions` of those of these runs that have advanced, as `conclude` does."""
        if runs := sorted(self._unmeasured.intersection(among)):
            for _, solutions in self._retrying(lambda: self._calls("conclude", runs, hurried)):
                self.solutions |= solutions
            self._unmeasured.difference_update(runs)

    def export(self) -> list[Batch]:
        """Return the states of all runs that have one, on the host."""
        batches = self._batches_of(range(self.n_runs))
        calls = [Call("export", [held], held.runs, (), held.worker) for held in batches]
        return [batch for _, batch in self._perform(calls)]

    def measurements(self) -> Floats:
        """Return each run's objective, error and cancellation, or NaN if it is yet to be measured.

        Their last digits depend on which runs were measured together, so a checkpoint keeps them.
        """
        numbers = np.full((self.n_runs, 3), np.nan)
        for run in self.solutions.keys() - self._unmeasured:
            solution = self.solutions[run]
            numbers[run] = solution.objective, solution.error, solution.cancellation
        return numbers

    def restore(self, batches: list[Batch], measurements: Floats) -> None:
        """Take over the states that `export` gave to a checkpoint, and the `measurements`."""
        self._register([PlacedBatch(batch, batch.runs, on_host=True) for batch in batches])
        self.n_runs, self._unmeasured = len(measurements), set(self._batch_of)
        self.measure(run for run in self._batch_of if not np.isnan(measurements[run]).all())
        for run, solution in self.solutions.items():
            self.solutions[run] = Solution(solution.arrays, *measurements[run].tolist())

    def _move(self, batches: list[PlacedBatch]) -> None:
        """Assign runs to these new batches, and free the memory of their old states.

        If the runs that have a state do not fit in one round, those that wait go to the host.
        """
        runs = [run for placed in batches for run in placed.runs]
        self._unmeasured.update(runs)
        left = self._batches_of(runs)
        self._register(batches)
        crowded = len(self._batch_of) > self.width
        self._shrink(dict.fromkeys([*left, *self._latest] if crowded else left), on_host=crowded)
        self._latest = batches

    def _register(self, batches: list[PlacedBatch]) -> None:
        self._batch_of.update((run, placed) for placed in batches for run in placed.runs)

    def _batches_of(self, runs: Iterable[int]) -> list[PlacedBatch]:
        """Return the batches that hold these runs, each once."""
        return list(dict.fromkeys(self._batch_of[run] for run in runs if run in self._batch_of))

    def _shrink(self, batches: Iterable[PlacedBatch], on_host: bool) -> None:
        """Drop the outdated states from these batches, and with `on_host` move the rest there."""
        calls = []
        for held in batches:
            runs = [run for run in held.runs if self._batch_of.get(run) is held]
            if runs and (runs != held.runs or (on_host and not held.on_host)):
                calls.append(Call("keep", [held], runs, (on_host,), held.worker))
        kept = [placed for placed, _ in self._perform(calls, wait=False)]
        for placed in kept:
            placed.on_host = on_host
        self._register(kept)

    def _calls(self, operation: str, runs: list[int], *arguments: object) -> list[Call]:
        return [
            Call(operation, self._batches_of(some), some, arguments, worker)
            for worker, some in self._split(runs)
        ]

    def _split(self, runs: list[int]) -> Iterator[tuple[str | None, list[int]]]:
        """Yield the worker and the runs of each call, in even pieces of at most `capacity`."""
        for worker, share in self._share_out(runs):
            count = -(-len(share) // self.capacity)
            for piece in [share] if count == 1 else np.array_split(share, count):
                yield worker, list(map(int, piece))

    def _retrying(self, plan: Callable[[], list[Call]]) -> list[tuple[PlacedBatch, Any]]:
        """Make the calls that `plan` returns, with half as many runs each time memory runs out."""
        while True:
            calls = plan()
            try:
                return self._perform(calls)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                largest = max(len(call.runs) for call in calls)
                if largest == 1 and not self._can_leave_gpu():
                    raise self._too_large() from error
            # Outside the handler, whose traceback would keep the failed call's tensors alive.
            self.capacity = max(1, largest // 2)
            self._latest = []
            self._shrink(self._batches_of(self._batch_of), on_host=True)
            if largest == 1:
                self._leave_gpu()


class Local(Executor):
    """The executor that makes every call in this process, on one device.

    `most_runs` bounds the number of runs. A tiny search need not ask how much memory is free.
    """

    def __init__(self, job: Job, most_runs: float, device: torch.device) -> None:
        super().__init__(job)
        free = memory.free_for(most_runs * memory.run_bytes(job), device)
        self.device, self.capacity = device, memory.capacity(job, device, free)
        try:
            self.runner = Runner(job, device)
            if device != CPU:  # find out now if the data alone is too large
                self.runner.solver(job.solvers[0], [])
        except torch.cuda.OutOfMemoryError as error:
            raise memory.data_too_large(job, device, free) from error

    def _perform(self, calls: list[Call], wait: bool = True) -> list[tuple[PlacedBatch, Any]]:
        results = []
        for call in calls:
            parts = [held.batch for held in call.parts]
            batch, reply = getattr(self.runner, call.operation)(parts, call.runs, *call.arguments)
            results.append((PlacedBatch(batch, call.runs), reply))
            if stopping.is_stopped():  # the round's other runs stay as they were
                break
        return results

    def _too_large(self) -> Exception:
        return memory.too_large(self.job, self.device)

    def _can_leave_gpu(self) -> bool:
        """Return true for a factorization under way. A residual may hold GPU tensors itself."""
        begun = self.n_runs > 0
        return begun and self.device != CPU and self.job.problem.portable

    def _leave_gpu(self) -> None:
        warn_of_full(self.device)
        self.device, self.runner = CPU, Runner(self.job, CPU)
        self.capacity = memory.capacity(self.job, CPU)
