"""The executor that runs segments on the workers of a Dask cluster.

The job is a worker plugin: Dask sends it to each worker once, also to one that joins later, and
removes it at the end. X travels through `SharedBuffers`. A batch is a future that stays where it
was made. If its worker dies, Dask computes it again from the seed, which gives the same numbers.
"""

import contextlib
import operator
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any, cast
from weakref import WeakKeyDictionary

import torch
from distributed import Client, Future, Worker, WorkerPlugin, get_worker

from chitorch.engine import memory
from chitorch.engine.dask import cores
from chitorch.engine.dask.buffers import PackedValue, SharedBuffers
from chitorch.engine.dask.clients import WORKER_TIMEOUT, shared_buffers, workers_of
from chitorch.engine.executor import Call, Executor, PlacedBatch
from chitorch.engine.runner import Batch, Job, Runner, quiet_torch
from chitorch.gpus import why_unusable
from chitorch.kernels.availability import for_factorizing
from chitorch.kernels.threads import SpinWaitControl, using
from chitorch.options import default_device

_RECOUNT_SECONDS = 0.5
_PREFIX = "chitorch-search-"

_locks: WeakKeyDictionary[Worker, threading.Lock] = WeakKeyDictionary()


class _JobPlugin(WorkerPlugin):
    """A worker's copy of the job. It is unpacked in a task, where an error reaches the user."""

    def __init__(self, job: PackedValue, device: torch.device | None) -> None:
        self.job, self.device = job, device
        self._runner: Runner | None = None

    def runner(self, worker: Worker) -> Runner:
        if self._runner is None:
            job, device = self.job.open(worker), self.device or default_device()
            if self.device and device.type == "cuda" and (reason := why_unusable(device)):
                raise ValueError(f"device={str(device)!r} is not available on a worker: {reason}")
            if self.device is None and job.problem.portable:
                device = for_factorizing(device)
            self._runner = Runner(job, device)
        return self._runner


@contextlib.contextmanager
def _locked_runner(name: str, threads: int) -> Iterator[Runner]:
    """Yield this worker's runner, to one task at a time.

    Each call is sized for all of a worker's cores and memory. `threads` is the share of the worker
    that the task was meant for, which may be another one.
    """
    worker = get_worker()
    with _locks.setdefault(worker, threading.Lock()):
        others = sum(_PREFIX not in str(key) for key in worker.active_keys.copy())
        threads = max(1, min(threads, cores.threads_given(worker)) - others)
        with using(threads), quiet_torch(), SpinWaitControl() as spin_wait:
            yield cast(_JobPlugin, worker.plugins[name]).runner(worker)
            spin_wait.update()


def _operate(
    name: str,
    threads: int,
    operation: str,
    runs: list[int],
    arguments: tuple[object, ...],
    *parts: Batch,
) -> Any:
    """Run one operation of the runner. This is the task that a worker is sent."""
    with _locked_runner(name, threads) as runner:
        return getattr(runner, operation)(list(parts), runs, *arguments)


def _free_bytes(name: str, threads: int) -> tuple[float, torch.device]:
    """Return the free memory and the device of the worker that runs this task."""
    with _locked_runner(name, threads) as runner:
        worker, device = get_worker(), runner.device
        free = memory.free_bytes(device)
    if device.type == "cpu" and (limit := worker.memory_manager.memory_limit):
        free = min(free, limit - worker.monitor.get_process_memory())
    return free, device


