"""Conversion of whatever a residual function returns into one flat tensor and its mask."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor


def flatten(value: Any) -> tuple[Tensor, Tensor | None]:
    """Return the entries of `value` as a vector, and which are masked, or None without a mask.

    Masks are those of NumPy and torch, and pandas' NA, also inside lists. NaN is no mask.
    """
    entries, mask = _flatten(value)
    if not (entries.is_floating_point() or entries.is_complex()) or not entries.numel():
        raise TypeError(
            "residual must return a nonempty tensor or array of floating-point numbers, not "
            f"{len(entries)} of type {entries.dtype}"
        )
    return entries, mask


def _flatten(value: Any) -> tuple[Tensor, Tensor | None]:
    if isinstance(value, MaskedTensor):
        return value.get_data().reshape(-1), ~value.get_mask().reshape(-1)
    if isinstance(value, Tensor):
        return value.reshape(-1), None
    if isinstance(value, list | tuple) and not all(isinstance(part, float) for part in value):
        parts = [_flatten(part) for part in value]
        entries = torch.cat([part for part, _ in parts])
        if all(mask is None for _, mask in parts):
            return entries, None
        masks = [
            part.new_zeros(len(part), dtype=torch.bool) if m is None else m for part, m in parts
        ]
        return entries, torch.cat(masks)
    if type(value).__name__ == "NAType":
        value = np.ma.masked
    elif hasattr(value, "isna") and _is_nullable(value):
        value = np.ma.array(value.to_numpy(float, na_value=0), mask=np.asarray(value.isna()))
    array = np.array(value, order="C")
    if array.dtype == object and hasattr(value, "shape"):
        return _flatten(list(np.ravel(value if np.ma.isMaskedArray(value) else array)))
    if array.dtype.kind not in "biufc":
        raise TypeError(f"residual must return a tensor or array of numbers, not {type(value)}")
    mask = np.ma.getmaskarray(value).flatten() if np.ma.isMaskedArray(value) else None
    return torch.from_numpy(array.reshape(-1)), None if mask is None else torch.from_numpy(mask)


def _is_nullable(table: Any) -> bool:
    """Return whether a pandas object has a dtype that marks missing values by NA."""
    dtypes = table.dtypes if table.ndim == 2 else [table.dtype]
    return any(hasattr(dtype, "na_value") for dtype in dtypes)
