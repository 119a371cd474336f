"""Conversion of the user's arrays, of any library, to torch tensors.

In each function, `name` is what an error message calls the argument.
"""

import re
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data.dense import as_tensor
from chitorch.extras import is_instance

_MOST_QUOTED = 5  # how many different texts an error message quotes


def is_sparse(value: object) -> bool:
    """Return whether `value` is a sparse array of SciPy or torch."""
    return is_scipy(value) or (isinstance(value, Tensor) and value.layout != torch.strided)


def is_scipy(value: object) -> bool:
    return is_instance(value, "scipy.sparse", "sparray", "spmatrix")


def check_real(name: str, dtype: np.dtype | torch.dtype) -> None:
    """Raise a `TypeError` unless `dtype` holds real numbers or booleans."""
    if dtype.is_complex if isinstance(dtype, torch.dtype) else dtype.kind == "c":
        raise TypeError(f"{name} has complex entries, and must be real")
    if not isinstance(dtype, torch.dtype) and dtype.kind not in "biuf":
        what = "text" if dtype.kind in "UST" else f"entries of type {dtype}"
        raise TypeError(f"{name} has {what}, and must hold numbers")


def dense(name: str, value: Any) -> Tensor:
    """Return `value` as a contiguous tensor, detached from autograd, with NaN where it is missing.

    float32 is kept, and every other dtype becomes float64.
    """
    if isinstance(value, Tensor):
        check_real(name, value.dtype)
        value = value.detach().resolve_neg()
        value = value.cpu() if value.device.type == "mps" else value
        return (value if value.dtype == torch.float32 else value.double()).contiguous()
    if is_instance(value, "pandas", "DataFrame"):
        value = _from_frame(name, value)
    elif is_instance(value, "pandas", "Series"):
        value = _from_frame(name, value.to_frame())[:, 0]
    hidden = np.ma.getmask(value) if np.ma.isMaskedArray(value) else np.False_
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers ({error})") from error
    if array.dtype.kind in "OUST":
        array = array.astype(object, copy=False)
        array = _from_objects(name, np.where(hidden, np.nan, array))
    check_real(name, array.dtype)
    if hidden.any():
        array = np.where(hidden, np.nan, array if array.dtype.itemsize > 2 else array.astype(float))
    return as_tensor(array)


