"""A sparse matrix in compressed sparse row (CSR) format, on the arrays that the user gave."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch import kernels
from chitorch.data.base import Step, Survey
from chitorch.data.dense import as_tensor, run_calls, shared_tensor
from chitorch.data.sparse import Sparse
from chitorch.kernels.interface.csr import CSR
from chitorch.kernels.interface.entries import PADDING, Entries, parts_of

_SAFE_SCALE = 1e20  # beyond this, a sum in float32 could overflow before the scale is applied


@dataclass(eq=False)
class SparseMatrix(Sparse):
    """The matrix scale·csr, which has no duplicates and no gaps.

    The kernels scale and convert the values as they read them. The coordinates of `Sparse` are made
    only for the operations that are seldom used.

    Attributes:
        passing: it is a block that will be dropped after one use, so no rearrangement of it pays.
    """

    shape: tuple[int, ...]
    csr: CSR
    dtype: torch.dtype
    scale: float = 1.0
    passing: bool = False
    lists_zeros: bool = False

    def __post_init__(self) -> None:
        self.device, self.observed = self.csr.values.device, None

    @staticmethod
    def of(matrix: Any, passing: bool = False) -> "SparseMatrix":
        """Wrap a SciPy CSR matrix without duplicates. Only values of a rare dtype are copied."""
        values = matrix.data[: matrix.nnz]
        dtype = torch.float32 if values.dtype.str[1:] == "f4" else torch.float64
        if values.dtype.kind in "biu" and values.dtype not in (np.int32, np.int64):
            values = values.astype(np.int32 if values.itemsize < 4 else np.float64)
        starts, columns = map(shared_tensor, (matrix.indptr, matrix.indices[: matrix.nnz]))
        numbers = shared_tensor(values) if values.dtype.kind == "i" else as_tensor(values)
        shape = tuple(map(int, matrix.shape))
        return SparseMatrix(shape, CSR(starts, (columns,), numbers), dtype, passing=passing)

    def to_scipy(self) -> Any:
        """Return the matrix without its scale, on the same memory if that is the host's."""
        from scipy.sparse import csr_array  # which is slow to import

        starts, (columns,), values = self.csr.to(torch.device("cpu"))
        return csr_array((values.numpy(), columns.numpy(), starts.to(columns).numpy()), self.shape)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached."""
        return vars(replace(self))

    @cached_property
    def indices(self) -> Tensor:  # type: ignore[override]
        return torch.stack([self.csr.rows(), self.csr.places[0].long()])

    @cached_property
    def values(self) -> Tensor:  # type: ignore[override]
        if self.scale == 1:
            return self.csr.values.to(self.dtype)
        return self._scale_into(self.csr.values.new_empty(self.entries, dtype=self.dtype))

    @property
    def entries(self) -> int:
        return len(self.csr.values)

    def _scale_into(self, out: Tensor) -> Tensor:
        values = self.csr.values
        if values.dtype == torch.float64:
            return torch.mul(values, self.scale, out=out)
        return out.copy_(values).mul_(self.scale)

    def survey(self) -> Survey:
        matrix = self.to_scipy()
        values = torch.from_numpy(matrix.data)
        smallest, largest = map(float, torch.aminmax(values)) if len(values) else (0.0, 0.0)
        norm2 = sum(float(part.double().square().sum()) for part in values.split(2**16))
        if not (smallest > 0 or matrix.data.all()):
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        columns = np.zeros(self.shape[1], bool)
        columns[matrix.indices] = True
        occupied, size = (np.diff(matrix.indptr) > 0, columns), self.shape[0] * self.shape[1]
        return Survey(norm2, float(size), min(smallest, 0), max(largest, 0), occupied)

    def scaled(self, scale: float) -> "SparseMatrix":
        scaled = replace(self, scale=scale * self.scale)
        if self.csr.values.dtype == torch.float32 and not 1 / _SAFE_SCALE < scale < _SAFE_SCALE:
            scaled.csr = self.csr._replace(values=self.csr.values.double())
        return scaled

    def on(self, device: torch.device, dtype: torch.dtype) -> Sparse:
        """On a GPU, a matrix that stays there takes the form that the Triton kernels read."""
        moved = replace(self, csr=self.csr.to(device), dtype=dtype)
        if device.type == "cpu" or self.passing:
            return moved
        listed = Sparse(self.shape, moved.indices, moved.values)
        return listed.with_zeros() if self.lists_zeros else listed

    def on_or_streamed(self, gpu: torch.device) -> Sparse:
        return self.on(gpu, torch.float64)

    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        """Prepare the products. The kernels are fastest if the rows are the longer mode."""
        turned = self.shape[0] < self.shape[1] and not self.passing
        matrix, scale = (self._transposed, 1.0) if turned else (self.csr, self.scale)
        flat = [factor.view(-1, factor.shape[2]) for factor in factors][:: -1 if turned else 1]

        def planned(mode: int) -> Step:
            out, kernel = factors[mode].new_empty(factors[mode].shape), kernels.backend(self.device)
            call = kernel.plan_sparse_product(matrix, flat, mode ^ turned, out.flatten(0, 1), scale)
            return partial(run_calls, [call], out)

        return list(map(planned, modes))

    @cached_property
    def _transposed(self) -> CSR:
        by_columns = self._listed_rows(1)
        arrays = by_columns.places[0, :-PADDING], by_columns.values[0, :-PADDING]
        return CSR(by_columns.starts, arrays[:1], arrays[1])

    def with_values(self, values: Tensor) -> "SparseMatrix":
        return replace(self, csr=self.csr._replace(values=values), scale=1.0, dtype=values.dtype)

    def with_zeros(self) -> "SparseMatrix":
        return replace(self, lists_zeros=True)

    def rows_scaled(self, mode: int, scales: Tensor) -> "SparseMatrix":
        scales, lengths = scales.to(self.device, self.dtype), self.csr.starts.diff()
        if mode:
            each = scales.index_select(0, self.csr.places[0])
        else:
            each = scales.repeat_interleave(lengths, output_size=self.entries)
        if self.csr.values.dtype == each.dtype:  # which saves a copy
            return self.with_values(each.mul_(self.scale).mul_(self.csr.values))
        return self.with_values(each.mul_(self._scale_into(torch.empty_like(each))))

    def sorted(self) -> "SparseMatrix":
        """Return the matrix with each row's entries in order, and to be kept."""
        matrix = self.to_scipy()
        csr = self.csr if matrix.has_sorted_indices else self.of(matrix.sorted_indices()).csr
        return replace(self, csr=csr, passing=False)

    def block(self, rows: slice) -> "SparseMatrix":
        starts, (columns,), values = self.csr
        some = slice(int(starts[rows.start]), int(starts[rows.stop]))
        csr = CSR(starts[rows.start : rows.stop + 1] - some.start, (columns[some],), values[some])
        return replace(self, shape=(rows.stop - rows.start, self.shape[1]), csr=csr, passing=True)

    def row_starts(self) -> NDArray[Any]:
        return self.csr.starts.cpu().numpy()

    def take(self, mode: int, rows: NDArray[np.intp]) -> "SparseMatrix":
        found = self.of(self.to_scipy()[(slice(None),) * mode + (rows,)])
        return replace(self, shape=found.shape, csr=found.csr.to(self.device))

    def _listed_rows(self, mode: int) -> Entries:
        (starts, (columns,), given), (n, width) = self.csr, self.shape
        if mode:
            transpose = kernels.backend(self.device).transpose
            starts, (places,), values = transpose(self.csr, width, self.scale, self.dtype)
        else:
            narrow = torch.int32 if n + width < 2**31 else torch.int64
            places, values = (
                given.new_empty(len(given) + PADDING, dtype=t) for t in (narrow, self.dtype)
            )
            places[:-PADDING].copy_(columns).add_(n)
            self._scale_into(values[:-PADDING])
            places[-PADDING:], values[-PADDING:] = 0, 0
        arrays = starts.long(), places[None], values[None], None
        own, others = parts_of(self.shape, mode)
        return Entries(own, others, *arrays, shared=False, zeros_left_out=True)

    def _listed(self, some: NDArray[np.int64]) -> tuple[NDArray[Any], NDArray[np.float64]]:
        matrix = self.to_scipy()
        rows = matrix.indptr.searchsorted(some, "right") - 1
        return np.array([rows, matrix.indices[some]]), matrix.data[some].astype(float) * self.scale

    def _are_listed(self, indices: NDArray[np.int64]) -> NDArray[np.bool_]:
        pattern = self.to_scipy()
        pattern.data = np.ones(self.entries, bool)
        return np.asarray(pattern[tuple(indices)])

    def contents(self) -> Iterator[NDArray[Any]]:
        ordered = self.sorted()
        yield from (*ordered.indices.numpy(), ordered.values.numpy())
