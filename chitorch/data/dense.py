"""Dense data, whose MTTKRP is computed by matrix products with one unfolding of the tensor."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data.base import Data, Sample, Step, Survey, some_of, split_of
from chitorch.data.boxes import Box, tiles
from chitorch.kernels import backend
from chitorch.kernels.interface.block import Call
from chitorch.kernels.interface.entries import Entries, of_dense

COPY_LIMIT = 2**24
"""A tensor with more entries gets no second copy in another dtype, and is cast block by block."""

LEAST_ON_GPU = 2**18  # the fewest entries in a block that are worth its kernel launches
BLOCKS_ON_GPU = 32  # with so many, the float64 blocks in use take a third of X in float32

_SAFE_SCALE = 1e28  # beyond this, float32 could overflow before the scale is applied

Calls = list[Call]


class Dense(Data):
    """The tensor scale·array. The array is contiguous, and is never written to.

    `dtype` and `device` are those of the work. If the array's own differ, it is converted block by
    block on each use, so that no second copy is held.
    """

    def __init__(
        self,
        array: Tensor,
        scale: float = 1.0,
        dtype: torch.dtype | None = None,
        device: torch.device | None = None,
    ) -> None:
        self.array, self.scale, self.shape = array, scale, tuple(array.shape)
        self.device, self.dtype = device or array.device, dtype or array.dtype
        self.split = split_of(self.shape)

    @property
    def matrix(self) -> Tensor:
        """The unscaled array, viewed as a matrix: the leading modes against the trailing ones."""
        return self.array.view(math.prod(self.shape[: self.split]), -1)

    @property
    def is_resident(self) -> bool:
        """Whether the array already has the device and dtype of the work."""
        return (self.array.device, self.array.dtype) == (self.device, self.dtype)

    def workspace(self) -> int:
        return sum(self.shape) + 2 * sum(self.matrix.shape) * (len(self.shape) > 2)

    def scaled(self, scale: float) -> "Dense":
        scale *= self.scale
        if self.array.dtype == torch.float32 and not 1 / _SAFE_SCALE < scale < _SAFE_SCALE:
            root = 2.0 ** round(math.log2(scale) / 2)  # exact, and itself a float32
            return Dense((self.array * root).mul_(root), scale / root / root, self.dtype)
        return Dense(self.array, scale, self.dtype, self.device)

    def on(self, device: torch.device, dtype: torch.dtype) -> "Dense":
        if device.type != "cpu" and dtype == torch.float32 != self.array.dtype:
            return Dense(Dense(self.array, self.scale, dtype, device)._values())
        if device.type != "cpu" and self.device != self.array.device:
            return Dense(self.array, self.scale, dtype, self.device)
        moved = Dense(self.array.to(device), self.scale, dtype)
        if dtype == self.array.dtype or self.cost > COPY_LIMIT:
            return moved
        return Dense(moved._values())

    def on_or_streamed(self, gpu: torch.device) -> "Dense":
        """Move the array to the GPU, unless it is large and in float64.

        Such an array stays on the host, since it would treble what the GPU must hold.
        """
        if self.array.is_cpu and self.array.dtype == torch.float64 and self.cost > COPY_LIMIT:
            return Dense(self.array, self.scale, self.dtype, torch.empty(0, device=gpu).device)
        return Dense(self.array.to(gpu), self.scale, self.dtype)

    def survey(self, weights: "Dense | None" = None) -> Survey:
        matrix = self.matrix
        norm2 = matrix.new_zeros((), dtype=torch.float64)
        sides = [matrix.new_zeros(n) for n in matrix.shape]
        for rows, columns in self._tiling(1):
            block = matrix[rows, columns]
            size = block.abs()
            sides[0][rows] += size.sum(1)
            sides[1][columns] += size.sum(0)
            squares = size.double().square_()
            norm2 += (squares if weights is None else squares * weights.matrix[rows, columns]).sum()
        occupied = []
        for side, shape in zip(sides, self._groups(self.shape), strict=True):
            filled = (side != 0).cpu().numpy().reshape(shape)
            axes = range(len(shape))
            occupied += [np.asarray(filled.any(tuple(set(axes) - {axis}))) for axis in axes]
        weight = self.cost if weights is None else float(weights.matrix.sum(1).double().sum())
        smallest, largest = torch.aminmax(matrix)
        return Survey(float(norm2), weight, float(smallest), float(largest), tuple(occupied))

    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        """Prepare the MTTKRPs by a dimension tree (Phan, Tichavský and Cichocki 2013).

        X is read once for each of the two groups of modes, in one matrix product for all runs. The
        modes of a group share that product, and each contracts it with the group's other factors.
        """
        runs, rank, _ = factors[0].shape
        groups = self._groups([factor.view(runs * rank, -1) for factor in factors])
        steps: list[Step] = []
        last_side = None
        for mode in modes:
            side = int(mode >= self.split)
            calls: Calls = []
            if side != last_side:
                last_side = side
                others = _khatri_rao(groups[1 - side], calls)
                shared = others.new_empty(runs * rank, self.matrix.shape[side])
                calls.append(self._product(others, side, shared))
            place, out = mode - side * self.split, shared
            if before := groups[side][:place]:
                out = _contract(out, _khatri_rao(before, calls), calls, leading=True)
            if after := groups[side][place + 1 :]:
                out = _contract(out, _khatri_rao(after, calls), calls, leading=False)
            steps.append(partial(run_calls, calls, out.view(runs, rank, -1)))
        return steps

    def residual(self, factors: Sequence[Tensor], weights: "Dense | None" = None) -> Tensor:
        runs, rank, _ = factors[0].shape
        calls: Calls = []
        groups = self._groups([factor.flatten(0, 1) for factor in factors])
        left, right = (_khatri_rao(group, calls).unflatten(0, (runs, rank)) for group in groups)
        total = run_calls(calls, left.new_zeros(runs, dtype=torch.float64))
        for rows, columns, block in self._tiles(runs):
            squares = (left[:, :, rows].mT @ right[:, :, columns]).sub_(block).square_()
            if weights is not None:
                squares *= weights.matrix[rows, columns].to(self.device)
            total += squares.sum((1, 2))
        return total

    def stored(self) -> Tensor:
        return self._values().view(-1)

    def with_values(self, values: Tensor) -> "Dense":
        return Dense(values.view(self.shape))

    def take(self, mode: int, rows: NDArray[np.intp]) -> "Dense":
        array = self.array.index_select(mode, torch.from_numpy(rows).to(self.array.device))
        return Dense(array, self.scale, self.dtype, self.device)

    def block(self, rows: slice) -> "Dense":
        return Dense(self.array[rows], self.scale, self.dtype, self.device)

    def _rows_of(self, mode: int, weights: "Dense | None" = None) -> Entries:
        return of_dense(mode, self._values(), weights._values() if weights else None)

    def _values(self) -> Tensor:
        """Return scale·array on the device and in the dtype of the work."""
        if self.scale == 1:
            return self.array.to(self.device, self.dtype)
        values = torch.empty_like(self.matrix, dtype=self.dtype, device=self.device)
        for down, across, block in self._tiles():
            values[down, across] = block
        return values.view(self.shape)

    def lowest(self, weights: "Dense | None" = None) -> tuple[float, tuple[int, ...]]:
        seen = self.array if weights is None else self.array.where(weights.array > 0, math.inf)
        place = tuple(map(int, np.unravel_index(int(seen.argmin()), self.shape)))
        return float(seen[place]) * self.scale, place

    def sample(self, count: int, weights: "Dense | None" = None) -> Sample:
        places = some_of(self.array.numel(), count)
        at = torch.from_numpy(places).to(self.array.device)
        values = self.array.view(-1)[at].double().cpu().numpy() * self.scale
        seen = weights.array.view(-1)[at].double().cpu().numpy() if weights else np.ones(len(at))
        indices = np.array(np.unravel_index(places, self.shape))
        times = np.full(len(at), self.array.numel() / len(at))
        kept = seen > 0
        return Sample(indices[:, kept], values[kept], times[kept], seen[kept])

    def asymmetry(self) -> float:
        matrix = self.array
        gaps = ((matrix[i, j] - matrix[j, i].T).abs().max() for i, j in self._tiling(1))
        return float(max(gaps))

    def contents(self) -> Iterator[NDArray[Any]]:
        return (part.cpu().numpy() for part in self.array.view(-1).split(2**22))

    def _groups(self, per_mode: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
        """Split a sequence with one item per mode into the leading and the trailing group."""
        return per_mode[: self.split], per_mode[self.split :]

    def _product(self, others: Tensor, side: int, out: Tensor) -> Call:
        """Return a call that writes `others` times the matrix to `out`.

        The product keeps the matrix's rows if `side` is 0, and its columns if it is 1.
        """
        if self.is_resident or self.device.type == self.array.device.type == "cpu":
            matrix = self.matrix if side else self.matrix.T
            return backend(self.device).plan_product(others, matrix, out, self.scale)

        def by_blocks() -> None:
            out.zero_()
            for rows, columns, block in self._tiles():
                if side:
                    out[:, columns].addmm_(others[:, rows], block)
                else:
                    out[:, rows].addmm_(others[:, columns], block.T)

        return by_blocks

    def _tiling(self, copies: int) -> list[Box]:
        """Cut the matrix into tiles, of which `copies` fit in the cache or keep a GPU busy."""
        height, width = self.matrix.shape
        size = max(2**12, 2**19 // copies)
        if self.device.type != "cpu":
            size = max(LEAST_ON_GPU, height * width // BLOCKS_ON_GPU // copies)
        return tiles((height, width), size)

    def _tiles(self, copies: int = 1) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield the rows, columns and scaled values of each tile, converted for the work."""
        matrix, wider = self.matrix, torch.promote_types(self.dtype, self.array.dtype)
        for rows, columns in self._tiling(copies):
            block = matrix[rows, columns].to(self.device, wider) * self.scale
            yield rows, columns, block.to(self.dtype)