def matrix(name: str, value: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Return a float64 NumPy copy of `value`, which must be finite and have exactly this shape."""
    if is_sparse(value) and tuple(value.shape) == shape:
        value = sparse(name, value).to_dense()
    array = value if is_sparse(value) else dense(name, value).cpu().numpy().astype(np.float64)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {tuple(array.shape)}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has NaN or infinite entries")
    return array


def coordinates(name: str, value: Any) -> tuple[Tensor, Tensor]:
    """Return the sorted `[modes, nnz]` indices of a sparse array, and the values there.

    Duplicate entries are summed.
    """
    if isinstance(value, Tensor):
        check_real(name, value.dtype)
        value = value.detach()
        value = value if value.is_sparse else value.to_sparse_coo()
        value = (value if value.dtype in (torch.bool, torch.float32) else value.double()).coalesce()
        indices, values = value.indices(), dense(name, value.values())
        if value.dense_dim():  # a hybrid tensor: its values are blocks
            inside = values.nonzero().T
            indices, values = torch.cat([indices[:, inside[0]], inside[1:]]), values[tuple(inside)]
        return indices.contiguous(), values
    check_real(name, value.dtype)
    if value.ndim == 2 and value.format in ("csr", "csc") and value.has_canonical_format:
        rows = value.tocsr()  # already sorted and summed, which saves several copies
        places = np.empty((2, rows.nnz), np.int64)
        places[0] = np.arange(rows.shape[0], dtype=rows.indptr.dtype).repeat(np.diff(rows.indptr))
        places[1] = rows.indices[: rows.nnz]
        return torch.from_numpy(places), as_tensor(rows.data[: rows.nnz])
    value = widened(value).tocoo(copy=True)
    value.sum_duplicates()
    return torch.from_numpy(np.array(value.coords, np.int64)), as_tensor(value.data)


def is_anndata(value: object) -> bool:
    """Return whether `value` is an `AnnData`, or the `raw` of one."""
    return is_instance(value, "anndata", "AnnData", "Raw")


def widened(value: Any) -> Any:
    """Return a SciPy sparse array of integers in float64, and any other value as it is.

    SciPy adds up duplicate entries in their own dtype, in which they could overflow.
    """
    if not is_scipy(value) or value.dtype.kind not in "iu":
        return value
    value = value.tocoo(copy=True)
    value.data = value.data.astype(np.float64)
    return value


def sparse(name: str, value: Any) -> Tensor:
    """Return any array as a sparse tensor, in the dtype that `dense` gives."""
    if not is_sparse(value):
        return dense(name, value).to_sparse()
    indices, values = coordinates(name, value)
    return torch.sparse_coo_tensor(
        indices, values, value.shape, device=values.device, check_invariants=False
    )


def stack(name: str, slices: Sequence[object]) -> Tensor:
    """Stack the slices along a new first mode. The result is sparse if any of them is."""
    read = sparse if any(map(is_sparse, slices)) else dense
    parts = [read(f"{name}[{place}]", part) for place, part in enumerate(slices)]
    for place, part in enumerate(parts):
        if part.shape != parts[0].shape:
            raise ValueError(
                f"{name} must be a rectangular array, but {name}[0] has shape "
                f"{tuple(parts[0].shape)} and {name}[{place}] has {tuple(part.shape)}"
            )
    mixed = len({part.dtype for part in parts}) > 1
    return torch.stack([(part.double() if mixed else part).cpu() for part in parts])


def _from_frame(name: str, frame: Any) -> NDArray[Any]:
    """Return the numbers of a DataFrame. An error names the column that holds something else."""
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes):
        return frame.to_numpy(np.float32 if (frame.dtypes == np.float32).all() else np.float64)
    columns = []
    for label, column in frame.items():
        where = f"column {label!r} of {name}"
        if column.dtype.kind == "O":
            cells = column.to_numpy(object, na_value=np.nan)
            columns.append(_from_objects(where, cells, frame.index))
        else:
            check_real(where, column.dtype)
            columns.append(column.to_numpy(np.float64, na_value=np.nan))
    return np.column_stack(columns)


def _from_objects(name: str, array: NDArray[Any], rows: Any = None) -> NDArray[np.float64]:
    """Convert an array of Python objects to float64, with NaN for None and `pandas.NA`.

    Text is refused, although NumPy would read a string such as "1" as a number. `rows` are the
    labels of a column's cells.
    """
    if any(isinstance(entry, str | bytes) for entry in array.flat):
        raise TypeError(f"{name} has text, {_about_text(array, rows)}")
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    gaps = np.reshape([entry is missing for entry in array.flat], array.shape)
    try:
        return np.where(gaps, np.nan, array).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers ({error})") from error


def _about_text(array: NDArray[Any], rows: Any) -> str:
    """Return where an array of objects has text, and what to do about it.

    One cell such as "<LOD" makes a parser keep its whole column as text, so the cell to quote is
    the first that is no number.
    """
    texts = {at: cell for at, cell in enumerate(array.flat) if isinstance(cell, str | bytes)}
    words = {at: cell for at, cell in texts.items() if not _is_number(cell)}
    at, cell = next(iter((words or texts).items()))
    if rows is None:
        place = f"at {tuple(map(int, np.unravel_index(at, array.shape)))}"
    else:
        place = f"in row {rows[at : at + 1].tolist()[0]!r}"
    found = f"such as {cell!r:.80} {place}, and must hold numbers"
    if not words:
        return f"{found}. All of it reads as numbers: convert it with astype(float)"
    marks = list(dict.fromkeys(words.values()))[:_MOST_QUOTED]
    remedy = (
        "To mark such cells as missing, make them NaN, as with "
        f"pandas.read_csv(..., na_values={marks!r:.200}) or pandas.to_numeric(..., errors='coerce')"
    )
    if any(re.fullmatch(r"\s*-?\d+,\d+\s*", str(mark)) for mark in marks):
        remedy = f"For commas in numbers, give read_csv decimal=',' or thousands=','. {remedy}"
    elif len(words) == array.size:
        remedy = f"If these are labels, drop them or make them the index. {remedy}"
    return f"{found}. {remedy}"


def _is_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
