"""The keyword options. Each one's type, default, check and text are written only here."""

import difflib
import inspect
import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias, TypedDict, TypeVar, get_args

import numpy as np
import torch
from numpy.typing import DTypeLike

from chitorch import checks, gpus
from chitorch.checks import Integer, Real, flag, nonnegative_number, one_of, whole_number
from chitorch.result import SearchState

if TYPE_CHECKING:
    from distributed import Client

Function = TypeVar("Function", bound=Callable[..., object])
Seed: TypeAlias = Integer | np.random.Generator | np.random.RandomState | torch.Generator | None
Device: TypeAlias = str | int | torch.device | None
PerMode: TypeAlias = Real | Sequence[Real] | np.ndarray | torch.Tensor | None
Discard: TypeAlias = Literal["trend", "paper", "none"]
Solver: TypeAlias = Literal["auto", "anls", "gcd", "lm"]
LossName: TypeAlias = Literal[
    "squared",
    "frobenius",
    "kl",
    "kullback-leibler",
    "poisson",
    "negative-binomial",
    "itakura-saito",
    "huber",
]


@dataclass(frozen=True)
class Option:
    """One option's default, its check, and its text for `help()` and the manual."""

    default: object
    check: Callable[[str, object], object]
    text: str


def _checked_later(name: str, value: object) -> object:
    """Accept any value, for an option that is checked against the data or the list of losses."""
    return value


class BasicOptions(TypedDict, total=False):
    """The options that every search takes, including `matmul.search`."""

    n_init: Annotated[Integer, Option(10, whole_number, "The number of starts (q).")]
    random_state: Annotated[
        Seed,
        Option(
            None,
            checks.seed,
            "An int, or a generator to draw one from. Start r depends only on this seed and on r, "
            "on every device. The seed used is kept in the result.",
        ),
    ]
    time_limit: Annotated[
        Real | None,
        Option(
            None,
            checks.seconds,
            "Seconds for the whole search, checked after each round, and within a long one.",
        ),
    ]
    device: Annotated[
        Device,
        Option(
            None,
            checks.device,
            '`"cpu"`, `"cuda"` or `"cuda:N"`. `None` is where a torch input lives, and for other '
            "input CUDA if present.",
        ),
    ]
    progress: Annotated[
        bool | np.bool_ | None,
        Option(
            None,
            flag,
            "Show a progress bar. `None` shows one in a terminal or notebook once work has lasted "
            "a second or two.",
        ),
    ]


class TuningOptions(BasicOptions, total=False):
    """The options that steer a search, and that make sense at any rank."""

    discard: Annotated[
        Discard,
        Option(
            "trend",
            one_of(*get_args(Discard)),
            '`"trend"` drops runs that cannot catch up or that duplicate a better one, `"paper"` '
            'applies the rules of Favati et al. (AD), and `"none"` finishes every run (MS).',
        ),
    ]
    batch_size: Annotated[
        Integer | None,
        Option(
            None,
            whole_number,
            "How many runs advance together. `None` is all that fit in memory, and 1 is the "
            "paper's sequential schedule.",
        ),
    ]
    solver: Annotated[
        Solver,
        Option(
            "auto",
            one_of(*get_args(Solver)),
            '`"anls"` (alternating least squares, extrapolated), `"gcd"` (the paper\'s greedy '
            'coordinate descent), `"lm"` (Levenberg–Marquardt), or `"auto"`: the fastest '
            "combination, which also polishes the winner.",
        ),
    ]
    tol: Annotated[
        Real,
        Option(
            1e-8,
            nonnegative_number,
            "A run has converged when its last three values of f agree to this fraction (ε). It is "
            "raised to what the dtype can resolve.",
        ),
    ]
    target: Annotated[
        Real | None,
        Option(
            None,
            nonnegative_number,
            "Stop everything once f is this low. `None` is `tol²·‖X‖²`, or what an error of that "
            "size costs under another loss. For `least_squares` it is 0.",
        ),
    ]
    segment: Annotated[
        Integer, Option(10, whole_number, "Iterations between two decisions on a run (λ).")
    ]
    max_iter: Annotated[Integer, Option(1000, whole_number, "The most iterations for one run.")]
    max_total_iter: Annotated[
        Integer | None,
        Option(None, whole_number, "The most iterations for all runs together (d_max)."),
    ]
    dtype: Annotated[
        DTypeLike | torch.dtype | None,
        Option(
            None,
            checks.dtype,
            "float32 or float64, for the work and the result. `None` gives a float32 result for "
            "float32 input and a float64 one otherwise; large data is then searched in float32, "
            "and the winner finished in float64.",
        ),
    ]
    callback: Annotated[
        Callable[[SearchState], object] | None,
        Option(
            None,
            checks.function,
            "Called after each round with a `SearchState`. A true return stops the search.",
        ),
    ]
    client: Annotated[
        "Client | None",
        Option(None, checks.client, "A `dask.distributed.Client` to spread the work over."),
    ]


