"""The general least-squares problem."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.api import arrays, inputs
from chitorch.api.wrap import wrap
from chitorch.checks import Integer, flag, whole_number
from chitorch.engine import memory, minimise
from chitorch.engine.runner import quiet_torch
from chitorch.options import SearchOptions, Settings, documented, parse
from chitorch.problems import Residual
from chitorch.result import Result, Run


@documented
def least_squares(
    residual: Callable[[Tensor], Tensor],
    size: Integer,
    nonnegative: bool | np.bool_ = False,
    **options: Unpack[SearchOptions],
) -> Result[Tensor]:
    """Minimise ‖residual(x)‖² by Levenberg–Marquardt, from starts uniform in [0, 1].

    All starts are evaluated together through `torch.func`. A function that does not allow that,
    for example by branching on a value, is called for one start at a time.

    Args:
        residual: takes a torch vector x, and returns a tensor of any shape. x is float64 and on
            a GPU if there is one, unless the function's own tensors do not go with that.
        size: the length of x.
        nonnegative: whether x must be nonnegative.

    Returns:
        A `Result`, whose `x` is a tensor that `residual` can take.

    Raises:
        DivergenceError: if every start meets NaN or infinity.

    Examples:
        >>> import chitorch, torch
        >>> def rosenbrock(x):
        ...     return torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> chitorch.least_squares(rosenbrock, 2, random_state=0).x.round(decimals=6).tolist()
        [1.0, 1.0]
    """
    began, settings = time.monotonic(), parse("least_squares", options, SearchOptions)
    if not callable(residual):
        raise TypeError(f"residual must be a function, not {type(residual).__name__}")
    size, nonnegative = whole_number("size", size), flag("nonnegative", nonnegative)
    memory.check_unknowns(size)
    init = _starts(settings.init, size, nonnegative)
    settings = replace(settings, n_init=max(settings.n_init, len(init)))
    with quiet_torch():
        point = init[0] if init else np.random.default_rng(0).random(size)
        probe = _probe(residual, point, settings)
        problem = Residual(residual, probe, nonnegative, init)
        settings = replace(settings, device=settings.device or probe.device)
        # A function has no fingerprint, so its value at the probe stands for it.
        signs = np.random.default_rng(0).choice([-1, 1], len(problem.sample))
        sums = [f"{(problem.sample * weights).sum():.8e}" for weights in (signs, problem.sample)]
        given = [[size, nonnegative, len(signs), sums], *init]
        outcome = minimise(problem, settings, probe.device, "least_squares", began, given)
        return wrap("least_squares", outcome, settings, probe.device, None, began)


def _starts(init: Any, size: int, nonnegative: bool) -> list[NDArray[np.float64]]:
    if init is None:
        return []
    listed = init if isinstance(init, list | tuple) or getattr(init, "ndim", 0) > 1 else [init]
    listed = [start.x if isinstance(start, Result | Run) else start for start in listed]
    if listed and getattr(listed[0], "ndim", 0) == 0 and not isinstance(listed[0], list | tuple):
        listed = [listed]
    starts = [arrays.matrix("init", start, (size,)) for start in listed]
    if nonnegative and any((start < 0).any() for start in starts):
        raise ValueError("init has negative entries, and x must be nonnegative")
    return starts


def _probe(
    residual: Callable[[Tensor], Tensor], point: NDArray[np.float64], options: Settings
) -> Tensor:
    """`point` in the first device and dtype that the options allow and the function accepts."""
    devices = [inputs.work_device(options, None)]
    if options.device is None and devices[0].type != "cpu":
        devices.append(torch.device("cpu"))
    dtypes = [options.dtype] if options.dtype else [torch.float64, torch.float32]
    errors = []
    for device in devices:
        for dtype in dtypes:
            probe = torch.tensor(point, device=device, dtype=dtype)
            try:
                residual(probe.clone())
            except RuntimeError as error:
                errors.append(error)
            else:
                return probe
    raise errors[0]
