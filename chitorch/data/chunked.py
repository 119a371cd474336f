"""A Dask array. Each chunk's share of a sum is computed where the chunk lies, for all runs."""

import copy
import math
import uuid
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data.base import Data, Step, Survey
from chitorch.data.dense import Dense, as_tensor
from chitorch.data.masked import Masked, dense_or_masked
from chitorch.extras import is_instance
from chitorch.kernels.interface.entries import parts_of
from chitorch.options import default_device

Index = tuple[int, ...]
Graph = dict[Any, Any]

_FAN_IN = 8


@dataclass(frozen=True)
class _Reader:
    """How a worker turns a chunk into data. It travels with each task, so it is small."""

    dtype: torch.dtype
    device: torch.device | None  # None is the worker's GPU, if it has one
    scale: float = 1.0
    weights_only: bool = False
    squared: bool = False

    def read(self, chunk: Any, mask: Any) -> Dense | Masked:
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


class Chunked(Data):
    """X, never gathered. The factors stay on the host, and each task gets the rows it needs.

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
        self._chunks = [index for index in np.ndindex(array.numblocks) if self._size(index)]
        self._survey, self._checksums = self._first_pass()

    @property
    def weights(self) -> "Chunked | None":
        if self._reader.weights_only or self._survey.weight == self.cost:
            return None
        return self._with(weights_only=True, scale=1.0)

    @property
    def cost(self) -> float:
        return math.prod(self.shape)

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
        def step(mode: int) -> Tensor:
            task = partial(_mttkrp, self._reader, mode)
            shares = self._sums(task, factors, lambda index: index[mode])
            return torch.from_numpy(np.concatenate(shares, axis=2))

        return [partial(step, mode) for mode in modes]

    def residual(self, factors: Sequence[Tensor]) -> Tensor:
        return torch.from_numpy(
            self._sums(partial(_residual, self._reader), factors, lambda _: 0)[0]
        )

    def squared(self) -> "Chunked":
        return self._with(squared=True)

    def by_rows(self, mode: int) -> "_SpreadRows":
        return _SpreadRows(self, mode)

    def lowest(self) -> tuple[float, tuple[int, ...]]:
        found = zip(self._each(partial(_lowest, self._reader)), self._chunks, strict=True)
        (value, place), index = min(found)
        return value, tuple(
            at + rows.start for at, rows in zip(place, self._rows(index), strict=True)
        )

    def _each(self, task: Callable[..., Any]) -> list[Any]:
        """One pass: `task(chunk, mask)` for every chunk."""
        name = f"chitorch-survey-{uuid.uuid4().hex}"
        graph = {(name, *index): (task, *self._inputs(index)) for index in self._chunks}
        return list(self._compute(self._graph | graph, list(graph)))

    def _with(self, **changes: Any) -> "Chunked":
        twin = copy.copy(self)
        twin._reader = replace(self._reader, **changes)
        vars(twin).pop("squares", None)
        twin.dtype = twin._reader.dtype
        return twin

    def _rows(self, index: Index) -> list[slice]:
        return [slice(*edges[i : i + 2]) for edges, i in zip(self._edges, index, strict=True)]

    def _size(self, index: Index) -> int:
        return math.prod(rows.stop - rows.start for rows in self._rows(index))

    def _inputs(self, index: Index) -> list[Any]:
        return [name and (name, *index) for name in self._names]

    def _first_pass(self) -> tuple[Survey, NDArray[np.int64]]:
        parts, checksums = zip(*self._each(partial(_survey, self._reader)), strict=True)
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

    def _sums(
        self, task: Callable[..., Any], factors: Sequence[Tensor], group: Callable[[Index], int]
    ) -> list[NDArray[Any]]:
        """One pass: `task(chunk, mask, *rows of the factors)`, summed within each group."""
        name = f"chitorch-pass-{uuid.uuid4().hex}"
        graph: Graph = {}
        groups = defaultdict(list)
        for index in self._chunks:
            pieces = [(f"{name}-factor", mode, i) for mode, i in enumerate(index)]
            for key, factor, rows in zip(pieces, factors, self._rows(index), strict=True):
                if key not in graph:
                    graph[key] = factor[:, :, rows].numpy().copy()
            graph[name, *index] = (task, *self._inputs(index), *pieces)
            groups[group(index)].append((name, *index))
        roots = [_sum_tree(graph, groups[place], f"{name}-sum") for place in sorted(groups)]
        return [np.array(value) for value in self._compute(self._graph | graph, roots)]


@dataclass(frozen=True)
class _SpreadRows:
    """`Rows`. What is given for each row travels as further runs of that mode's factor."""

    data: Chunked
    mode: int

    @property
    def others(self) -> tuple[slice, ...]:
        return parts_of(self.data.shape, self.mode)[1]

    def sums(self, function: Callable[..., Tensor], point: Tensor, *per_row: Tensor) -> Tensor:
        data, mode = self.data, self.mode
        factors = list(point.split(list(data.shape), 2))
        factors[mode] = torch.cat([factors[mode], *(a.flatten(0, 1) for a in per_row)])
        shares = data._sums(
            partial(_row_sums, data._reader, mode, function), factors, itemgetter(mode)
        )
        return torch.from_numpy(np.concatenate(shares, axis=-1))


def _optimized(array: Any) -> Graph:
    """Optimising drops the futures of persisted chunks, whose keys would then be mere tuples."""
    graph = array.__dask_graph__()
    futures = {key: f for key, f in graph.items() if is_instance(f, "distributed", "Future")}
    return futures | dict(array.__dask_optimize__(graph, array.__dask_keys__()))


def _sum_tree(graph: Graph, keys: list[Any], name: str) -> Any:
    while len(keys) > 1:
        branches = [keys[first : first + _FAN_IN] for first in range(0, len(keys), _FAN_IN)]
        keys = [(name, len(graph) + place) for place in range(len(branches))]
        graph.update((key, (sum, branch)) for key, branch in zip(keys, branches, strict=True))
    return keys[0]


def _survey(reader: _Reader, chunk: Any, mask: Any) -> tuple[Survey, int]:
    data, checksum = reader.read(chunk, mask), 0
    for part in data.contents():
        checksum = zlib.crc32(np.ascontiguousarray(part).data, checksum)
    return data.survey(), checksum


def _mttkrp(reader: _Reader, mode: int, chunk: Any, mask: Any, *factors: Any) -> NDArray[Any]:
    data = reader.read(chunk, mask)
    return data.plan([as_tensor(f).to(data.device) for f in factors], [mode])[0]().cpu().numpy()


def _row_sums(
    reader: _Reader, mode: int, function: Callable[..., Tensor], chunk: Any, mask: Any, *parts: Any
) -> NDArray[Any]:
    data = reader.read(chunk, mask)
    factors, runs = [as_tensor(part).to(data.device) for part in parts], len(parts[mode - 1])
    factors[mode], extra = factors[mode][:runs], factors[mode][runs:]
    per_row = [extra.unflatten(0, (-1, runs))] if len(extra) else []
    return function(data.by_rows(mode), torch.cat(factors, 2), *per_row).cpu().numpy()


def _lowest(reader: _Reader, chunk: Any, mask: Any) -> tuple[float, tuple[int, ...]]:
    return reader.read(chunk, mask).lowest()


def _residual(reader: _Reader, chunk: Any, mask: Any, *factors: Any) -> NDArray[Any]:
    data = reader.read(chunk, mask)
    return data.residual([as_tensor(f).to(data.device) for f in factors]).cpu().numpy()