class SearchOptions(TuningOptions, total=False):
    """The options of `least_squares`, which the factorizations take too."""

    init: Annotated[
        object,
        Option(
            None,
            _checked_later,
            "Own starts, used as they are: a tensorly `CPTensor`, a `Result`, a list of factors "
            "(for `least_squares` a vector), or a list of those. They come first, and random ones "
            "fill up to `n_init`.",
        ),
    ]
    checkpoint: Annotated[
        str | os.PathLike[str] | None,
        Option(None, checks.path, "A file to keep the search in. The same call resumes from it."),
    ]


class ObjectiveOptions(TypedDict, total=False):
    """The options that every factorization has: weights, penalties, and moves."""

    n_moves: Annotated[
        Integer,
        Option(
            0,
            partial(whole_number, least=0),
            "The most further runs, each started from the minima found so far. It may be huge, "
            "with `time_limit` or `max_total_iter` as the real bound.",
        ),
    ]
    mask: Annotated[
        object,
        Option(
            None,
            _checked_later,
            "True or 1 where X is observed. Other nonnegative numbers are weights: "
            "f = Σ mask·(X − model)². NaN in X also means missing.",
        ),
    ]
    l1: Annotated[
        PerMode,
        Option(
            0.0,
            checks.per_mode,
            "Add `l1·Σ abs(A)` for each factor A: one number, or one per mode.",
        ),
    ]
    l2: Annotated[
        PerMode,
        Option(
            0.0,
            checks.per_mode,
            "Add `l2·‖A‖²` for each factor A: one number, or one per mode. If only some modes have "
            "a penalty, the others are held to columns of unit length.",
        ),
    ]


class LossOptions(TypedDict, total=False):
    """The options that choose the loss."""

    loss: Annotated[
        LossName,
        Option(
            "squared",
            _checked_later,
            '`"squared"` (or `"frobenius"`); `"kl"` (or `"kullback-leibler"`, `"poisson"`) for '
            'counts; `"negative-binomial"` for counts that vary more than Poisson\'s law allows; '
            '`"itakura-saito"` for noise in proportion to the signal; `"huber"` for outliers.',
        ),
    ]
    delta: Annotated[
        Real | None,
        Option(
            None,
            checks.positive_number,
            'For `loss="huber"`: the residual beyond which the loss is linear, in the units of X, '
            "or in standard deviations if `mask` holds 1/variance.",
        ),
    ]
    dispersion: Annotated[
        Real | None,
        Option(
            None,
            checks.positive_number,
            'For `loss="negative-binomial"`: α, where a count with the mean m has the variance '
            "m + m²/α. `None` estimates it from the data.",
        ),
    ]


class SymmetricOptions(SearchOptions, ObjectiveOptions, total=False):
    """The options of `symnmf`: `SearchOptions`, with `mask`, `l1` and `l2`."""


class Options(SymmetricOptions, LossOptions, total=False):
    """The options of `nmf`, `ncp` and `cp`: `SymmetricOptions`, the loss's, and constraints."""

    fixed: Annotated[
        Mapping[Any, object] | None,
        Option(
            None,
            checks.mapping,
            "`{mode: factor}`: factors that are held as given, in the given order. A mode is a "
            "number, or a dimension's name. A factor with fewer columns than the rank holds the "
            "first components, and the others are found.",
        ),
    ]
    constraints: Annotated[
        Mapping[Any, object] | None,
        Option(
            None,
            checks.mapping,
            '`{mode: name}`: each column is `"unimodal"`, `"increasing"` or `"decreasing"`, or '
            'each row is `"sum-to-one"`. In place of a name, a function may project a tensor of '
            "factors, `[runs, n, rank]`, on your own set.",
        ),
    ]
    allowed: Annotated[
        Mapping[Any, object] | None,
        Option(
            None,
            checks.mapping,
            "`{mode: table}`: `[n, rank]` booleans that are true where the factor may be nonzero. "
            "The components keep the order of its columns.",
        ),
    ]
    smooth: Annotated[
        PerMode,
        Option(
            0.0,
            checks.per_mode,
            "Add `smooth·‖second differences of each column‖²` for each factor: one number, or one "
            "per mode. It is a penalty like `l2`, under the same rule for scale.",
        ),
    ]
    layer: Annotated[
        str | None,
        Option(None, checks.text, "If X is an `AnnData`: the layer to fit, in place of its `X`."),
    ]


