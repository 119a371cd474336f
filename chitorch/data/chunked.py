"""Data in a Dask array, which is never gathered in one place.

Every operation is a sum over the chunks. Each chunk's term is computed where the chunk lies, for
all runs at once.
"""

import copy
import itertools
import uuid
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data.base import Data, Sample, Step, Survey
from chitorch.data.dense import Dense, as_tensor
from chitorch.data.masked import Masked, dense_or_masked
from chitorch.extras import is_instance
from chitorch.kernels.interface.entries import parts_of
from chitorch.options import default_device

Index = tuple[int, ...]
Graph = dict[Any, Any]
Task = Callable[[Data, list[Tensor]], Tensor]
"""A function of one chunk, and of the rows of the factors that belong to it."""

_FAN_IN = 8  # how many partial results one task adds up


@dataclass(frozen=True)
class _Reader:
    """The settings with which a worker turns a chunk into `Data`.

    It is sent with each task, so it must stay small.
    """

    dtype: torch.dtype
    device: torch.device | None  # None is the worker's GPU, if it has one
    scale: float = 1.0
    weights_only: bool = False
    squared: bool = False

    def read(self, chunk: Any, mask: Any) -> Data:
        device = self.device or default_device()
        if hasattr(chunk, "toarray"):  # SciPy's sparse arrays
            chunk = chunk.toarray()
        if np.ma.isMaskedArray(chunk):
            chunk = np.where(np.ma.getmaskarray(chunk), np.nan, chunk.data)
        weights = None if mask is None else as_tensor(np.asarray(mask)).to(device)
        data = dense_or_masked(as_tensor(np.asarray(chunk)).to(device), weights)
        if self.weights_only:
            data = data.weights if isinstance(data, Masked) else Dense(torch.ones_like(data.array))
        data = data.scaled(self.scale).on(device, self.dtype)
        return data.squared() if self.squared else data

    def inspect(self, task: Callable[[Data], Any], chunk: Any, mask: Any) -> Any:
        """Return `task` of the chunk's data."""
        return task(self.read(chunk, mask))

    def evaluate(self, task: Task, chunk: Any, mask: Any, *factors: Any) -> NDArray[Any]:
        """Return `task` of the chunk's data and its rows of the factors, as a NumPy array."""
        data = self.read(chunk, mask)
        return task(data, [as_tensor(f).to(data.device) for f in factors]).cpu().numpy()


