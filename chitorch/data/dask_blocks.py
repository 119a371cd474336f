"""Data in a Dask array, whose blocks are its chunks, and are worked on where they lie.

The chunks may be cut in any mode. If they are whole rows, the factor of those rows can stay with
them from one pass to the next, so that only the other factors and their sums travel.
"""

import itertools
import operator
import uuid
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch import stopping
from chitorch.data.base import Data, RowFactor, RowTask, Task
from chitorch.data.blocks import Blocks, placed, prepared
from chitorch.data.boxes import Box
from chitorch.data.dense import as_tensor
from chitorch.data.masked import dense_or_masked
from chitorch.data.sources import CompressedRows
from chitorch.extras import is_instance
from chitorch.options import default_device

Graph = dict[Any, Any]

_FAN_IN = 8  # how many partial results one task adds up


class Chunks:
    """The chunks of a Dask array, with NaN as missing.

    Args:
        mask: weights with the same chunks, or None.
        device: where the workers compute. None is a worker's GPU, if it has one.
        compute: a Dask scheduler, `(graph, keys) -> values`. With `sync=False` it may return
            futures.
    """

    in_memory = False

    def __init__(
        self, array: Any, mask: Any, device: torch.device | None, compute: Callable[..., Any]
    ) -> None:
        self.shape, self.device, self._compute = tuple(array.shape), device, compute
        self._graph = _optimized(array) | ({} if mask is None else _optimized(mask))
        edges = [itertools.pairwise(np.cumsum([0, *sizes]).tolist()) for sizes in array.chunks]
        self.boxes: list[Box] = list(itertools.product(*([*map(_slice, own)] for own in edges)))
        names = array.name, None if mask is None else mask.name
        indices = itertools.product(*map(range, array.numblocks))
        self.inputs = [[name and (name, *index) for name in names] for index in indices]

    def compute(self, graph: Graph, keys: list[Any], sync: bool = True) -> list[Any]:
        """Make one pass, by a graph whose tasks take the `inputs`: a chunk and its mask."""
        stopping.check()
        return list(self._compute(self._graph | graph, keys, sync))

    def map(self, calls: Sequence[Callable[[Any, Any], Any]]) -> list[Any]:
        """Return each call's result for its chunk and mask."""
        name = _new_name()
        graph = {(name, i): (call, *self.inputs[i]) for i, call in enumerate(calls)}
        return self.compute(graph, list(graph))

    def contents(self) -> Iterator[NDArray[Any]]:
        """Yield a checksum of each chunk, for a checkpoint's fingerprint."""
        yield np.array(self.map([_checksum] * len(self.boxes)))


class DaskBlocks(Blocks):
    """The `Blocks` of `Chunks`. The factors are on the host, and a task gets the rows it needs."""

    source: Chunks
    remote = True

    def map_blocks(self, task: Callable[[Data], Any], raw: bool = False) -> Iterator[Any]:
        readers = (self.reader(box, raw) for box in self.boxes)
        return iter(self.source.map([partial(_inspect, task, reader) for reader in readers]))

    def reader(self, box: Box, raw: bool = False) -> Callable[[Any, Any], Data]:
        """Return the function with which a worker makes a block of its chunk and mask."""
        device = torch.device("cpu") if raw else self.source.device
        return partial(_read, device, self.recipe(box, raw))

    def _placing(self) -> Any:
        return partial(placed, self.scale, None, self.dtype)

    def _boxes_if_dense(self) -> list[Box]:
        return self.boxes

    def on(self, device: torch.device, dtype: torch.dtype) -> Data:
        return super().on(self.device, dtype)

    def sum_blocks(
        self, task: Task, factors: Sequence[Tensor], kept: int | None = None, *per_row: Tensor
    ) -> Tensor:
        name, groups = _new_name(), defaultdict(list)
        graph: Graph = {}
        arrays = [*enumerate(factors), *((kept or 0, array) for array in per_row)]
        for i, box in enumerate(self.boxes):
            pieces = [(f"{name}-in", k, box[mode].start) for k, (mode, _) in enumerate(arrays)]
            for key, (mode, array) in zip(pieces, arrays, strict=True):
                if key not in graph:
                    graph[key] = _copy(array[..., box[mode]])
            call = partial(_evaluate, task, self.reader(box), len(factors))
            graph[name, i] = (call, *self.source.inputs[i], *pieces)
            groups[0 if kept is None else box[kept].start].append((name, i))
        roots = [_sum_tree(graph, groups[first], f"{name}-sum") for first in sorted(groups)]
        sums = [total for (total,) in self.source.compute(graph, roots)]
        return torch.from_numpy(sums[0] if kept is None else np.concatenate(sums, axis=-1))

    def row_factor(self, factor: Tensor) -> "_RemoteFactor":
        return _RemoteFactor(self, factor)

    def contents(self) -> Iterator[NDArray[Any]]:
        return self.source.contents()

    def asymmetry(self) -> float:
        raise TypeError("symnmf cannot check that a Dask array is symmetric: pass M.compute()")