OPTIONS: dict[str, Option] = {
    name: get_args(hint)[1] for name, hint in Options.__annotations__.items()
}


class _Default:
    """A placeholder in a class's body, which becomes the default of the option of that name."""

    def __set_name__(self, owner: type, name: str) -> None:
        setattr(owner, name, OPTIONS[name].default)


_DEFAULT: Any = _Default()


@dataclass(frozen=True, kw_only=True)
class Settings:
    """One call's options, after checking."""

    n_init: int = _DEFAULT
    n_moves: int = _DEFAULT
    random_state: int | None = _DEFAULT
    init: object = _DEFAULT
    discard: str = _DEFAULT
    batch_size: int | None = _DEFAULT
    solver: str = _DEFAULT
    tol: float = _DEFAULT
    target: float | None = _DEFAULT
    segment: int = _DEFAULT
    max_iter: int = _DEFAULT
    max_total_iter: int | None = _DEFAULT
    time_limit: float | None = _DEFAULT
    device: torch.device | None = _DEFAULT
    dtype: torch.dtype | None = _DEFAULT
    progress: bool | None = _DEFAULT
    callback: Callable[[SearchState], object] | None = _DEFAULT
    checkpoint: Path | None = _DEFAULT
    client: "Client | None" = _DEFAULT
    mask: object = _DEFAULT
    l1: float | tuple[float, ...] = _DEFAULT
    l2: float | tuple[float, ...] = _DEFAULT
    loss: str = _DEFAULT
    delta: float | None = _DEFAULT
    dispersion: float | None = _DEFAULT
    fixed: Mapping[int | str, object] | None = _DEFAULT
    layer: str | None = _DEFAULT
    constraints: Mapping[int | str, object] | None = _DEFAULT
    allowed: Mapping[int | str, object] | None = _DEFAULT
    smooth: float | tuple[float, ...] = _DEFAULT


def parse(function: str, given: Mapping[str, object], taken: type = Options) -> Settings:
    """Check the keywords of a call of `function`, which has the options of the class `taken`."""
    checked: dict[str, Any] = {}
    for name, value in given.items():
        if name not in OPTIONS:
            nearest = difflib.get_close_matches(name, OPTIONS, n=1, cutoff=0)[0]
            raise TypeError(f"{function}() has no option {name!r}. Did you mean {nearest!r}?")
        option = OPTIONS[name]
        optional = option.default is None or name in (*ObjectiveOptions.__annotations__, "smooth")
        if value is None and optional:
            continue
        if name not in taken.__annotations__:
            raise TypeError(f"the option {name!r} has no meaning for {function}()")
        checked[name] = option.check(name, value)
    return Settings(**checked)


def documented(function: Function) -> Function:
    """Spell out `**options: Unpack[...]` in a function's signature and docstring, for `help()`."""
    signature = inspect.signature(function)
    *parameters, options = signature.parameters.values()
    lines = [inspect.getdoc(function) or "", "", "Options:"]
    for name in get_args(options.annotation)[0].__annotations__:
        option = OPTIONS[name]
        parameters.append(inspect.Parameter(name, options.KEYWORD_ONLY, default=option.default))
        text = f"{name}: {option.text}"
        lines += textwrap.wrap(text, 92, initial_indent=" " * 4, subsequent_indent=" " * 8)
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    function.__doc__ = "\n".join(lines)
    return function


def default_device() -> torch.device:
    """Return the device for work on input that is not a torch tensor."""
    gpu = torch.device("cuda")
    return gpus.unless(gpus.why_unusable(gpu), gpu) if torch.cuda.is_available() else gpus.CPU
