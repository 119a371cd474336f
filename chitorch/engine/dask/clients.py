"""Helpers for a Dask client that can be imported without importing Dask."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from chitorch.engine.dask.buffers import SharedBuffers

WORKER_TIMEOUT = 5.0
"""Seconds to wait for a first worker: a cluster may be starting one, or restarting it."""

shared_buffers: ContextVar["SharedBuffers | None"] = ContextVar("shared_buffers", default=None)


def workers_of(client: Any) -> list[str]:
    """Return the addresses of the workers, or raise an error if none arrives in time."""
    while client.status == "running":
        if workers := client.nthreads():
            return sorted(workers)
        _wait_for_a_worker(client)
    raise ValueError(f"client is {client.status}: connect a new dask.distributed.Client")


def _wait_for_a_worker(client: Any) -> None:
    """Wait with a task pending, because an adaptive cluster grows only when it has work.

    Its workers may wait long in a job queue, so such a cluster has no time limit.
    """
    demand = client.submit(int, pure=False)
    try:
        while client.status == "running":
            with suppress(TimeoutError):
                client.wait_for_workers(1, timeout=2 * WORKER_TIMEOUT)
                return
            if not _adapts(client.cluster):
                raise RuntimeError(
                    f"client has no workers, and none came in {2 * WORKER_TIMEOUT:g} s: start "
                    "some, and call client.wait_for_workers(1) if they are slow to arrive, or "
                    "client.submit(int).result() if the cluster is adaptive"
                )
    finally:
        demand.release()


def _adapts(cluster: Any) -> bool:
    """Return whether `cluster.adapt` is in force. Dask has no public way to ask."""
    adaptive = getattr(cluster, "_adaptive", None)
    return bool(adaptive and adaptive.periodic_callback and adaptive.maximum)


@contextmanager
def sending_once(client: Any) -> Iterator[None]:
    """Keep X on the workers throughout the block, for a call that searches it several times."""
    if client is None:
        yield
        return
    from chitorch.engine.dask.buffers import SharedBuffers

    with closing(SharedBuffers(client)) as buffers:
        token = shared_buffers.set(buffers)
        try:
            yield
        finally:
            shared_buffers.reset(token)
