"""Where the runs' states are kept, and how a round is cut into calls on a runner."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from chitorch.engine import memory
from chitorch.engine.runner import Batch, Job, Runner
from chitorch.errors import is_out_of_memory
from chitorch.gpus import CPU, warn_of_full
from chitorch.problems import Solution
from chitorch.scheduling import Report, Runs
from chitorch.scheduling.table import Floats
from chitorch.solvers import SolverSpec


@dataclass(eq=False)
class PlacedBatch:
    """A `Batch`, or a future of one, and those of its runs that are still at home in it."""

    batch: Any
    runs: list[int]
    worker: str | None = None
    on_host: bool = False


@dataclass(frozen=True)
class Call:
    """One operation of `Runner`."""

    operation: str
    parts: list[PlacedBatch]
    runs: list[int]
    arguments: tuple[object, ...] = ()
    worker: str | None = None


Segments = list[tuple[PlacedBatch, Report]]


class Executor(ABC):
    """Keeps track of each run's batch, wherever that is.

    Attributes:
        capacity: how many runs one call may have. It halves when memory runs out.
    """

    capacity: int

    def __init__(self, job: Job, n_runs: int) -> None:
        self.job, self.n_runs = job, n_runs
        self.solutions: dict[int, Solution] = {}
        self._home: dict[int, PlacedBatch] = {}
        self._latest: list[PlacedBatch] = []

    @abstractmethod
    def _perform(self, calls: list[Call], wait: bool = True) -> list[tuple[PlacedBatch, Any]]:
        """For each call, its new batch and, with `wait`, its reply."""

    @abstractmethod
    def _too_large(self) -> Exception: ...

    def _can_leave_gpu(self) -> bool:
        return False

    def _leave_gpu(self) -> None:
        """Go on with the search on the host, where the states now are."""
        raise NotImplementedError

    def _share_out(self, runs: list[int]) -> list[tuple[str | None, list[int]]]:
        """Which worker takes which of these runs."""
        return [(None, runs)]

    @property
    def width(self) -> int:
        """How many runs fit in a round."""
        return self.capacity

    def close(self) -> None:
        self._home.clear()
        self._latest.clear()

    def begin(self) -> list[float]:
        """Draw all starts, and return their values of f."""
        values: dict[int, float] = {}
        while (done := len(values)) < self.n_runs:
            runs = list(range(done, min(done + self.width, self.n_runs)))
            results = self._retrying(lambda runs=runs: self._calls("begin", runs))  # type: ignore[misc]
            self._move([holding for holding, _ in results])
            for holding, reply in results:
                values.update(zip(holding.runs, reply, strict=True))
        return [values[run] for run in range(self.n_runs)]

    def advance(self, runs: Runs, solvers: list[SolverSpec], lengths: list[int]) -> Segments:
        """Run a round, which takes effect only by `commit`. Runs that are alike share a call."""
        alike = defaultdict(list)
        for run, solver, length in sorted(zip(runs.tolist(), solvers, lengths, strict=True)):
            if length:
                alike[solver, length].append(run)
        return self._retrying(
            lambda: [c for key, some in alike.items() for c in self._calls("advance", some, *key)]
        )

    def commit(self, segments: Segments) -> list[tuple[Runs, Report]]:
        """Move the runs to their new states, and return what the scheduler needs to know."""
        self._move([holding for holding, _ in segments])
        return [(np.array(holding.runs), report) for holding, report in segments]

    def measure(self) -> Floats:
        """Every run's exact f. Those that have moved get their `solutions` anew."""
        if runs := [run for run in range(self.n_runs) if run not in self.solutions]:
            for _, solutions in self._retrying(lambda: self._calls("conclude", runs)):
                self.solutions |= solutions
        return np.array([self.solutions[run].objective for run in range(self.n_runs)])

    def export(self) -> list[Batch]:
        """All states, on the host."""
        holdings = self._holdings(range(self.n_runs))
        calls = [Call("export", [held], held.runs, (), held.worker) for held in holdings]
        return [batch for _, batch in self._perform(calls)]

    def adopt(self, batches: list[Batch]) -> None:
        self._settle([PlacedBatch(batch, batch.runs, on_host=True) for batch in batches])

    def _move(self, holdings: list[PlacedBatch]) -> None:
        """Give runs their new holdings, and free the memory that they leave behind."""
        runs = [run for holding in holdings for run in holding.runs]
        for run in runs:
            self.solutions.pop(run, None)
        left, crowded = self._holdings(runs), self.n_runs > self.width
        self._settle(holdings)
        self._shrink(dict.fromkeys([*left, *self._latest] if crowded else left), on_host=crowded)
        self._latest = holdings

    def _settle(self, holdings: list[PlacedBatch]) -> None:
        self._home.update((run, holding) for holding in holdings for run in holding.runs)

    def _holdings(self, runs: Iterable[int]) -> list[PlacedBatch]:
        return list(dict.fromkeys(self._home[run] for run in runs if run in self._home))

    def _shrink(self, holdings: Iterable[PlacedBatch], on_host: bool) -> None:
        calls = []
        for held in holdings:
            runs = [run for run in held.runs if self._home[run] is held]
            if runs and (runs != held.runs or (on_host and not held.on_host)):
                calls.append(Call("keep", [held], runs, (on_host,), held.worker))
        kept = [holding for holding, _ in self._perform(calls, wait=False)]
        for holding in kept:
            holding.on_host = on_host
        self._settle(kept)

    def _calls(self, operation: str, runs: list[int], *arguments: object) -> list[Call]:
        calls = []
        for worker, share in self._share_out(runs):
            for some in _even_pieces(share, self.capacity):
                calls.append(Call(operation, self._holdings(some), some, arguments, worker))
        return calls

    def _retrying(self, plan: Callable[[], list[Call]]) -> list[tuple[PlacedBatch, Any]]:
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
            self._shrink(self._holdings(range(self.n_runs)), on_host=True)
            if largest == 1:
                self._leave_gpu()


def _even_pieces(runs: list[int], most: int) -> list[list[int]]:
    count = -(-len(runs) // most)
    return [runs] if count == 1 else [piece.tolist() for piece in np.array_split(runs, count)]


class Local(Executor):
    """Runs every call here and now."""

    def __init__(self, job: Job, n_runs: int, device: torch.device) -> None:
        super().__init__(job, n_runs)
        free = memory.free_for(n_runs * memory.run_bytes(job), device)
        self.device, self.capacity = device, memory.capacity(job, device, free)
        try:
            self.runner = Runner(job, device)
            self.runner.solver(job.solvers[0], [])
        except torch.cuda.OutOfMemoryError as error:
            raise memory.data_too_large(job, device, free) from error

    def _perform(self, calls: list[Call], wait: bool = True) -> list[tuple[PlacedBatch, Any]]:
        results = []
        for call in calls:
            parts = [held.batch for held in call.parts]
            batch, reply = getattr(self.runner, call.operation)(parts, call.runs, *call.arguments)
            results.append((PlacedBatch(batch, call.runs), reply))
        return results

    def _too_large(self) -> Exception:
        return memory.too_large(self.job, self.device)

    def _can_leave_gpu(self) -> bool:
        """Once the search has begun. A residual may be tied to the GPU by its own tensors."""
        begun = len(self._home) == self.n_runs
        return begun and self.device != CPU and self.job.problem.factorization is not None

    def _leave_gpu(self) -> None:
        warn_of_full(self.device)
        self.device, self.runner = CPU, Runner(self.job, CPU)
        self.capacity = memory.capacity(self.job, CPU)
