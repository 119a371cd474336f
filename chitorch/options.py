"""The keyword options of the five functions: defined, documented and checked here alone."""

import difflib
import inspect
import math
import numbers
import os
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

Function = TypeVar("Function", bound=Callable[..., Any])


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def nonnegative_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}")
    return float(value)


def one_of(*choices: str) -> Callable[[str, Any], str]:
    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(
                f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}"
            )
        return value

    return check


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _seconds(name: str, value: Any) -> float | None:
    return None if value == math.inf else nonnegative_number(name, value)


def _seed(name: str, value: Any) -> int:
    if isinstance(value, np.random.Generator):
        return int(value.integers(2**63))
    if isinstance(value, np.random.RandomState):
        return int(value.randint(2**63, dtype=np.int64))
    if isinstance(value, torch.Generator):
        return int(torch.randint(2**62, (), generator=value, device=value.device))
    return whole_number(name, value, least=0)


def _device(name: str, value: Any) -> torch.device:
    try:
        device = torch.device(value)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"{name} must be 'cpu', 'cuda' or 'cuda:N', not {value!r}") from error
    if device.type == "mps":
        raise ValueError(f"{name}='mps' has no float64, which the objective needs: use 'cpu'")
    return device


def _dtype(name: str, value: Any) -> torch.dtype:
    try:
        label = str(value if isinstance(value, torch.dtype) else np.dtype(value))
    except TypeError:
        label = ""
    if label.removeprefix("torch.") not in ("float32", "float64"):
        raise ValueError(f"{name} must be float32 or float64, not {value!r}")
    return torch.float32 if label.endswith("32") else torch.float64


