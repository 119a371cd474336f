"""Helpers for a Dask client that can be imported without importing Dask."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from chitorch.engine.dask.buffers import SharedBuffers

WORKER_TIMEOUT = 5.0
"""Seconds to wait for a first worker: a cluster may be starting one, or restarting it."""

shared_buffers: ContextVar["SharedBuffers | None"] = ContextVar("shared_buffers", default=None)


def workers_of(client: Any) -> list[str]:
    """Return the addresses of the workers, or raise an error if none arrives in time."""
    if client.status != "running":
        raise ValueError(f"client is {client.status}: connect a new dask.distributed.Client")
    if not (workers := client.nthreads()):
        try:
            client.wait_for_workers(1, timeout=2 * WORKER_TIMEOUT)
        except TimeoutError:
            raise RuntimeError(
                f"client has no workers, and none came in {2 * WORKER_TIMEOUT:g} s: start some, "
                "and call client.wait_for_workers(1) if they are slow to arrive"
            ) from None
        workers = client.nthreads()
    return sorted(workers)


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
