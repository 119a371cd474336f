"""Checks of single arguments.

Each takes the argument's name and value. It returns the value in a plain form, or raises an error
that names the argument and says what is wrong.
"""

import math
import numbers
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch

Integer: TypeAlias = int | np.integer
Real: TypeAlias = float | np.floating | np.integer | numbers.Real


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Check for an integer of at least `least`. A bool does not count as one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def nonnegative_number(name: str, value: object) -> float:
    """Check for a finite real number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}")
    return float(value)


def positive_number(name: str, value: object) -> float:
    if (number := nonnegative_number(name, value)) == 0:
        raise ValueError(f"{name} must be positive, not 0")
    return number


def one_of(*choices: str) -> Callable[[str, object], str]:
    """Return a check that accepts only these strings."""

    def check(name: str, value: object) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(
                f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}"
            )
        return value

    return check


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def seconds(name: str, value: object) -> float | None:
    """Check a time limit. Infinity becomes None, which means no limit."""
    return None if value == math.inf else nonnegative_number(name, value)


def seed(name: str, value: object) -> int:
    """Return an integer seed: the value itself, or one drawn from a NumPy or torch generator."""
    if isinstance(value, np.random.Generator):
        return int(value.integers(2**63))
    if isinstance(value, np.random.RandomState):
        return int(value.randint(2**63, dtype=np.int64))
    if isinstance(value, torch.Generator):
        return int(torch.randint(2**62, (), generator=value, device=value.device))
    return whole_number(name, value, least=0)


def device(name: str, value: Any) -> torch.device:
    try:
        found = torch.device(value)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"{name} must be 'cpu', 'cuda' or 'cuda:N', not {value!r}") from error
    if found.type == "mps":
        raise ValueError(f"{name}='mps' has no float64, which the objective needs: use 'cpu'")
    return found


def dtype(name: str, value: Any) -> torch.dtype:
    """Return float32 or float64 as a torch dtype, given either as torch or NumPy spells it."""
    try:
        label = str(value if isinstance(value, torch.dtype) else np.dtype(value))
    except TypeError:
        label = ""
    if label.removeprefix("torch.") not in ("float32", "float64"):
        raise ValueError(f"{name} must be float32 or float64, not {value!r}")
    return torch.float32 if label.endswith("32") else torch.float64


def function(name: str, value: object) -> object:
    if not callable(value):
        raise TypeError(f"{name} must be callable, not {type(value).__name__}")
    return value


def path(name: str, value: object) -> Path:
    """Return the absolute path of a file in a folder that exists."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a path, not {type(value).__name__}")
    file = Path(value).expanduser().absolute()
    if file.is_dir() or not file.parent.is_dir():
        raise ValueError(f"{name} must name a file in a folder that exists, not {str(value)!r}")
    return file


def client(name: str, value: object) -> object:
    """Check for a Dask client by its methods, so that Dask need not be imported."""
    if not all(hasattr(value, method) for method in ("submit", "register_plugin")):
        raise TypeError(
            f"{name} must be a dask.distributed.Client (see the extra chitorch[dask]), "
            f"not {type(value).__name__}"
        )
    return value


def per_mode(name: str, value: object) -> float | tuple[float, ...]:
    """Check for one nonnegative number, or for a sequence with one for each mode."""
    if isinstance(value, np.ndarray | torch.Tensor):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(nonnegative_number(name, entry) for entry in value)
    if isinstance(value, Mapping):
        raise TypeError(f"{name} must be a number, or a list with one for each mode, not a dict")
    return nonnegative_number(name, value)


def text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a string, not {type(value).__name__}")
    return value


def mapping(name: str, value: object) -> Mapping[int, object]:
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict {{mode: ...}}, not {type(value).__name__}")
    return value
