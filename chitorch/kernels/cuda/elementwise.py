"""The Triton form of `kernels.elementwise`, and the compiling of functions written with it."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import triton
import triton.language as tl

from chitorch.kernels import elementwise


@triton.jit
def if_above(x: tl.tensor, bound: tl.tensor, then: tl.tensor, otherwise: tl.tensor) -> tl.tensor:
    return tl.where(x > bound, then, otherwise)


@triton.jit
def clip(x: tl.tensor, size: tl.tensor) -> tl.tensor:
    return tl.where(x > size, size, tl.where(x < -size, -size, x))


@triton.jit
def sqrt(x: tl.tensor) -> tl.tensor:
    return tl.sqrt(x)


@triton.jit
def log_gap(excess: tl.tensor, ratio: tl.tensor) -> tl.tensor:
    """Compute `log_gap`, by a series near ratio = 1.

    With z = u / (2 + u), log(1 + u) = u − uz + 2z³(1/3 + z²/5 + …), which is used for |z| < 1/5.
    """
    z = excess / (2 + excess)
    y, series = z * z, tl.zeros_like(z)
    for odd in tl.static_range(23 if z.dtype == tl.float64 else 11, 1, -2):
        series = y * (series + 2 / odd)
    return tl.where(y < 0.04, z * (excess - series), excess - tl.log(ratio))


_FORMS = {getattr(elementwise, f.fn.__name__): f for f in (if_above, clip, sqrt, log_gap)}


def _in_triton(value: object) -> object:
    if isinstance(value, float):
        return tl.constexpr(value)
    return _FORMS.get(value, value) if isinstance(value, FunctionType) else value


@cache
def compiled(function: Callable[..., object]) -> Any:
    """Return `function` as Triton code, with Triton's elementwise functions in its globals."""
    scope = {name: _in_triton(value) for name, value in function.__globals__.items()}
    # Triton follows the names in annotations too, and its interpreter looks for `tl`.
    return triton.jit(FunctionType(function.__code__, scope | {"Tensor": tl.tensor, "tl": tl}))