def run_calls(calls: Calls, out: Tensor) -> Tensor:
    """Make the calls in order, and return `out`."""
    for call in calls:
        call()
    return out


def _khatri_rao(factors: Sequence[Tensor], calls: Calls) -> Tensor:
    """Append the calls that form the Khatri–Rao product of `[width, n]` factors.

    The tensor that is returned holds the product once the calls have been made.
    """
    product, *rest = factors
    for factor in rest:
        out = product.new_empty(*product.shape, factor.shape[1])
        calls.append(backend(out.device).plan_product(product[:, :, None], factor[:, None], out, 1))
        product = out.flatten(1)
    return product


def _contract(source: Tensor, factor: Tensor, calls: Calls, *, leading: bool) -> Tensor:
    """Append the call that contracts each row of `source` with the same row of `factor`.

    A row of `source` is a flattened tensor, whose leading or else trailing modes are summed over.
    The tensor that is returned holds the result once the calls have been made.
    """
    out = source.new_empty(len(source), source.shape[1] // factor.shape[1])
    sizes = factor.shape[1], out.shape[1]
    matrices = source.unflatten(1, sizes) if leading else source.unflatten(1, sizes[::-1]).mT
    calls.append(backend(out.device).plan_product(factor[:, None], matrices, out[:, None], 1))
    return out


def as_tensor(array: NDArray[Any]) -> Tensor:
    """Return a NumPy array as a contiguous tensor, on the same memory where possible.

    float32 is kept, and every other dtype becomes float64.
    """
    single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    return shared_tensor(np.require(array, np.float32 if single else np.float64, ["C", "E"]))


def shared_tensor(array: NDArray[Any]) -> Tensor:
    """Return `as_tensor` of an array without changing its dtype."""
    array = np.require(array, requirements=["C", "A", "E"])
    array = array.reshape(-1).reshape(array.shape)  # a mode of length 1 may have any stride
    return torch.from_numpy(array if array.flags.writeable else np.asarray(_WritableView(array)))


class _WritableView:
    """A view of a read-only array that is marked writable, so that torch does not warn of it.

    Nothing writes to it.
    """

    def __init__(self, array: NDArray[Any]) -> None:
        self.owner = array
        self.__array_interface__ = array.__array_interface__ | {"data": (array.ctypes.data, False)}
