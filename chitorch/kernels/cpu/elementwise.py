"""The Numba form of `kernels.elementwise`, and calls from compiled code to a loss's functions."""

import inspect
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from chitorch.kernels import elementwise
from chitorch.kernels.cpu import compiler, simd
from chitorch.kernels.cpu.compiler import Array, generated, inlined
from chitorch.kernels.cpu.simd import Vectors, if_above
from chitorch.kernels.interface.entries import Terms

_LOSSES: dict[str, Terms] = {}


@cache
def _tag(value: Callable[..., object]) -> np.dtype[np.void]:
    source = Path(inspect.getfile(value)).read_bytes()
    return np.dtype([(f"{value.__module__}_{zlib.crc32(source):08x}", float)])


def as_argument(loss: Terms) -> Array:
    """Return an empty array whose type names the loss, so that each loss gets its own kernel."""
    tag = _tag(loss.value)
    _LOSSES[next(iter(tag.fields or ()))] = loss
    return np.empty(0, tag)


def _of_loss(name: str) -> Any:
    """Return a compiled `(loss, arguments)` that calls the loss's function of this name."""

    @generated
    def function(loss: Any, arguments: Any) -> Any:
        compiled = _compiled(getattr(_LOSSES[next(iter(loss.dtype.fields))], name))

        def call(loss: Any, arguments: Any) -> Any:
            return compiled(*arguments)

        return call

    return function


_compiled = cache(inlined)
value, derivatives, remainder = map(_of_loss, ("value", "derivatives", "remainder"))


@compiler.implements(elementwise.if_above)
def _if_above(x: Vectors, bound: Vectors, then: Vectors, otherwise: Vectors) -> Vectors:
    return if_above(x, bound, then, otherwise)


@compiler.implements(elementwise.clip)
def _clip(x: Vectors, size: float) -> Vectors:
    return if_above(x, size, size, if_above(-size, x, -size, x))


@compiler.implements(elementwise.sqrt)
def _sqrt(x: Vectors) -> Vectors:
    return simd.sqrt(x)


@compiler.implements(elementwise.log_gap)
def _log_gap(excess: Vectors, ratio: Vectors) -> Vectors:
    """Compute `log_gap` by a series, since LLVM has no fast logarithm of a vector.

    With ratio = 2ᵉ·(1 + u) and z = u / (2 + u), log(1 + u) = u − uz + 2z³(1/3 + z²/5 + …).
    """
    double = simd.is_double(excess)
    if not simd.any_above(excess * excess, 1e-5 if double else 2e-3):  # as most steps are
        series = 1 / 2 - excess * (1 / 3 - excess * (1 / 4 - excess * (1 / 5 - excess * (1 / 6))))
        return excess * excess * series
    exponent, fraction = simd.split(ratio)
    u = if_above(exponent * exponent, 0, fraction - 1, excess)
    z = u / (2 + u)
    y = z * z
    series = 2 / 9 + y * (2 / 11)
    if double:
        series += y * y * (2 / 13 + y * (2 / 15 + y * (2 / 17 + y * (2 / 19 + y * (2 / 21)))))
    series = 2 / 3 + y * (2 / 5 + y * (2 / 7 + y * series))
    return (excess - u - 0.6931471805599453 * exponent) + z * (u - y * series)
