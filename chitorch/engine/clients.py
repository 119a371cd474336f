"""Asking a Dask client for its workers, without ever hanging."""

from typing import Any

PATIENCE = 5.0
"""Seconds to wait for a first worker: a cluster may be starting one, or restarting it."""


def workers_of(client: Any) -> list[str]:
    """The addresses of the cluster's workers. There is at least one."""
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
