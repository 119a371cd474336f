"""The sources from which `Blocks` reads consecutive rows: arrays in memory, or in HDF5 or Zarr.

A source needs no more of an array than `array[a:b]`, so it imports none of those libraries.
"""

import os
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chitorch.data.base import Data
from chitorch.data.dense import Dense, as_tensor
from chitorch.data.joining import joined
from chitorch.data.sparse_matrix import SparseMatrix

_LARGEST_READ = 2**22  # entries, of the rows among which a selection picks its own


class Source(ABC):
    """An array whose rows can be read a range at a time.

    Attributes:
        in_memory: whether reading costs next to nothing.
    """

    shape: tuple[int, ...]
    in_memory = True

    @abstractmethod
    def read(self, rows: slice) -> Data:
        """Return these rows, on the source's own memory if possible. NaN is left as it is."""

    def row_starts(self) -> NDArray[Any] | None:
        """Return how many entries are stored before each row and in all, or None if it is dense."""
        return None


class InMemory(Source):
    """Data that is in memory as a whole, but is worked on in blocks."""

    def __init__(self, data: Data) -> None:
        self.data, self.shape = data, data.shape

    def read(self, rows: slice) -> Data:
        return self.data.block(rows)


class DenseRows(Source):
    """A NumPy array of any dtype and layout, an HDF5 dataset or a Zarr array."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape = array, tuple(array.shape)
        self.in_memory = isinstance(array, np.ndarray)

    def read(self, rows: slice) -> Dense:
        return Dense(as_tensor(_read(self.array, rows, rows.start)))


class CompressedRows(Source):
    """The three arrays of a CSR matrix. Its rows may be unsorted, and may hold duplicates.

    The kernels trust every index. So those in memory are checked once, and those in a file each
    time that they are read.
    """

    def __init__(self, shape: Any, starts: Any, columns: Any, values: Any) -> None:
        self.shape, self.columns, self.values = tuple(map(int, shape)), columns, values
        self.in_memory = isinstance(values, np.ndarray)
        self.starts = _read(starts, slice(None), 0)
        self._has_duplicates: dict[tuple[int, int], bool] = {}  # by the ranges that were read
        stored = min(columns.shape[0], values.shape[0], *map(_written, (columns, values)))
        if (falling := np.flatnonzero(self.starts[1:] < self.starts[:-1])).size:
            raise _damaged(falling[0], "its indptr falls")
        if len(self.starts) <= self.shape[0] or self.starts[-1] > stored:
            raise _damaged(self.starts.searchsorted(stored, "right") - 1, "it is cut short")

    @staticmethod
    def of(matrix: Any) -> "CompressedRows":
        """Return the source of a SciPy CSR matrix."""
        return CompressedRows(matrix.shape, matrix.indptr, matrix.indices, matrix.data)

    def row_starts(self) -> NDArray[Any]:
        return self.starts[: self.shape[0] + 1]

    def read(self, rows: slice) -> SparseMatrix:
        from scipy.sparse import csr_array  # which is slow to import

        starts, key = self.starts[rows.start : rows.stop + 1], (rows.start, rows.stop)
        some = slice(int(starts[0]), int(starts[-1]))
        columns, values = (_read(array, some, rows.start) for array in (self.columns, self.values))
        if not (self.in_memory and key in self._has_duplicates):
            self._check(columns, some.start)
        # SciPy's constructor would copy a view of a larger array.
        matrix = csr_array((len(starts) - 1, self.shape[1]))
        narrow = np.int32 if columns.itemsize <= 4 and len(columns) < 2**31 else np.int64
        matrix.indptr = (starts - starts[0]).astype(narrow)
        matrix.data = values.astype(_usable(values.dtype), copy=False)
        matrix.indices = columns.astype(narrow, copy=False)
        if self._has_duplicates.get(key, True):
            summed = _without_duplicates(matrix)
            self._has_duplicates[key], matrix = summed is not matrix, summed
        return SparseMatrix.of(matrix, passing=True)

    def _check(self, columns: NDArray[Any], first: int) -> None:
        if columns.size and not 0 <= columns.min() <= columns.max() < self.shape[1]:
            entry = np.argmax((columns < 0) | (columns >= self.shape[1]))
            row = self.starts.searchsorted(first + entry, "right") - 1
            raise _damaged(row, f"it names column {columns[entry]} of {self.shape[1]}")


class Selection(Source):
    """Some rows and columns of a matrix, in any order, as a view of an `AnnData` has them.

    The rows are read in ranges with all their columns, since a file is slow to give anything else.
    """

    def __init__(self, source: Source, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> None:
        self.source, self.rows, self.shape = source, rows, (len(rows), len(columns))
        self.columns = None if np.array_equal(columns, range(source.shape[1])) else columns
        self.in_memory, starts = source.in_memory, source.row_starts()
        before = rows * source.shape[1] if starts is None else starts[rows]
        self._ranges = before // _LARGEST_READ

    def row_starts(self) -> NDArray[Any] | None:
        """Return an estimate, which takes all columns to be equally full."""
        if (starts := self.source.row_starts()) is None:
            return None
        lengths = np.diff(starts)[self.rows] * (self.shape[1] / self.source.shape[1])
        return np.append(0, lengths.cumsum())

    def read(self, rows: slice) -> Data:
        wanted, ranges = self.rows[rows], self._ranges[rows]
        order = ranges.argsort(kind="stable")
        parts = []
        for some in np.split(wanted[order], np.flatnonzero(np.diff(ranges[order])) + 1):
            block = self.source.read(slice(int(some.min()), int(some.max()) + 1))
            block = block.take(0, some - some.min())
            parts.append(block if self.columns is None else block.take(1, self.columns))
        whole = joined([[part] for part in parts])
        return whole if (np.diff(order) > 0).all() else whole.take(0, order.argsort())


class ComputedRows(Source):
    """A Dask matrix, for work that needs its rows in this process."""

    in_memory = False

    def __init__(self, array: Any) -> None:
        self.array, self.shape = array, tuple(array.shape)

    def read(self, rows: slice) -> Data:
        block = self.array[rows].compute()
        if not hasattr(block, "tocsr"):
            return Dense(as_tensor(np.asarray(block)))
        return CompressedRows.of(block.tocsr()).read(slice(0, block.shape[0]))


def _without_duplicates(matrix: Any) -> Any:
    """Return a SciPy CSR matrix itself, or if it has duplicates a copy in which they are summed.

    Integers are summed in float64, since they could overflow.
    """
    if matrix.has_canonical_format:
        return matrix
    summed = matrix.copy()
    if summed.dtype.kind in "iu":
        summed.data = summed.data.astype(np.float64)
    summed.sum_duplicates()
    return summed if summed.nnz < matrix.nnz else matrix


def _usable(dtype: np.dtype) -> np.dtype:
    """Return the dtype in a form that SciPy takes, which has no float16 and one byte order."""
    return np.dtype(np.float64) if dtype.str[1:] == "f2" else dtype.newbyteorder("=")


def _read(array: Any, part: slice, row: int) -> NDArray[Any]:
    """Return a part of an array. If its file fails, the error names the `row` of X."""
    if isinstance(array, np.ndarray):
        return array[part]
    if not getattr(getattr(array, "id", None), "valid", True):
        raise _damaged(row, "its file has been closed")
    try:
        found = np.asarray(array[part])
    except MemoryError:
        raise
    except Exception as error:  # each store and each codec has errors of its own
        raise _damaged(row, f"its file is damaged or cut short ({error})") from error
    if _is_cut_short(array, part):
        raise _damaged(row, "its file has been cut short")
    return found


def _is_cut_short(array: Any, part: slice) -> bool:
    """Return whether this part of an HDF5 dataset lies past the file's end, and reads as zeros."""
    if not hasattr(array, "file") or (offset := array.id.get_offset()) is None:
        return False
    end = offset + array.nbytes // len(array) * part.indices(len(array))[1]
    return array.file.driver == "sec2" and os.fstat(array.file.id.get_vfd_handle()).st_size < end


def _written(array: Any) -> int:
    """Return the length of a Zarr vector up to its first lost chunk, which would read as zeros."""
    if getattr(array, "nchunks_initialized", 0) < getattr(array, "nchunks", 0):
        (size,) = array.chunks
        for first in range(0, array.shape[0] - 1, size):
            if not array[first : first + size].any():
                return int(first)
    return int(array.shape[0])


def _damaged(row: Any, cause: str) -> ValueError:
    return ValueError(f"X cannot be read from row {row} on: {cause}")
