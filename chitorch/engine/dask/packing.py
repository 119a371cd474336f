"""Pickling a job for the workers, with large arrays out of band and without derived data."""

import io
import math
import pickle
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data import Dense, Factored, Masked, Sparse

Buffer = NDArray[np.uint8]

_LARGE = 2**16  # bytes: a smaller buffer is not worth a message of its own
_PLAIN = torch.float64, torch.float32, torch.int64, torch.int32, torch.uint8, torch.bool


def pack(value: object) -> list[Buffer]:
    """Return the pickle of `value`, followed by its large buffers, most of them not copied."""
    file, buffers = io.BytesIO(), []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if large := is_large(found := np.frombuffer(buffer.raw(), np.uint8)):
            buffers.append(found)
        return not large

    try:
        _Pickler(file, 5, stays_inside).dump(value)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"client cannot send the residual to its workers ({error}): let it refer only to "
            "things that can be pickled, or leave out client"
        ) from error
    return [np.frombuffer(file.getbuffer(), np.uint8), *buffers]


def unpack(buffers: Sequence[Buffer]) -> Any:
    """Return the value that `pack` was given."""
    return pickle.loads(buffers[0].data, buffers=buffers[1:])


def is_large(buffer: Buffer) -> bool:
    return buffer.nbytes >= _LARGE


class _Pickler(cloudpickle.Pickler):
    """A pickler that sends data from the host and without its caches.

    A worker has a device of its own, and can rebuild the caches.
    """

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if kind is Dense:
            return Dense, (value.array.cpu(), value.scale, value.dtype)
        if kind is Masked and value.weighted is value.values:
            return Masked, (value.values, value.weights, value.values)
        if kind is Masked:
            return _weighted, (value.values, value.weights)
        if kind is Sparse:
            observed = None if value.observed is None else value.observed.cpu()
            arrays = value.indices.cpu(), value.values.cpu(), observed
            return Sparse, (value.shape, *arrays, value.lists_zeros)
        if kind is Factored:
            return Factored, ([factor.cpu() for factor in value.factors],)
        if kind is Tensor and _is_plain(value):
            return _reduced(value)
        return super().reducer_override(value)


def _weighted(values: Dense, weights: Dense) -> Masked:
    return Masked(values, weights, Dense(values.array * weights.array, values.scale, values.dtype))


def _is_plain(tensor: Tensor) -> bool:
    """Return whether a tensor is just its entries, and no larger than its storage."""
    special = tensor.requires_grad or tensor.is_meta or tensor.is_nested or vars(tensor)
    if special or tensor.layout != torch.strided or tensor.dtype not in _PLAIN:
        return False
    return 0 < tensor.nbytes <= tensor.untyped_storage().nbytes()


def _reduced(tensor: Tensor) -> tuple[object, tuple[object, ...]]:
    """Return how to rebuild a tensor from its own entries, in the narrowest exact type.

    Torch would copy the whole storage into the pickle, also that of a small view.
    """
    array, form = tensor.numpy(force=True), (tensor.dtype, tensor.device)
    if _is_binary(array.flat[:64]) and _is_binary(array):
        return _from_bits, (np.packbits(array == 1), array.shape, *form)
    if array.dtype == np.int64 and array.min() >= -(2**31) and array.max() < 2**31:
        array = array.astype(np.int32)
    return _from_array, (array, *form)


def _is_binary(array: NDArray[Any]) -> bool:
    return bool(((array == 1) | ((array == 0) & ~np.signbit(array))).all())


def _from_array(array: NDArray[Any], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.from_numpy(array).to(device, dtype)


def _from_bits(
    bits: Buffer, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    return _from_array(np.unpackbits(bits, count=math.prod(shape)).reshape(shape), dtype, device)
