"""The options that speak of modes and factors, checked against the data."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from chitorch.api import arrays
from chitorch.extras import is_instance
from chitorch.problems.cp import Matrix
from chitorch.result import Result, Run


def mode_number(name: str, mode: Any, order: int) -> int:
    if isinstance(mode, bool | np.bool_) or not isinstance(mode, numbers.Integral):
        raise TypeError(f"{name} must name modes by their numbers, not {mode!r}")
    if not -order <= int(mode) < order:
        raise ValueError(f"{name} names mode {mode}, but the data has only {order} modes")
    return int(mode) % order


def nonnegative_modes(value: Any, order: int) -> list[bool]:
    if value is None or isinstance(value, bool | np.bool_):
        return [bool(value)] * order
    listed = value if np.iterable(value) and not isinstance(value, str) else [value]
    modes = {mode_number("nonnegative", mode, order) for mode in listed}
    return [mode in modes for mode in range(order)]


def per_mode(name: str, value: float | tuple[float, ...], order: int) -> list[float]:
    if isinstance(value, tuple) and len(value) != order:
        raise ValueError(f"{name} must be one number or {order}, one per mode, not {len(value)}")
    return list(value) if isinstance(value, tuple) else [value] * order


def fixed_factors(
    fixed: Mapping[int, Any] | None, shape: Sequence[int], rank: int
) -> dict[int, Matrix]:
    factors = {}
    for key, factor in (fixed or {}).items():
        mode = mode_number("fixed", key, len(shape))
        if mode in factors:
            raise ValueError(f"fixed names mode {mode} twice")
        factors[mode] = arrays.matrix(f"fixed[{key}]", factor, (shape[mode], rank))
    if len(factors) == len(shape):
        raise ValueError("fixed holds every mode, which leaves nothing to fit")
    return factors


def starts(init: Any, shape: Sequence[int], rank: int, symmetric: bool) -> list[list[Matrix]]:
    """Each start's factors, with any weights multiplied in."""
    if init is None:
        return []
    if symmetric and _depth(init) == 2:
        init = [init]
    if not (_is_model(init) or isinstance(init, list | tuple | np.ndarray)):
        raise TypeError(
            f"init must be a CPTensor, a list of factors, or a list of those, not {init!r:.60}"
        )
    one = _is_model(init) or (_depth(init) <= 3 and not symmetric)
    return [_start(start, shape, rank, symmetric) for start in ([init] if one else init)]


def check_signs(
    init: Sequence[Sequence[Matrix]], nonnegative: Sequence[bool], fixed: Mapping[int, Matrix]
) -> None:
    for start in init:
        for mode, factor in enumerate(start):
            if nonnegative[mode] and mode not in fixed and (factor < 0).any():
                raise ValueError(f"init has negative entries in mode {mode}, which is nonnegative")


def _start(start: Any, shape: Sequence[int], rank: int, symmetric: bool) -> list[Matrix]:
    weights = None
    if isinstance(start, Result | Run):
        start = start.factors or ()
    elif _is_model(start):
        weights, start = start
    if symmetric and _depth(start) == 2:
        start = [start, start]
    if not hasattr(start, "__len__") or len(start) != len(shape):
        raise ValueError(f"init must have one factor for each of the {len(shape)} modes")
    factors = [
        arrays.matrix(f"init's factor {mode}", factor, (shape[mode], rank))
        for mode, factor in enumerate(start)
    ]
    if weights is not None:
        weights = arrays.matrix("init's weights", weights, (rank,))
        factors = [factor * np.abs(weights) ** (1 / len(shape)) for factor in factors]
        factors[0] *= np.sign(weights)
    if symmetric and not np.allclose(factors[0], factors[1], rtol=1e-5, atol=0):
        raise ValueError("init must be symmetric for symnmf: pass W, or [W, W]")
    return factors


def _is_model(value: Any) -> bool:
    """Whether this is one whole start, of another form than a list of factors."""
    if isinstance(value, Result | Run) or is_instance(value, "tensorly.cp_tensor", "CPTensor"):
        return True
    pair = isinstance(value, list | tuple) and len(value) == 2
    return pair and (value[0] is None or _depth(value[0]) == 1) and _depth(value[1]) == 3


def _depth(value: Any) -> int:
    """The levels of nesting down to a number. A model counts as a list of factors."""
    if isinstance(value, Result | Run) or is_instance(value, "tensorly.cp_tensor", "CPTensor"):
        return 3
    if isinstance(value, list | tuple):
        return 3 if _is_model(value) else 1 + (_depth(value[0]) if value else 3)
    return int(getattr(value, "ndim", 0))
