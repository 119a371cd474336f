"""Finding the `Source` of rows in what a user has stored: SciPy, NumPy, AnnData, HDF5 or Zarr.

In each function, `name` is what an error message calls the argument.
"""

import math
import os
from typing import Any

import numpy as np

from chitorch.api import arrays
from chitorch.data import boxes
from chitorch.data.base import is_tall
from chitorch.data.sources import CompressedRows, DenseRows, Selection, Source
from chitorch.engine.memory import free_bytes
from chitorch.errors import TooLargeError
from chitorch.extras import is_instance
from chitorch.gpus import CPU

_FILES = ".h5ad", ".h5", ".zarr"
_CONVERSION_BYTES = 40  # for each entry: both forms in their widest dtypes, and room to work


def source_of(name: str, value: Any) -> Source | None:
    """Return the source of a SciPy matrix, or of a large array that would need converting.

    Any other value has none, unless it is one.
    """
    if isinstance(value, Source):
        return value
    if arrays.is_scipy(value) and value.ndim == 2:
        arrays.check_real(name, value.dtype)
        rows = (value if value.format in ("csr", "csc") else arrays.widened(value)).tocsr()
        return CompressedRows.of(rows)
    if type(value) in (np.ndarray, np.memmap) and is_tall(value.shape) and value.size > boxes.WHOLE:
        ready = value.flags.c_contiguous and value.dtype in (np.float32, np.float64)
        return DenseRows(value) if value.dtype.kind in "biuf" and not ready else None
    return None


def of_file(name: str, value: Any) -> Any:
    """Return the source of an array or a sparse matrix in HDF5 or Zarr, and any other value."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and value.endswith(_FILES)):
        raise TypeError(f"{name} is a path: open it first, as with anndata.read_h5ad(path, 'r')")
    if is_instance(value, "anndata.abc", "CSRDataset", "CSCDataset"):
        value = value.group
    is_group = is_instance(value, "h5py", "Group") or is_instance(value, "zarr", "Group")
    if not (
        is_group or is_instance(value, "h5py", "Dataset") or is_instance(value, "zarr", "Array")
    ):
        return value
    if not getattr(getattr(value, "id", None), "valid", True):
        raise ValueError(f"{name} cannot be read from row 0 on: its file has been closed")
    parts = [value.get(part) for part in ("indptr", "indices", "data")] if is_group else []
    if not is_group:
        arrays.check_real(name, value.dtype)
        return DenseRows(value)
    if any(part is None for part in parts):
        raise ValueError(
            f"{name} is a group without a readable indptr, indices and data: it holds no sparse "
            "matrix, or its file is damaged or cut short"
        )
    arrays.check_real(name, parts[2].dtype)
    attributes = value.attrs
    shape = attributes.get("shape", attributes.get("h5sparse_shape"))
    layout = str(attributes.get("encoding-type", attributes.get("h5sparse_format")))
    if shape is None or layout[:3] not in ("csr", "csc"):
        raise TypeError(
            f"{name} lacks the shape and the encoding-type of anndata's sparse matrices"
        )
    if layout.startswith("csr"):
        return CompressedRows(shape, *parts)
    if not can_convert(entries := parts[2].shape[0]):
        raise TooLargeError(
            f"{name} is stored by columns (CSC), and its {entries:.3g} entries are too many to "
            "convert in the free memory. Rewrite the file by rows (CSR), with adata.X = "
            "adata.X.tocsr() and write_h5ad on a larger machine, or in pieces as the manual's page "
            "on many rows shows"
        )
    return loaded(CompressedRows(shape[::-1], *parts)).T.tocsr()


def can_convert(entries: int) -> bool:
    """Return whether the host has the memory to convert a CSC matrix of so many entries to CSR."""
    return _CONVERSION_BYTES * entries < free_bytes(CPU)


def loaded(value: Any, rows: slice | None = None) -> Any:
    """Return a `Source` or some of its rows in NumPy or SciPy, and any other value as it is."""
    if not isinstance(value, Source):
        return value
    if not math.prod(value.shape):
        return np.empty(value.shape)
    whole: Any = value.read(rows or slice(0, value.shape[0]))
    return whole.to_scipy() if whole.implicit_zeros else whole.array.numpy()


def of_anndata(name: str, value: Any, layer: str | None = None) -> Any:
    """Return an `AnnData`'s X or one of its layers, as a `Source` if it is backed or a view.

    A view's own `X` would be a copy of all that it selects.
    """
    parent = value._adata_ref if getattr(value, "is_view", False) else value
    if layer is not None:
        matrix = _layer(name, parent, layer)
    elif (matrix := _opened(name, parent)) is None:
        raise ValueError(f"{name} is an AnnData without X: pass layer=, or set its X to a layer")
    if matrix.shape != parent.shape:  # a slice of a backed `raw` still gives every gene
        raise ValueError(
            f"{name} has labels for the shape {value.shape}, but a matrix of {matrix.shape}: "
            "call to_memory() on the AnnData before slicing its raw"
        )
    matrix = of_file(name, matrix)
    if parent is value:
        return matrix
    source = DenseRows(matrix) if type(matrix) is np.ndarray else source_of(name, matrix)
    if source is None:
        return value.X if layer is None else value.layers[layer]
    chosen = zip(parent.shape, (value._oidx, value._vidx), strict=True)
    return Selection(source, *(np.arange(n)[index].ravel() for n, index in chosen))


def _opened(name: str, adata: Any) -> Any:
    try:
        return adata.X
    except (KeyError, OSError, RuntimeError) as error:  # which are h5py's
        raise ValueError(
            f"{name} cannot be read from row 0 on: its file is damaged or cut short ({error})"
        ) from error


def _layer(name: str, value: Any, layer: str) -> Any:
    if not is_instance(value, "anndata", "AnnData"):
        raw = arrays.is_anndata(value)
        kind = "an AnnData's raw, which has none" if raw else type(value).__name__
        raise TypeError(f"layer={layer!r} picks a layer of an AnnData, but {name} is {kind}")
    if layer not in value.layers:
        raise ValueError(f"layer={layer!r} is not among {name}'s layers, {list(value.layers)}")
    return value.layers[layer]