class Chunked(Data):
    """A Dask array. The factors stay on the host, and each task gets the rows that it needs.

    Args:
        array: a Dask array, with NaN as missing.
        mask: weights with the same chunks, or None.
        device: where the workers compute.
        compute: a Dask scheduler, `(graph, keys) -> values`.
    """

    def __init__(
        self, array: Any, mask: Any, device: torch.device | None, compute: Callable[..., Any]
    ) -> None:
        single = array.dtype.kind == "f" and array.dtype.itemsize == 4
        self.shape, self.device = tuple(array.shape), torch.device("cpu")
        self.dtype = torch.float32 if single else torch.float64
        self._reader, self._compute = _Reader(self.dtype, device), compute
        self._names = array.name, None if mask is None else mask.name
        self._graph = _optimized(array) | ({} if mask is None else _optimized(mask))
        self._edges = [np.cumsum([0, *sizes]).tolist() for sizes in array.chunks]
        self._chunks = list(itertools.product(*(np.flatnonzero(n).tolist() for n in array.chunks)))
        self._survey, self._checksums = self._first_pass()

    @property
    def weights(self) -> "Chunked | None":
        if self._reader.weights_only or self._survey.weight == self.cost:
            return None
        return self._with(weights_only=True, scale=1.0)

    def survey(self) -> Survey:
        return self._survey

    def contents(self) -> Iterator[NDArray[Any]]:
        yield self._checksums

    def asymmetry(self) -> float:
        raise TypeError("symnmf cannot check that a Dask array is symmetric: pass M.compute()")

    def scaled(self, scale: float) -> "Chunked":
        return self._with(scale=scale * self._reader.scale)

    def on(self, device: torch.device, dtype: torch.dtype) -> "Chunked":
        return self._with(dtype=dtype)

    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        return [partial(self.sum_chunks, partial(_mttkrp, mode), factors, mode) for mode in modes]

    def residual(self, factors: Sequence[Tensor]) -> Tensor:
        return self.sum_chunks(_residual, factors)

    def squared(self) -> "Chunked":
        return self._with(squared=True)

    def by_rows(self, mode: int) -> "_ChunkedRows":
        return _ChunkedRows(self, mode)

    def lowest(self) -> tuple[float, tuple[int, ...]]:
        found = zip(self._map_chunks(methodcaller("lowest")), self._chunks, strict=True)
        (value, place), index = min(found)
        corner = [rows.start for rows in self._rows(index)]
        return value, tuple(np.add(corner, place).tolist())

    def sample(self, count: int) -> Sample:
        parts = self._map_chunks(methodcaller("sample", -(-count // len(self._chunks))))
        corners = ([[rows.start] for rows in self._rows(index)] for index in self._chunks)
        pairs = zip(parts, corners, strict=True)
        return Sample.joined([part._replace(indices=part.indices + at) for part, at in pairs])

    def _map_chunks(self, task: Callable[[Data], Any]) -> list[Any]:
        """Return `task` of each chunk's data, in one pass."""
        name = f"chitorch-survey-{uuid.uuid4().hex}"
        call = partial(self._reader.inspect, task)
        graph = {(name, *index): (call, *self._inputs(index)) for index in self._chunks}
        return list(self._compute(self._graph | graph, list(graph)))

    def _with(self, **changes: Any) -> "Chunked":
        """Return a copy that reads the same chunks with other settings."""
        changed = copy.copy(self)
        changed._reader = replace(self._reader, **changes)
        vars(changed).pop("squares", None)
        changed.dtype = changed._reader.dtype
        return changed

    def _rows(self, index: Index) -> list[slice]:
        """Return the rows of each mode that a chunk covers."""
        return [slice(*edges[i : i + 2]) for edges, i in zip(self._edges, index, strict=True)]

    def _inputs(self, index: Index) -> list[Any]:
        """Return the Dask keys of a chunk and of its mask, which may be None."""
        return [name and (name, *index) for name in self._names]

    def _first_pass(self) -> tuple[Survey, NDArray[np.int64]]:
        """Return the survey of the whole array, and a checksum of each chunk."""
        parts, checksums = zip(*self._map_chunks(_survey), strict=True)
        occupied = tuple(np.zeros(n, bool) for n in self.shape)
        for index, part in zip(self._chunks, parts, strict=True):
            for whole, rows, filled in zip(occupied, self._rows(index), part.occupied, strict=True):
                whole[rows] |= filled
        survey = Survey(
            sum(part.norm2 for part in parts),
            sum(part.weight for part in parts),
            min(part.smallest for part in parts),
            max(part.largest for part in parts),
            occupied,
        )
        return survey, np.array(checksums)

    def sum_chunks(self, task: Task, factors: Sequence[Tensor], kept: int | None = None) -> Tensor:
        """Return the sum of `task` over the chunks, in one pass.

        The mode `kept` is not summed over: its rows form the last axis of the result.
        """
        name = f"chitorch-pass-{uuid.uuid4().hex}"
        call = partial(self._reader.evaluate, task)
        graph: Graph = {}
        groups = defaultdict(list)
        for index in self._chunks:
            pieces = [(f"{name}-factor", mode, i) for mode, i in enumerate(index)]
            for key, factor, rows in zip(pieces, factors, self._rows(index), strict=True):
                if key not in graph:
                    graph[key] = factor[:, :, rows].numpy().copy()
            graph[name, *index] = (call, *self._inputs(index), *pieces)
            groups[0 if kept is None else index[kept]].append((name, *index))
        roots = [_sum_tree(graph, groups[place], f"{name}-sum") for place in sorted(groups)]
        return torch.from_numpy(np.concatenate(self._compute(self._graph | graph, roots), axis=-1))


@dataclass(frozen=True)
class _ChunkedRows:
    """The `Rows` of a Dask array in one mode.

    The arrays that are given for each row are appended to that mode's factor as further runs, so
    that they are cut up and sent in the same way.
    """

    data: Chunked
    mode: int

    @property
    def others(self) -> tuple[slice, ...]:
        return parts_of(self.data.shape, self.mode)[1]

    def sums(self, function: Callable[..., Tensor], point: Tensor, *per_row: Tensor) -> Tensor:
        data, mode = self.data, self.mode
        factors = list(point.split(list(data.shape), 2))
        factors[mode] = torch.cat([factors[mode], *(a.flatten(0, 1) for a in per_row)])
        return data.sum_chunks(partial(_row_sums, mode, function), factors, mode)

    def pieces(self) -> tuple["_ChunkedRows"]:
        return (self,)


def _optimized(array: Any) -> Graph:
    """Return the optimised task graph of a Dask array, with the futures of persisted chunks.

    Dask's optimiser drops those futures, and their keys would then be taken for plain tuples.
    """
    graph = array.__dask_graph__()
    futures = {key: f for key, f in graph.items() if is_instance(f, "distributed", "Future")}
    return futures | dict(array.__dask_optimize__(graph, array.__dask_keys__()))


def _sum_tree(graph: Graph, keys: list[Any], name: str) -> Any:
    """Add tasks to `graph` that sum `keys` in a tree, and return the key of the total."""
    while len(keys) > 1:
        branches = [keys[first : first + _FAN_IN] for first in range(0, len(keys), _FAN_IN)]
        keys = [(name, len(graph) + place) for place in range(len(branches))]
        graph.update((key, (sum, branch)) for key, branch in zip(keys, branches, strict=True))
    return keys[0]


def _survey(data: Data) -> tuple[Survey, int]:
    """Return the survey of one chunk, and its checksum."""
    checksum = 0
    for part in data.contents():
        checksum = zlib.crc32(np.ascontiguousarray(part).data, checksum)
    return data.survey(), checksum


def _mttkrp(mode: int, data: Data, factors: list[Tensor]) -> Tensor:
    return data.plan(factors, [mode])[0]()


def _residual(data: Data, factors: list[Tensor]) -> Tensor:
    return data.residual(factors)


def _row_sums(
    mode: int, function: Callable[..., Tensor], data: Data, factors: list[Tensor]
) -> Tensor:
    """Take apart what `_ChunkedRows.sums` has joined, and apply `function` to one chunk."""
    runs = len(factors[mode - 1])
    factors[mode], extra = factors[mode][:runs], factors[mode][runs:]
    per_row = [extra.unflatten(0, (-1, runs))] if len(extra) else []
    return function(data.by_rows(mode), torch.cat(factors, 2), *per_row)
