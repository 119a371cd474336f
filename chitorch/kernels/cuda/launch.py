"""Helpers that declare and launch Triton kernels, and the few functions that they share."""

import inspect
import struct
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from chitorch.kernels.interface.block import negligible, proximal_ridge


def kernel(function: Callable[..., None]) -> Any:
    """Apply `triton.jit`, with only one variant for each choice of dtypes and constants.

    Triton would compile another for each size that is 1 or a multiple of 16, and for each
    pointer's alignment. The guard's trial would not have seen those.
    """
    parameters = inspect.signature(function).parameters.values()
    names = [p.name for p in parameters if p.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


def launch(function: Any, programs: int) -> Callable[..., None]:
    """Return a call that launches the kernel on the device of its first argument.

    Triton itself would take the current device. The grid has one axis, because the others hold
    only 65535 programs.
    """

    def call(first: Tensor, *arguments: object, **options: object) -> None:
        with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
            function[(programs,)](first, *arguments, **options)

    return call


def limits(dtype: torch.dtype) -> dict[str, float]:
    """Return the constants `DEAD` and `RIDGE` of the kernels that solve for a factor."""
    return {"DEAD": negligible(dtype), "RIDGE": proximal_ridge(dtype)}


def as_bits(number: float) -> int:
    """Return the bits of a float64 as an integer. Triton would pass a float as float32."""
    return int(struct.unpack("q", struct.pack("d", number))[0])


@triton.jit
def from_bits(bits: tl.tensor) -> tl.tensor:
    """Undo `as_bits`."""
    return tl.cast(tl.cast(bits, tl.int64), tl.float64, bitcast=True)


@triton.jit
def pick(tile: tl.tensor, this: tl.tensor, AXIS: tl.constexpr, KEEP: tl.constexpr) -> tl.tensor:
    """Return the slice along `AXIS` where `this` is true. Triton cannot index a register tile."""
    return tl.sum(tl.where(this, tile, 0.0), AXIS, keep_dims=KEEP)