class _RemoteFactor(RowFactor):
    """A `RowFactor` whose parts are futures on the workers, once they have been there."""

    data: DaskBlocks

    def __init__(self, data: DaskBlocks, factor: Tensor) -> None:
        super().__init__(data, factor)
        self._parts: list[Any] = [_copy(factor[:, :, box[0]]) for box in data.boxes]

    def apply(self, task: RowTask, shared: Sequence[Tensor]) -> list[Tensor]:
        name, data = _new_name(), self.data
        graph: Graph = {(f"{name}-in", k): _copy(array) for k, array in enumerate(shared)}
        common, parts, sums = list(graph), list[Any](), list[Any]()
        for i, (box, part) in enumerate(zip(data.boxes, self._parts, strict=True)):
            graph[own := getattr(part, "key", (f"{name}-old", i))] = part
            call = partial(_apply, task, data.reader(box))
            graph[name, i] = (call, *data.source.inputs[i], own, *common)
            for keys, label, half in ((parts, "new", 0), (sums, "terms", 1)):
                keys.append((f"{name}-{label}", i))
                graph[keys[-1]] = (operator.getitem, (name, i), half)
        root = _sum_tree(graph, sums, f"{name}-sum")
        total, *new = data.source.compute(graph, [root, *parts], sync=False)
        found, self._parts = _gathered([total])[0], new
        return list(map(torch.from_numpy, found))

    def store(self) -> None:
        for box, part in zip(self.data.boxes, _gathered(self._parts), strict=True):
            self.factor[:, :, box[0]] = as_tensor(part)


def _gathered(values: list[Any]) -> list[Any]:
    """Return the results of futures, or values that are here already as they are."""
    futures = is_instance(values[0], "distributed", "Future")
    return list(values[0].client.gather(values)) if futures else values


def _new_name() -> str:
    return f"chitorch-pass-{uuid.uuid4().hex}"


def _slice(ends: tuple[int, int]) -> slice:
    return slice(*ends)


def _copy(tensor: Tensor) -> NDArray[Any]:
    return tensor.cpu().numpy().copy()


def _optimized(array: Any) -> Graph:
    """Return the optimised task graph of a Dask array, with the futures of persisted chunks.

    Dask's optimiser drops those futures, and their keys would then be taken for plain tuples.
    """
    graph = array.__dask_graph__()
    futures = {key: f for key, f in graph.items() if is_instance(f, "distributed", "Future")}
    return futures | dict(array.__dask_optimize__(graph, array.__dask_keys__()))


def _sum_tree(graph: Graph, keys: list[Any], name: str) -> Any:
    """Add tasks to `graph` that sum the lists of arrays at `keys`, and return the total's key."""
    while len(keys) > 1:
        branches = [keys[first : first + _FAN_IN] for first in range(0, len(keys), _FAN_IN)]
        keys = [(name, len(graph) + place) for place in range(len(branches))]
        graph.update((key, (_add, branch)) for key, branch in zip(keys, branches, strict=True))
    return keys[0]


# The functions below run on the workers.


def _add(lists: list[list[NDArray[Any]]]) -> list[NDArray[Any]]:
    return [np.asarray(sum(terms)) for terms in zip(*lists, strict=True)]


def _read(device: torch.device | None, recipe: Any, chunk: Any, mask: Any) -> Data:
    """Return a chunk as a block. A sparse one stays sparse, unless it has gaps."""
    device = device or default_device()
    if hasattr(chunk, "tocsr") and chunk.ndim == 2 and mask is None:
        rows = chunk.tocsr()
        if not np.isnan(rows.data.max(initial=0)):
            block = CompressedRows.of(rows).read(slice(0, rows.shape[0]))
            return prepared(block.on(device, block.dtype), recipe)
    return prepared(_dense(device, chunk, mask), recipe)


def _dense(device: torch.device, chunk: Any, mask: Any) -> Data:
    chunk = chunk.toarray() if hasattr(chunk, "toarray") else chunk
    if np.ma.isMaskedArray(chunk):
        chunk = np.where(np.ma.getmaskarray(chunk), np.nan, chunk.data)
    weights = None if mask is None else as_tensor(np.asarray(mask)).to(device)
    return dense_or_masked(as_tensor(np.asarray(chunk)).to(device), weights)


def _checksum(chunk: Any, mask: Any) -> int:
    """Return the checksum of a chunk's dense form. Released checkpoints depend on it."""
    block, checksum = _dense(torch.device("cpu"), chunk, mask), 0
    single = chunk.dtype.kind == "f" and chunk.dtype.itemsize == 4
    for part in block.on(block.device, torch.float32 if single else torch.float64).contents():
        checksum = zlib.crc32(np.ascontiguousarray(part).data, checksum)
    return checksum


def _inspect(task: Callable[[Data], Any], reader: Any, chunk: Any, mask: Any) -> Any:
    return task(reader(chunk, mask))


def _evaluate(
    task: Task, reader: Any, modes: int, chunk: Any, mask: Any, *arrays: Any
) -> list[NDArray[Any]]:
    block = reader(chunk, mask)
    tensors = [as_tensor(array).to(block.device) for array in arrays]
    return [task(block, tensors[:modes], *tensors[modes:]).cpu().numpy()]


def _apply(task: RowTask, reader: Any, chunk: Any, mask: Any, *arrays: Any) -> tuple[Any, Any]:
    """Return the block's new rows of the factor, and its sums. Dask's inputs must not change."""
    block = reader(chunk, mask)
    own, *others = (as_tensor(array).to(block.device, copy=True) for array in arrays)
    sums = task(block, own, *others)
    return own.cpu().numpy(), [array.cpu().numpy() for array in sums]
