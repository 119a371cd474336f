"""Sending large buffers to each worker of a Dask cluster, once and in pieces of bounded size.

The pieces are published on the scheduler, where a worker fetches them when it first needs them.
Scattered data would be lost with its workers, and a plugin is one string, which ends at 4 GiB.
"""

import contextlib
import hashlib
import uuid
from collections import Counter
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from distributed import Client, Worker, WorkerPlugin

from chitorch.engine.dask import packing
from chitorch.engine.dask.packing import Buffer

PIECE = 2**25  # bytes


@dataclass(frozen=True)
class _BufferHandle:
    """A buffer's size, and the names of its pieces."""

    size: int
    pieces: tuple[str, ...]


class _BufferCache(WorkerPlugin):
    """The buffers that a worker has fetched."""

    def setup(self, worker: Worker) -> None:
        self.buffers: dict[_BufferHandle, Buffer] = {}


@dataclass(frozen=True)
class PackedValue:
    """A pickled value whose large buffers are replaced by handles.

    `plugin` is the name of the workers' `_BufferCache`.
    """

    plugin: str
    parts: list[Buffer | _BufferHandle]

    def open(self, worker: Worker) -> Any:
        """Return the value on a worker, after fetching the buffers that it lacks."""
        handles = [part for part in self.parts if isinstance(part, _BufferHandle)]
        held = cast(_BufferCache, worker.plugins[self.plugin]).buffers if handles else {}
        if missing := [handle for handle in handles if handle not in held]:
            # `get_client` would leave the worker with a new default scheduler.
            address, security = worker.scheduler.address, worker.security
            with Client(address, security=security, set_as_default=False) as client:
                held.update((handle, _fetch(client, handle)) for handle in missing)
        return packing.unpack([held[p] if isinstance(p, _BufferHandle) else p for p in self.parts])


def _fetch(client: Client, handle: _BufferHandle) -> Buffer:
    buffer, filled = np.empty(handle.size, np.uint8), 0
    for name in handle.pieces:
        piece = client.get_dataset(name)
        buffer[filled : filled + len(piece)] = piece
        filled += len(piece)
    return buffer


class SharedBuffers:
    """The buffers published on a cluster. Each is sent once, and stays there until `close`."""

    def __init__(self, client: Client) -> None:
        self.client, self.name = client, f"chitorch-buffers-{uuid.uuid4().hex}"
        self._published: set[str] = set()
        self._registered = False

    def send(self, value: object) -> PackedValue:
        """Publish the large buffers of `value`, and return the rest with handles to them."""
        parts: list[Buffer | _BufferHandle] = []
        seen: Counter[str] = Counter()  # equal arrays must stay apart: a residual may write to one
        for buffer in packing.pack(value):
            if packing.is_large(buffer):
                digest = hashlib.sha256(buffer.data).hexdigest()
                seen[digest] += 1
                parts.append(self._publish(buffer, f"{self.name}-{digest}-{seen[digest]}"))
            else:
                parts.append(buffer)
        return PackedValue(self.name, parts)

    def close(self) -> None:
        if self._registered and self.client.status == "running":
            with contextlib.suppress(OSError, ValueError, KeyError):  # the cluster is gone already
                for name in self._published:
                    self.client.unpublish_dataset(name)
                self.client.unregister_worker_plugin(self.name)

    def _publish(self, buffer: Buffer, title: str) -> _BufferHandle:
        if not self._registered:
            self._registered = True
            self.client.register_plugin(_BufferCache(), name=self.name)
        pieces = {f"{title}-{at}": buffer[at : at + PIECE] for at in range(0, len(buffer), PIECE)}
        for name, piece in pieces.items():
            if name not in self._published:
                self._published.add(name)  # first, since Ctrl-C does not stop a piece on its way
                self.client.publish_dataset(piece, name=name)
        return _BufferHandle(len(buffer), tuple(pieces))