def _callable(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be callable, not {type(value).__name__}")
    return value


def _path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a path, not {type(value).__name__}")
    path = Path(value).expanduser().absolute()
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{name} must name a file in a folder that exists, not {str(value)!r}")
    return path


def _client(name: str, value: Any) -> Any:
    if not all(hasattr(value, method) for method in ("submit", "register_plugin")):
        raise TypeError(
            f"{name} must be a dask.distributed.Client (see the extra chitorch[dask]), "
            f"not {type(value).__name__}"
        )
    return value


def _per_mode(name: str, value: Any) -> float | tuple[float, ...]:
    if isinstance(value, np.ndarray | torch.Tensor):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(nonnegative_number(name, entry) for entry in value)
    return nonnegative_number(name, value)


def _mapping(name: str, value: Any) -> Mapping[int, Any]:
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict {{mode: factor}}, not {type(value).__name__}")
    return value


def _against_data(name: str, value: Any) -> Any:
    """For options that only the data can tell right from wrong."""
    return value


def _option(default: Any, check: Callable[[str, Any], Any], text: str) -> Any:
    return field(default=default, metadata={"check": check, "text": text})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """One call's options, after checking."""

    n_init: int = _option(10, whole_number, "The number of starts (q).")
    random_state: int | None = _option(
        None,
        _seed,
        "An int, or a generator to draw one from. Start r depends only on this seed and on r, on "
        "every device. The seed used is kept in the result.",
    )
    init: Any = _option(
        None,
        _against_data,
        "Own starts, used as they are: a tensorly `CPTensor`, a `Result`, a list of factors (for "
        "`least_squares` a vector), or a list of those. They come first, and random ones fill up "
        "to `n_init`.",
    )
    discard: str = _option(
        "trend",
        one_of("trend", "paper", "none"),
        '`"trend"` drops runs that cannot catch up or that duplicate a better one, `"paper"` '
        'applies the rules of Favati et al. (AD), and `"none"` finishes every run (MS).',
    )
    batch_size: int | None = _option(
        None,
        whole_number,
        "How many runs advance together. `None` is all that fit in memory, and 1 is the paper's "
        "sequential schedule.",
    )
    solver: str = _option(
        "auto",
        one_of("auto", "anls", "gcd", "lm"),
        '`"anls"` (alternating least squares, extrapolated), `"gcd"` (the paper\'s greedy '
        'coordinate descent), `"lm"` (Levenberg–Marquardt), or `"auto"`: the fastest combination, '
        "which also polishes the winner.",
    )
    tol: float = _option(
        1e-8,
        nonnegative_number,
        "A run has converged when its last three values of f agree to this fraction (ε). It is "
        "raised to what the dtype can resolve.",
    )
    target: float | None = _option(
        None,
        nonnegative_number,
        "Stop everything once f is this low. `None` is `tol²·‖X‖²`, and for `least_squares` "
        "`tol²` times the lowest initial f or 1, whichever is less.",
    )
    segment: int = _option(10, whole_number, "Iterations between two decisions on a run (λ).")
    max_iter: int = _option(1000, whole_number, "The most iterations for one run.")
    max_total_iter: int | None = _option(
        None, whole_number, "The most iterations for all runs together (d_max)."
    )
    time_limit: float | None = _option(
        None, _seconds, "Seconds for the whole search, checked after each round."
    )
    device: torch.device | None = _option(
        None,
        _device,
        '`"cpu"`, `"cuda"` or `"cuda:N"`. `None` is where a torch input lives, and for other '
        "input CUDA if present.",
    )
    dtype: torch.dtype | None = _option(
        None,
        _dtype,
        "float32 or float64, for the work and the result. `None` gives a float32 result for "
        "float32 input and a float64 one otherwise; large data is then searched in float32, and "
        "the winner finished in float64.",
    )
    progress: bool | None = _option(
        None,
        flag,
        "Show a progress bar. `None` shows one in a terminal or notebook once work has lasted "
        "a second or two.",
    )
    callback: Callable[[Any], object] | None = _option(
        None,
        _callable,
        "Called after each round with a `SearchState`. A true return stops the search.",
    )
    checkpoint: Path | None = _option(
        None, _path, "A file to keep the search in. The same call resumes from it."
    )
    client: Any = _option(None, _client, "A `dask.distributed.Client` to spread the work over.")
    mask: Any = _option(
        None,
        _against_data,
        "True or 1 where X is observed. Other nonnegative numbers are weights: "
        "f = Σ mask·(X − model)². NaN in X also means missing.",
    )
    l1: float | tuple[float, ...] = _option(
        0.0, _per_mode, "Add `l1·Σ abs(A)` for each factor A: one number, or one per mode."
    )
    l2: float | tuple[float, ...] = _option(
        0.0,
        _per_mode,
        "Add `l2·‖A‖²` for each factor A: one number, or one per mode. If only some modes have "
        "a penalty, the others are held to columns of unit length.",
    )
    fixed: Mapping[int, Any] | None = _option(
        None, _mapping, "`{mode: factor}`: factors that are held as given, in the given order."
    )


FOR_FACTORIZATIONS = ("mask", "l1", "l2", "fixed")


def parse(function: str, given: Mapping[str, Any], refused: Collection[str] = ()) -> Settings:
    """Check the keywords that `function` was called with."""
    known = {option.name: option for option in fields(Settings)}
    checked = {}
    for name, value in given.items():
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)[0]
            raise TypeError(f"{function}() has no option {name!r}. Did you mean {nearest!r}?")
        if value is None and (known[name].default is None or name in FOR_FACTORIZATIONS):
            continue
        if name in refused:
            raise TypeError(f"the option {name!r} has no meaning for {function}()")
        checked[name] = known[name].metadata["check"](name, value)
    return Settings(**checked)


def documented(refused: Collection[str] = ()) -> Callable[[Function], Function]:
    """Spell out a function's `**options` in its signature and docstring, for `help()`."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        parameters = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        lines = [inspect.getdoc(function) or "", "", "Options:"]
        for option in fields(Settings):
            if option.name not in refused:
                kind = inspect.Parameter.KEYWORD_ONLY
                parameters.append(inspect.Parameter(option.name, kind, default=option.default))
                text = f"{option.name}: {option.metadata['text']}"
                lines += textwrap.wrap(text, 92, initial_indent=" " * 4, subsequent_indent=" " * 8)
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        function.__doc__ = "\n".join(lines)
        return function

    return decorate


def default_device() -> torch.device:
    """Where work is done on input that is not a torch tensor."""
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")