class Cluster(Executor):
    """The executor that divides each round among the workers of a Dask client."""

    def __init__(self, job: Job, client: Client, device: torch.device | None) -> None:
        super().__init__(job)
        self.client, self.name = client, _PREFIX + uuid.uuid4().hex
        self._threads: dict[str, int] = {}
        self._count_workers()
        self._issued = 0
        self._pending: list[Future] = []
        self._buffers, shared = SharedBuffers(client), shared_buffers.get()
        # A residual may write to its arrays, so only X is ever kept for another search.
        usable = shared and shared.client is client and job.problem.portable
        buffers = shared if shared and usable else self._buffers
        self._registered = False
        try:
            plugin, self._registered = _JobPlugin(buffers.send(job), device), True
            client.register_plugin(plugin, name=self.name)
            asked = [
                self._submit(_free_bytes, self.name, threads, worker=worker)
                for worker, threads in self._threads.items()
            ]
            self._free, self._device = min(self._gather(asked), key=operator.itemgetter(0))
            self.capacity = memory.capacity(job, self._device, self._free)
        except BaseException:
            self.close()
            raise

    @property
    def width(self) -> int:
        return self.capacity * len(self._threads)

    def close(self) -> None:
        held = [placed.batch for placed in self._batches_of(self._batch_of)]
        super().close()
        if self._registered and self.client.status == "running":
            with contextlib.suppress(OSError, ValueError, KeyError):  # the cluster is gone already
                self.client.cancel([*self._pending, *(b for b in held if not isinstance(b, Batch))])
                self.client.unregister_worker_plugin(self.name)
        self._pending = []
        self._buffers.close()

    def _count_workers(self) -> None:
        """Look up the workers, and divide the cores anew if they have changed."""
        if (workers := workers_of(self.client)) != list(self._threads):
            shares = cores.shares(self.client.run(cores.resources_of, on_error="ignore"))
            self._threads = {worker: shares.get(worker, 1) for worker in workers}
        self._counted = time.monotonic()

    def _share_out(self, runs: list[int]) -> list[tuple[str | None, list[int]]]:
        """Return even shares for the workers, moving as few runs as that allows."""
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._count_workers()
        shares: dict[str | None, list[int]] = {worker: [] for worker in self._threads}
        unassigned: list[int] = []
        for run in runs:
            worker = self._batch_of[run].worker if run in self._batch_of else None
            shares.get(worker, unassigned).append(run)
        fullest = sorted(shares.values(), key=len, reverse=True)
        each, extra = divmod(len(runs), len(shares))
        quotas = [each + (place < extra) for place in range(len(shares))]
        for share, quota in zip(fullest, quotas, strict=True):
            unassigned += share[quota:]
            del share[quota:]
        for share, quota in zip(fullest, quotas, strict=True):
            share += [unassigned.pop() for _ in range(quota - len(share))]
        return [(worker, sorted(share)) for worker, share in shares.items() if share]

    def _perform(self, calls: list[Call], wait: bool = True) -> list[tuple[PlacedBatch, Any]]:
        batches, replies, self._pending = [], [], []
        for call in calls:
            parts = (held.batch for held in call.parts)
            threads = self._threads.get(call.worker or "", 1)
            arguments = (self.name, threads, call.operation, call.runs, call.arguments, *parts)
            both = self._submit(_operate, *arguments, worker=call.worker)
            batch = self._submit(operator.getitem, both, 0, worker=call.worker)
            batches.append(PlacedBatch(batch, call.runs, call.worker))
            if wait:
                replies.append(self._submit(operator.getitem, both, 1, worker=call.worker))
        answers = self._gather(replies) if wait else [None] * len(calls)
        self._pending = []
        return list(zip(batches, answers, strict=True))

    def _submit(
        self, function: Callable[..., object], *arguments: object, worker: str | None
    ) -> Future:
        self._issued += 1
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        future = self.client.submit(function, *arguments, key=(self.name, self._issued), **place)
        self._pending.append(future)  # a traceback could keep it alive, so `close` cancels it
        return future

    def _gather(self, futures: list[Future]) -> list[Any]:
        """Return the futures' results, waiting as long as the cluster has a worker."""
        while True:
            try:
                for future in futures:
                    future.exception(timeout=WORKER_TIMEOUT)
            except TimeoutError:
                self._count_workers()
            except Exception:
                workers_of(self.client)  # says so if the client was closed
                raise
            else:
                return list(self.client.gather(futures))

    def _too_large(self) -> Exception:
        return memory.too_large(self.job, self._device, self._free)
