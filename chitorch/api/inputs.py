"""Reading and checking the user's X and mask, and choosing the device to work on."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from chitorch import gpus
from chitorch.api import arrays, labels, margins
from chitorch.api.labels import Labelled
from chitorch.data import Chunked, Data, Factored, Sparse, Survey, dense_or_masked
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
    """

    data: Data
    survey: Survey
    weight_unit: float
    axes: tuple[Axis, ...] | None
    home: torch.device | None


def read(name: str, X: Any, options: Settings, symmetric: bool = False) -> Input:
    """Check X and `options.mask`, align their labels, and return them as one kind of `Data`.

    Of an `AnnData`, `options.layer` is read. With `symmetric`, labelled columns are put in the
    order of the rows. If a GPU has no room to check a tensor on it, a copy on the host is used.
    """
    if not (isinstance(X, Tensor) and X.is_cuda):
        return _read(name, X, options, symmetric)
    with suppress(torch.cuda.OutOfMemoryError):
        return _read(name, X, options, symmetric)
    return replace(_read(name, X.cpu(), options, symmetric), home=X.device)


def _read(name: str, X: Any, options: Settings, symmetric: bool) -> Input:
    home = X.device if isinstance(X, Tensor) else None
    X, axes = Labelled.of(name, X, options.layer)
    mask = Labelled.of("mask", _filled(options.mask)).like("mask", axes, name).values
    if symmetric and axes and len(axes) == 2 and labels.overlap(*axes):
        order = labels.row_order(f"{name}'s columns", axes[1], axes[0], "its rows")
        if order is not None:
            X, axes = labels.take(X, order, 1), (axes[0], axes[0])
            if mask is not None:
                _check_mask_shape(np.shape(mask), X.shape)
                mask = labels.take(arrays.sparse("mask", mask).to_dense(), order, 1)
    data: Data
    weight_unit = 1.0
    if is_instance(X, "tensorly.cp_tensor", "CPTensor"):
        if mask is not None:
            raise ValueError(
                f"mask cannot be combined with a CPTensor: pass tensorly.cp_to_tensor({name})"
            )
        data = _factored(name, X)
        home = X.factors[0].device if isinstance(X.factors[0], Tensor) else None
    elif is_instance(X, "dask.array", "Array"):
        data, weight_unit = _chunked(name, X, mask, options)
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
    survey = _checked(name, data.survey())
    if not symmetric:
        margins.check(name, data, axes)
    return Input(data, survey, weight_unit, axes, home)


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


def _checked(name: str, survey: Survey) -> Survey:
    """Return `survey`, or raise if the data is infinite, all missing or too extreme to square."""
    if not (math.isfinite(survey.smallest) and math.isfinite(survey.largest)):
        raise ValueError(f"{name} has infinite entries (inf): mask them, or set them to NaN")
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
        indices, values = arrays.coordinates(name, X)
        if values.isnan().any():
            raise ValueError(
                f"{name} is sparse and has NaN, which cannot mean missing there: pass a (sparse) "
                "mask of the observed entries"
            )
        return Sparse(X.shape, indices, values), 1.0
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


def _chunked(name: str, X: Any, mask: Any, options: Settings) -> tuple[Chunked, float]:
    """Return a Dask array as data, and its largest weight."""
    dask = require("dask", "dask", "a Dask array")
    if np.isnan(X.shape).any():
        raise ValueError(f"{name} has chunks of unknown size: call compute_chunk_sizes() on it")
    _check_shape(name, X.shape)
    arrays.check_real(name, X.dtype)
    client, X = options.client, X.rechunk(tuple(tuple(filter(None, n)) for n in X.chunks))

    def compute(graph: object, keys: object) -> Any:
        if client is None:
            return dask.base.get_scheduler(collections=[X])(graph, keys)
        workers_of(client)
        # The graph carries the factors, which are new in every pass.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return client.get(graph, keys)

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
    return Chunked(X, mask, options.device, compute), weight_unit
