"""What a call needs of a Dask client before any search. None of it imports Dask in vain."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from chitorch.engine.dask.buffers import SharedBuffers

PATIENCE = 5.0
"""Seconds to wait for a first worker: a cluster may be starting one, or restarting it."""

shared_depot: ContextVar["SharedBuffers | None"] = ContextVar("shared_depot", default=None)


def workers_of(client: Any) -> list[str]:
    """The addresses of the cluster's workers. There is at least one, and asking never hangs."""
    if client.status != "running":
        raise ValueError(f"client is {client.status}: connect a new dask.distributed.Client")
    if not (workers := client.nthreads()):
        try:
            client.wait_for_workers(1, timeout=2 * PATIENCE)
        except TimeoutError:
            raise RuntimeError(
                f"client has no workers, and none came in {2 * PATIENCE:g} s: start some, and call "
                "client.wait_for_workers(1) if they are slow to arrive"
            ) from None
        workers = client.nthreads()
    return sorted(workers)


@contextmanager
def sending_once(client: Any) -> Iterator[None]:
    """For a call with several searches on the same X, which then stays on the workers."""
    if client is None:
        yield
        return
    from chitorch.engine.dask.buffers import SharedBuffers

    with closing(SharedBuffers(client)) as depot:
        token = shared_depot.set(depot)
        try:
            yield
        finally:
            shared_depot.reset(token)
