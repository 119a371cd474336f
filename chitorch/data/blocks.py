"""Data that is visited a block of rows at a time, because it is large or is not in memory.

Each block is read from a `Source` as ordinary dense or sparse `Data`, is used for all the runs of a
batch, and is dropped. So whatever a block's kind does to the whole of itself, such as converting,
transposing or filling in zeros, takes only a block's worth of memory.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter, methodcaller
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch import stopping
from chitorch.data.base import Change, Data, Sample, Step, Survey, Task
from chitorch.data.boxes import Box, of_filled_rows, of_rows
from chitorch.data.dense import Dense
from chitorch.data.joining import joined
from chitorch.data.masked import Masked, dense_or_masked
from chitorch.data.sources import InMemory, Source
from chitorch.data.sparse_matrix import SparseMatrix

# Free bytes for each entry with which a GPU has room for all the forms of sparse data, and for X.
_ALL_FORMS, _ONE_FORM = 128, 32


class Summary(NamedTuple):
    """What the first pass finds out. The fields are the properties of `Data` of the same names."""

    survey: Survey
    cost: float
    stored_count: int
    has_weights: bool
    implicit_zeros: bool
    lists_zeros: bool


@dataclass(eq=False)
class Blocks(Data):
    """The data scale·X, in blocks. Make it with `of`.

    Attributes:
        boxes: the part of X that each block is.
        gaps: whether X has any, or None while that is not known.
        edits: what makes a block of X from the source's rows.
        views: what is then made of each block, after it has been scaled and placed.
    """

    source: Any
    boxes: list[Box]
    summary: Summary
    dtype: torch.dtype
    device: torch.device
    gaps: bool | None
    edits: tuple[Change, ...] = ()
    scale: float = 1.0
    views: tuple[Change, ...] = ()
    varies: bool = False

    streamed = True

    def __post_init__(self) -> None:
        self.shape = self.source.shape

    @classmethod
    def of(cls, source: Any, boxes: list[Box], edits: tuple[Change, ...] = ()) -> Self:
        """Read all the blocks once, to check and survey them."""
        unknown: Any = None
        blocks = cls(source, boxes, unknown, unknown, torch.device("cpu"), None, edits)
        parts, dtypes, devices = zip(*blocks.map_blocks(_summary, raw=True), strict=True)
        surveys, costs, counts, weights, *zeros = zip(*parts, strict=True)
        occupied = tuple(np.zeros(n, bool) for n in source.shape)
        for box, part in zip(boxes, surveys, strict=True):
            for whole, rows, filled in zip(occupied, box, part.occupied, strict=True):
                whole[rows] |= filled
        norm2, weight, least, most = np.array(list(map(_numbers, surveys))).T
        extremes = float(least.min()), float(most.max())  # which pass NaN on
        survey = Survey(float(norm2.sum()), float(weight.sum()), *extremes, occupied)
        summary = Summary(survey, sum(costs), sum(counts), any(weights), *map(all, zeros))
        return replace(
            blocks, summary=summary, dtype=dtypes[0], device=devices[0], gaps=any(weights)
        )

    # Visiting the blocks.

    def map_blocks(self, task: Callable[[Data], Any], raw: bool = False) -> Iterator[Any]:
        """Yield `task` of each block. A `raw` block is only edited, and not scaled or placed."""
        for place, box in enumerate(self.boxes):
            stopping.check(place, len(self.boxes))
            yield task(prepared(self.source.read(box[0]), self.recipe(box, raw)))

    def recipe(self, box: Box, raw: bool = False) -> list[Callable[[Data], Data]]:
        """Return the steps that make a block from the source's rows. They can be pickled."""
        steps: list[Any] = [] if self.gaps is False else [partial(_with_gaps, bool(self.gaps))]
        steps += [edit(box) for edit in self.edits]
        if not raw:
            steps += [self._placing(), *(view(box) for view in self.views)]
        return steps

    def _placing(self) -> Any:
        return partial(placed, self.scale, self.device, self.dtype)

    def sum_blocks(
        self, task: Task, factors: Sequence[Tensor], kept: int | None = None, *per_row: Tensor
    ) -> Tensor:
        total = None
        for box, block in self.boxed_blocks():
            own = [factor[:, :, rows] for factor, rows in zip(factors, box, strict=False)]
            rows = slice(None) if kept is None else box[kept]
            found = task(block, own, *(array[..., rows] for array in per_row))
            if total is None:
                shape = found.shape if kept is None else (*found.shape[:-1], self.shape[kept])
                total = found.new_zeros(shape)
            total[... if kept is None else (..., rows)] += found
            del block  # before the next is read
        assert total is not None
        return total

    def blockwise(self, change: Change, varies: bool = False, weighs: bool = False) -> Self:
        summary = self.summary._replace(has_weights=weighs or self.summary.has_weights)
        views, varies = (*self.views, change), varies or self.varies
        return replace(self, summary=summary, views=views, varies=varies)

    def boxed_blocks(self) -> Iterator[tuple[Box, Data]]:
        blocks = self.map_blocks(_itself)
        return ((box, next(blocks)) for box in self.boxes)  # `zip` would keep the last one alive

    # The interface of `Data`.

    cost = property(attrgetter("summary.cost"))
    stored_count = property(attrgetter("summary.stored_count"))
    implicit_zeros = property(attrgetter("summary.implicit_zeros"))
    lists_zeros = property(attrgetter("summary.lists_zeros"))

    @property
    def has_whole_rows(self) -> bool:  # type: ignore[override]
        return all(rows.start == 0 for box in self.boxes for rows in box[1:])

    @property
    def weights(self) -> Self | None:
        if not self.summary.has_weights:
            return None
        weights = self.blockwise(_always(attrgetter("weights")))
        return replace(weights, summary=self.summary._replace(has_weights=False))

    def survey(self) -> Survey:
        return self.summary.survey

    def scaled(self, scale: float) -> Self:
        return replace(self, scale=scale * self.scale)

    def on(self, device: torch.device, dtype: torch.dtype) -> Data:
        """Return the data for work there. A GPU holds it whole, or in blocks, or not at all."""
        moved = replace(self, device=torch.empty(0, device=device).device, dtype=dtype)
        if device.type != "cuda" or self.device.type == "cuda" or self.views:
            return moved
        if (room := torch.cuda.mem_get_info(device)[0] / self.stored_count) < _ONE_FORM:
            return moved
        whole = self.whole()
        if room >= _ALL_FORMS or not isinstance(whole, SparseMatrix):
            return in_blocks(whole.scaled(self.scale).on(device, dtype))
        return replace(moved, source=InMemory(replace(whole, csr=whole.csr.to(device))), edits=())

    def on_or_streamed(self, gpu: torch.device) -> Data:
        return self.on(gpu, torch.float64 if self.implicit_zeros else self.dtype)

    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        return [partial(self.sum_blocks, partial(_mttkrp, mode), factors, mode) for mode in modes]

    def residual(self, factors: Sequence[Tensor]) -> Tensor:
        return self.sum_blocks(_residual, factors)

    def squared(self) -> Self:
        return self.blockwise(_always(methodcaller("squared")))

    def with_zeros(self) -> Data:
        edits = (*self.edits, _always(methodcaller("with_zeros")))
        costs = self.summary._replace(cost=math.prod(self.shape), lists_zeros=True)
        return replace(self, boxes=self._boxes_if_dense(), edits=edits, summary=costs)

    def _boxes_if_dense(self) -> list[Box]:
        return of_filled_rows(self.shape)

    def rows_scaled(self, mode: int, scales: Tensor) -> Data:
        def edit(box: Box) -> Callable[[Data], Data]:
            return methodcaller("rows_scaled", mode, scales[box[mode]].clone())

        edited = self.of(self.source, self.boxes, (*self.edits, edit))
        return replace(edited, dtype=self.dtype, device=self.device, scale=self.scale)

    def whole(self) -> Data:
        """Return X as one block in memory, without the scale."""
        if isinstance(self.source, InMemory) and not self.edits:
            return self.source.data
        blocks = zip(self.boxes, self.map_blocks(_itself, raw=True), strict=True)
        lines = itertools.groupby(blocks, lambda pair: pair[0][0])
        whole = joined([[block for _, block in line] for _, line in lines])
        return replace(whole, passing=False) if isinstance(whole, SparseMatrix) else whole

    def take(self, mode: int, rows: NDArray[np.intp]) -> Data:
        """Return a copy in memory of these rows, which must be ascending."""

        def edit(box: Box) -> Callable[[Data], Data]:
            first, stop = rows.searchsorted([box[mode].start, box[mode].stop])
            return methodcaller("take", mode, rows[first:stop] - box[mode].start)

        found = replace(self, edits=(*self.edits, edit)).whole()
        return found.scaled(self.scale).on(self.device, self.dtype)

    def lowest(self) -> tuple[float, tuple[int, ...]]:
        found = zip(self.map_blocks(methodcaller("lowest")), self.boxes, strict=True)
        (value, place), box = min(found, key=lambda pair: pair[0][0])
        return value, tuple(at + rows.start for at, rows in zip(place, box, strict=True))

    @cached_property
    def least_positive(self) -> float:
        return float(min(self.map_blocks(attrgetter("least_positive"))))

    def sample(self, count: int) -> Sample:
        parts = self.map_blocks(methodcaller("sample", -(-count // len(self.boxes))))
        corners = ([[rows.start] for rows in box] for box in self.boxes)
        pairs = zip(parts, corners, strict=True)
        return Sample.joined([part._replace(indices=part.indices + at) for part, at in pairs])

    def asymmetry(self) -> float:
        return self.whole().asymmetry()

    def contents(self) -> Iterator[NDArray[Any]]:
        """Yield the arrays of the `whole`, in pieces. It takes a pass for each array."""
        if isinstance(self.source, InMemory):
            yield from self.whole().contents()
            return
        for array in range(3 if self.implicit_zeros else 1 + bool(self.gaps)):
            for box, block in zip(self.boxes, self.map_blocks(_itself, raw=True), strict=True):
                if self.implicit_zeros:  # its rows, columns or values
                    yield list(block.contents())[array] + (0 if array else box[0].start)
                else:  # its values or weights
                    parts = (block.values, block.weights) if self.gaps else (block,)
                    yield from parts[array].contents()


def of_source(source: Source, whole: float | None = None) -> Data:
    """Return a source's data: in blocks, or in memory as one if it is small. See `of_rows`."""
    boxes = of_rows(source.shape, source.row_starts(), whole)
    if len(boxes) > 1:
        return Blocks.of(source, boxes)
    data = _with_gaps(False, source.read(boxes[0][0]))
    return data.sorted() if isinstance(data, SparseMatrix) else data


def in_blocks(data: Data, whole: float | None = None) -> Data:
    """Return data that is in memory as it is, or in blocks if it is large. See `of_rows`."""
    if data.streamed or not (data.device.type == "cpu" or data.lists_zeros):
        return data
    boxes = (
        of_filled_rows(data.shape)
        if data.lists_zeros
        else of_rows(data.shape, data.row_starts(), whole)
    )
    return Blocks.of(InMemory(data), boxes) if len(boxes) > 1 else data


def prepared(block: Data, recipe: Sequence[Callable[[Data], Data]]) -> Data:
    """Return a block after the steps of its `Blocks.recipe`."""
    for step in recipe:
        block = step(block)
    return block


def placed(scale: float, device: torch.device | None, dtype: torch.dtype, block: Data) -> Data:
    """Return a block scaled, and for work on this device or else on its own."""
    return block.scaled(scale).on(device or block.device, dtype)


def _with_gaps(always: bool, block: Data) -> Data:
    """Return a dense block with its NaN as gaps. With `always`, it has weights even if none is."""
    if isinstance(block, Dense) and block.array.max().isnan():
        block = dense_or_masked(block.array)
    if always and isinstance(block, SparseMatrix):
        block = Dense(block.dense())
    if always and isinstance(block, Dense):
        return Masked(block, Dense(torch.ones_like(block.array)), block)
    return block


def _always(step: Callable[[Data], Any]) -> Change:
    return lambda _: step


def _summary(block: Data) -> tuple[Summary, torch.dtype, torch.device]:
    facts = block.cost, block.stored_count, block.weights is not None, block.implicit_zeros
    return Summary(block.survey(), *facts, block.lists_zeros), block.dtype, block.device


_numbers = attrgetter("norm2", "weight", "smallest", "largest")


def _itself(block: Data) -> Data:
    return block


def _mttkrp(mode: int, block: Data, factors: list[Tensor]) -> Tensor:
    return block.plan(factors, [mode])[0]()


def _residual(block: Data, factors: list[Tensor]) -> Tensor:
    return block.residual(factors)
