"""Reading and checking the user's X and mask, and choosing the device to work on."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from chitorch import gpus
from chitorch.api import arrays, labels, margins, stores
from chitorch.api.labels import Labelled
from chitorch.data import Data, Factored, Sparse, Survey, dense_or_masked, in_blocks
from chitorch.data.blocks import of_source
from chitorch.data.dask_blocks import Chunks, DaskBlocks
from chitorch.engine.dask.clients import workers_of
from chitorch.extras import is_instance, require
from chitorch.kernels.availability import for_factorizing
from chitorch.options import Settings, default_device
from chitorch.result import Axis

_RANGE = 1e-270, 1e300  # the range of ‖X‖² in which float64 can still hold f of an exact fit


@dataclass(frozen=True)
class Input:
    """X after checking, with what is needed to return the result in the same form.

    Attributes:
        weight_unit: the largest weight, by which those of `data` have been divided.
        axes: the labels of each mode, or None if X has none.
        home: the device of a torch input, to which the result goes; None for NumPy.
        contents: takes the place of `Data.contents`, for a Dask array.
    """

    data: Data
    survey: Survey
    weight_unit: float
    axes: tuple[Axis, ...] | None
    home: torch.device | None
    contents: Callable[[], Iterator[object]] | None = None


def read(
    name: str, X: Any, options: Settings, symmetric: bool = False, whole: bool = False
) -> Input:
    """Check X and `options.mask`, align their labels, and return them as one kind of `Data`.

    Of an `AnnData`, `options.layer` is read. With `symmetric`, labelled columns are put in the
    order of the rows. If a GPU has no room to check a tensor on it, a copy on the host is used.
    With `whole`, only a Dask array comes in blocks.
    """
    if not (isinstance(X, Tensor) and X.is_cuda):
        return _read(name, X, options, symmetric, whole)
    with suppress(torch.cuda.OutOfMemoryError):
        return _read(name, X, options, symmetric, whole)
    return replace(_read(name, X.cpu(), options, symmetric, whole), home=X.device)


def _read(name: str, X: Any, options: Settings, symmetric: bool, whole: bool) -> Input:
    home = X.device if isinstance(X, Tensor) else None
    X, axes = Labelled.of(name, X, options.layer, lazy=True)
    X = stores.of_file(name, X)
    # A mask is aligned with the whole of X, and a cluster's workers cannot read the user's file.
    if symmetric or options.mask is not None or options.client is not None:
        X = stores.loaded(X)
    mask = Labelled.of("mask", _filled(options.mask)).like("mask", axes, name).values
    if symmetric and axes and len(axes) == 2 and labels.overlap(*axes):
        order = labels.row_order(f"{name}'s columns", axes[1], axes[0], "its rows")
        if order is not None:
            X, axes = labels.take(X, order, 1), (axes[0], axes[0])
            if mask is not None:
                _check_mask_shape(np.shape(mask), X.shape)
                mask = labels.take(arrays.sparse("mask", mask).to_dense(), order, 1)
    data: Data
    weight_unit, contents = 1.0, None
    if is_instance(X, "tensorly.cp_tensor", "CPTensor"):
        if mask is not None:
            raise ValueError(
                f"mask cannot be combined with a CPTensor: pass tensorly.cp_to_tensor({name})"
            )
        data = _factored(name, X)
        home = X.factors[0].device if isinstance(X.factors[0], Tensor) else None
    elif is_instance(X, "dask.array", "Array"):
        chunks, weight_unit = _chunks(name, X, mask, options)
        data, contents = _of_chunks(chunks, options), chunks.contents
    elif mask is None and (source := stores.source_of(name, X)):
        _check_shape(name, source.shape)
        data = of_source(source, math.inf if whole or symmetric else None)
    elif arrays.is_sparse(X) or arrays.is_sparse(mask):
        data, weight_unit = _sparse(name, X, mask)
    else:
        array = arrays.dense(name, X)
        _check_shape(name, array.shape)
        if mask is not None:
            mask = arrays.dense("mask", mask).to(array.device)
            _check_mask_shape(mask.shape, array.shape)
            mask, weight_unit = _weights(mask, torch.aminmax, array.isnan)
        data = dense_or_masked(array, mask)
    survey = _checked(name, data)
    if not symmetric:
        margins.check(name, data, axes)
    return Input(data, survey, weight_unit, axes, home, contents)


def work_device(options: Settings, home: torch.device | None) -> torch.device:
    """Return the device of the search: the one asked for, else the input's, else the default.

    With a Dask client, each worker decides for itself.
    """
    if options.client is not None:
        return options.device or torch.device("cpu")
    device = options.device or home or default_device()
    if device.type == "meta":
        raise ValueError("device='meta' holds no values to work on")
    if device.type != "cuda":
        return gpus.CPU if device.type in ("cpu", "mps") else device
    reason = gpus.why_unusable(device)
    if options.device is None:  # then any reason against the GPU is enough
        return gpus.unless(reason, device)
    if reason:
        raise ValueError(f"device={str(device)!r} is not available: {reason}")
    return device


def factorizing_device(options: Settings, home: torch.device | None) -> torch.device:
    """Return the `work_device` of a search that is fast only with the compiled kernels."""
    device = work_device(options, home)
    return device if options.device else for_factorizing(device)


def _filled(mask: Any) -> Any:
    """Return the mask with zeros, meaning not observed, where a NumPy masked array hides it."""
    if labels.has_slices(mask):
        return [_filled(part) for part in mask]
    return mask.filled(0) if np.ma.isMaskedArray(mask) else mask


def _check_shape(name: str, shape: Sequence[int]) -> None:
    if len(shape) < 2:
        raise ValueError(f"{name} must have at least 2 dimensions, but has shape {tuple(shape)}")
    if 0 in shape:
        raise ValueError(f"{name} is empty: it has shape {tuple(shape)}")


def _checked(name: str, data: Data) -> Survey:
    """Return the survey, or raise if the data is infinite, all missing or too extreme to square."""
    survey = data.survey()
    if not all(map(math.isfinite, (survey.smallest, survey.largest))):
        row = np.argmin(np.isfinite(data.row_sums()[0]))
        if math.isnan(survey.norm2) and data.implicit_zeros:
            raise ValueError(
                f"{name} is sparse and has NaN, which cannot mean missing there: pass a (sparse) "
                f"mask of the observed entries. The first entry that is not finite is in row {row}"
            )
        raise ValueError(
            f"{name} has infinite entries (inf), first in row {row}: mask them, or set them to NaN"
        )
    if survey.weight == 0:
        raise ValueError(f"{name} has no observed entry: all are NaN, or false in the mask")
    size = max(-survey.smallest, survey.largest)
    if size and not _RANGE[0] < survey.norm2 < _RANGE[1] and not 1e-100 < size < 1e100:
        raise ValueError(
            f"{name} has entries of size {size:.0e}, whose squares leave float64: rescale"
        )
    return survey


def _weights(
    mask: Any, extremes: Callable[[Any], Any], missing: Callable[[], Any]
) -> tuple[Any, float]:
    """Check a mask's weights, and return them divided by the largest, and that divisor.

    A weight that is negative or not finite is an error, except where X is missing anyway.

    Args:
        mask: a tensor, or a Dask array in float64.
        extremes: returns the least and the largest entry of such an array.
        missing: returns where X is missing. It is called only if some weight is invalid.
    """
    least, most = map(float, extremes(mask))
    if not 0 <= least <= most < math.inf:
        where = torch.where if isinstance(mask, Tensor) else np.where
        mask = where(missing() & ~((mask >= 0) & (mask < math.inf)), 0, mask)
        least, most = map(float, extremes(mask))
    if not 0 <= least <= most < math.inf:
        raise ValueError(
            f"mask must hold booleans or finite, nonnegative weights, but has "
            f"{most if least >= 0 else least:g} where the data has a value: put 0 there to leave "
            "that value out"
        )
    if most in (0, 1):
        return mask, 1.0
    return (mask.double() if isinstance(mask, Tensor) else mask) / most, most


def _check_mask_shape(found: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if tuple(found) != tuple(shape):
        raise ValueError(f"mask must have the data's shape {tuple(shape)}, not {tuple(found)}")


def _sparse(name: str, X: Any, mask: Any) -> tuple[Sparse, float]:
    """Return sparse data and its largest weight. With a mask, it lists the observed entries."""
    X = X if arrays.is_sparse(X) else arrays.dense(name, X)
    _check_shape(name, X.shape)
    if mask is None:
        return Sparse(X.shape, *arrays.coordinates(name, X)), 1.0
    mask = mask if arrays.is_sparse(mask) else arrays.sparse("mask", mask)
    _check_mask_shape(mask.shape, X.shape)
    indices, weights = arrays.coordinates("mask", mask)
    if arrays.is_sparse(X):
        values = _look_up(*arrays.coordinates(name, X), indices)
    else:
        values = X[tuple(indices.to(X.device))]
    indices, weights = indices.to(values.device), weights.to(values.device)
    weights, weight_unit = _weights(
        weights, lambda w: w.aminmax() if len(w) else (0, 0), values.isnan
    )
    observed = (weights > 0) & ~values.isnan()
    indices = indices[:, observed].contiguous()
    return Sparse(X.shape, indices, values[observed], weights[observed]), weight_unit


def _look_up(indices: Tensor, values: Tensor, wanted: Tensor) -> Tensor:
    """Return the values of a sparse tensor at the `wanted` indices, or zero where it has none.

    The indices are sorted and not flattened, since the tensor's size may exceed the range of int64.
    """
    both = torch.cat([indices.cpu(), wanted.cpu()], 1).numpy()
    order = np.lexsort(both)  # stable, so a stored entry comes right before its request
    matches = np.flatnonzero((both[:, order[1:]] == both[:, order[:-1]]).all(0))
    found = values.new_zeros(wanted.shape[1])
    found[order[matches + 1] - len(values)] = values[order[matches]]
    return found


def _factored(name: str, X: Any) -> Factored:
    """Return a tensorly `CPTensor` as data, with its weights moved into the first factor."""
    factors = [arrays.dense(name, factor) for factor in X.factors]
    factors = [factor.reshape(len(factor), -1).T.contiguous() for factor in factors]
    _check_shape(name, [factor.shape[1] for factor in factors])
    factors[0] = factors[0] * arrays.dense(name, X.weights).to(factors[0])[:, None]
    if not all(factor.isfinite().all() for factor in factors):
        raise ValueError(f"{name} is a CPTensor with NaN or infinite entries")
    return Factored([factor.to(factors[0]) for factor in factors])


def _of_chunks(chunks: Chunks, options: Settings) -> Data:
    """Return a Dask array as data. A lazy CSC matrix is converted once, if there is room for it."""
    data = DaskBlocks.of(chunks, chunks.boxes)
    by_columns = len(data.boxes) > 1 and data.boxes[0][0].stop == data.shape[0]
    if by_columns and data.implicit_zeros and options.client is None:
        return in_blocks(data.whole()) if stores.can_convert(data.stored_count) else data
    return data


def _chunks(name: str, X: Any, mask: Any, options: Settings) -> tuple[Chunks, float]:
    """Return the chunks of a Dask array, and its largest weight."""
    dask = require("dask", "dask", "a Dask array")
    if np.isnan(X.shape).any():
        raise ValueError(f"{name} has chunks of unknown size: call compute_chunk_sizes() on it")
    _check_shape(name, X.shape)
    arrays.check_real(name, X.dtype)
    client, X = options.client, X.rechunk(tuple(tuple(filter(None, n)) for n in X.chunks))

    def compute(graph: object, keys: object, sync: bool) -> Any:
        get = client.get if client else dask.base.get_scheduler(collections=[X])
        if not is_instance(owner := getattr(get, "__self__", None), "distributed", "Client"):
            return get(graph, keys)
        workers_of(owner)
        # The graph carries the factors, which are new in every pass.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return get(graph, keys, sync=sync)

    weight_unit = 1.0
    if mask is not None:
        if arrays.is_sparse(mask):
            raise ValueError(
                f"a sparse mask cannot be combined with a Dask array as {name}: pass a dense or "
                "Dask mask"
            )
        if not (is_instance(mask, "dask.array", "Array") or type(mask) is np.ndarray):
            mask = arrays.dense("mask", mask).cpu().numpy()
        mask = dask.array.asarray(mask)
        _check_mask_shape(mask.shape, X.shape)
        arrays.check_real("mask", mask.dtype)
        mask = dask.array.ma.filled(mask.rechunk(X.chunks).astype(float), 0)
        mask, weight_unit = _weights(
            mask,
            extremes=lambda w: dask.compute(w.min(), w.max(), scheduler=client),
            missing=lambda: np.isnan(dask.array.ma.filled(X.astype(float), np.nan)),
        )
    return Chunks(X, mask, options.device, compute), weight_unit
