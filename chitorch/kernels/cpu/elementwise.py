"""The CPU form of `kernels.elementwise`, and the tracing of functions that are written with it."""

import math
from collections.abc import Callable
from types import FunctionType
from typing import Any

from chitorch.kernels import elementwise
from chitorch.kernels.cpu import simd
from chitorch.kernels.cpu.language import (
    DOUBLE,
    Operand,
    Value,
    Variable,
    maximum,
    minimum,
    when,
    where,
)


def if_above(x: Value, bound: Operand, then: Operand, otherwise: Operand) -> Value:
    return where(x > bound, then, otherwise)


def clip(x: Value, size: Value) -> Value:
    return minimum(maximum(x, -size), size)


def log_gap(excess: Value, ratio: Value) -> Value:
    """Compute `log_gap` by a series, since LLVM has no fast logarithm of a vector.

    With ratio = 2ᵉ·(1 + u) and z = u / (2 + u), log(1 + u) = u − uz + 2z³(1/3 + z²/5 + …). Most
    steps are so short that the Taylor series in `excess` will do.
    """
    double, square = excess.type.element == DOUBLE, excess * excess
    gap = Variable(square * _polynomial(excess, [(-1) ** k / k for k in range(2, 7)]))
    with when(simd.any_of(square > (1e-5 if double else 2e-3))):
        exponent, fraction = simd.frexp(ratio)
        u = where(exponent == 0, excess, fraction - 1)
        z = u / (2 + u)
        series = _polynomial(z * z, [2 / odd for odd in range(3, 22 if double else 12, 2)])
        gap.set((excess - u - math.log(2) * exponent) + z * (u - z * z * series))
    return gap


def _polynomial(x: Value, coefficients: list[float]) -> Any:
    """Return c₀ + c₁x + c₂x² + …, by Horner's rule."""
    first, *rest = coefficients
    return first + x * _polynomial(x, rest) if rest else first


_FORMS = {getattr(elementwise, f.__name__): f for f in (if_above, clip, simd.sqrt, log_gap)}


def traceable(function: Callable[..., object]) -> Callable[..., Any]:
    """Return `function` with the CPU's elementwise functions in its globals."""
    names = function.__globals__.items()
    scope = {k: _FORMS.get(v, v) if isinstance(v, FunctionType) else v for k, v in names}
    return FunctionType(function.__code__, scope)
