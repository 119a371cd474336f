"""Segments on the workers of a Dask cluster.

The job, with X, is a worker plugin: Dask sends it to each worker once, also to one that joins
later, and removes it at the end. A batch is a future that stays where it was made. If its worker
dies, Dask computes it again from the seed, which gives the same numbers.
"""

import contextlib
import operator
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any, cast

import cloudpickle
import torch
from distributed import Client, Future, Worker, WorkerPlugin, get_worker

from chitorch.engine import memory
from chitorch.engine.clients import PATIENCE, workers_of
from chitorch.engine.executor import Call, Executor, Holding
from chitorch.engine.runner import Batch, Job, Runner, quiet_torch
from chitorch.options import default_device

_RECOUNT_SECONDS = 0.5


class _Resident(WorkerPlugin):
    """A worker's copy of the job. It is unpacked in a task, where an error reaches the user."""

    def __init__(self, job: Job, device: torch.device | None) -> None:
        self.packed, self.device = cloudpickle.dumps(job), device

    def setup(self, worker: Worker) -> None:
        self._lock = threading.Lock()
        self._runner: Runner | None = None

    def runner(self) -> Runner:
        with self._lock:
            if self._runner is None:
                self._runner = Runner(
                    cloudpickle.loads(self.packed), self.device or default_device()
                )
                self.packed = b""
            return self._runner


def _runner(name: str) -> Runner:
    return cast(_Resident, get_worker().plugins[name]).runner()


def _operate(
    name: str, operation: str, runs: list[int], arguments: tuple[object, ...], *parts: Batch
) -> Any:
    with quiet_torch():
        runner = _runner(name)
        return getattr(runner, operation)(list(parts), runs, *arguments)


def _free_bytes(name: str) -> tuple[float, torch.device]:
    worker = get_worker()
    device = _runner(name).device
    free = memory.free_bytes(device)
    if device.type == "cpu" and (limit := worker.memory_manager.memory_limit):
        free = min(free, limit - worker.monitor.get_process_memory())
    return free, device


class Cluster(Executor):
    def __init__(self, job: Job, n_runs: int, client: Client, device: torch.device | None) -> None:
        super().__init__(job, n_runs)
        self.client, self.name = client, f"chitorch-{uuid.uuid4().hex}"
        self._workers, self._counted = workers_of(client), time.monotonic()
        self._issued = 0
        self._pending: list[Future] = []
        try:
            client.register_plugin(_Resident(job, device), name=self.name)
            asked = [
                self._submit(_free_bytes, self.name, worker=worker) for worker in self._workers
            ]
            self._free, self._device = min(self._gather(asked), key=operator.itemgetter(0))
            self.capacity = memory.capacity(job, self._device, self._free)
        except BaseException:
            self.close()
            raise

    @property
    def width(self) -> int:
        return self.capacity * len(self._workers)

    def close(self) -> None:
        held = [holding.batch for holding in self._holdings(range(self.n_runs))]
        super().close()
        if self.client.status == "running":
            with contextlib.suppress(OSError, ValueError, KeyError):  # the cluster is gone already
                self.client.cancel([*self._pending, *(b for b in held if not isinstance(b, Batch))])
                self.client.unregister_worker_plugin(self.name)
        self._pending = []

    def _share_out(self, runs: list[int]) -> list[tuple[str | None, list[int]]]:
        """Even shares, moving as few runs as that allows."""
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._workers, self._counted = workers_of(self.client), time.monotonic()
        shares: dict[str | None, list[int]] = {worker: [] for worker in self._workers}
        homeless: list[int] = []
        for run in runs:
            worker = self._home[run].worker if run in self._home else None
            shares.get(worker, homeless).append(run)
        fullest = sorted(shares.values(), key=len, reverse=True)
        each, extra = divmod(len(runs), len(shares))
        quotas = [each + (place < extra) for place in range(len(shares))]
        for share, quota in zip(fullest, quotas, strict=True):
            homeless += share[quota:]
            del share[quota:]
        for share, quota in zip(fullest, quotas, strict=True):
            share += [homeless.pop() for _ in range(quota - len(share))]
        return [(worker, sorted(share)) for worker, share in shares.items() if share]

    def _perform(self, calls: list[Call], wait: bool = True) -> list[tuple[Holding, Any]]:
        holdings, replies, self._pending = [], [], []
        for call in calls:
            parts = (held.batch for held in call.parts)
            arguments = (self.name, call.operation, call.runs, call.arguments, *parts)
            both = self._submit(_operate, *arguments, worker=call.worker)
            batch = self._submit(operator.getitem, both, 0, worker=call.worker)
            holdings.append(Holding(batch, call.runs, call.worker))
            if wait:
                replies.append(self._submit(operator.getitem, both, 1, worker=call.worker))
        answers = self._gather(replies) if wait else [None] * len(calls)
        self._pending = []
        return list(zip(holdings, answers, strict=True))

    def _submit(
        self, function: Callable[..., object], *arguments: object, worker: str | None
    ) -> Future:
        self._issued += 1
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        future = self.client.submit(function, *arguments, key=(self.name, self._issued), **place)
        self._pending.append(future)  # a traceback could keep it alive, so `close` cancels it
        return future

    def _gather(self, futures: list[Future]) -> list[Any]:
        """Wait for as long as there is a worker to wait for."""
        while True:
            try:
                for future in futures:
                    future.exception(timeout=PATIENCE)
            except TimeoutError:
                self._workers = workers_of(self.client)
            except Exception:
                workers_of(self.client)  # says so if the client was closed
                raise
            else:
                return list(self.client.gather(futures))

    def _too_large(self) -> Exception:
        return memory.too_large(self.job, self._device, self._free)
