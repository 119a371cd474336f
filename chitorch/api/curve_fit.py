"""`least_squares`: nonlinear least squares for a function that the user writes."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch import gpus
from chitorch.api import arrays, inputs
from chitorch.api.curve_checks import derivatives_hold, measured_eps
from chitorch.api.curve_diagnostics import diagnose, parameter_names
from chitorch.api.wrap import wrap
from chitorch.checks import Integer, flag, whole_number
from chitorch.constraints.box import Box
from chitorch.engine import Outcome, memory, minimise
from chitorch.engine.runner import quiet_torch
from chitorch.errors import ConvergenceWarning, DivergenceError, TooLargeError, warn
from chitorch.models.residual import Function
from chitorch.options import SearchOptions, Settings, documented, parse
from chitorch.problems import Residual
from chitorch.result import Result, Run, Status

_TRIES = 30  # how many random points are tried, to find one at which the residual is defined
_REPEATS = 4  # the most times that the search is repeated, after learning more of the residual
_MASK_TRIES = 200  # how many more are tried, to tell missing data from a mask that depends on x


@documented
def least_squares(
    residual: Callable[[Any], Any],
    size: Integer,
    nonnegative: bool | np.bool_ = False,
    *,
    bounds: object = None,
    **options: Unpack[SearchOptions],
) -> Result[Tensor]:
    """Minimise ‖residual(x)‖² over a vector x, by Levenberg–Marquardt from many starts.

    No initial guess is needed: the `n_init` starts (10 by default) cover both signs and many orders
    of magnitude, and the best minimum found is returned. It need not be the global one. The
    objective is the plain sum of squares, which is twice SciPy's `cost`.

    All starts are evaluated together through `torch.func`. A function that does not allow that,
    because it uses NumPy or branches on a value, is called for one point at a time. The keyword
    options are those of `SearchOptions`.

    Args:
        residual: takes a vector x, and returns a tensor or array of any shape. x is a float64
            tensor, on a GPU if there is one, unless the function needs the CPU, float32 or NumPy.
            Complex entries count by their real and imaginary parts. Entries that are masked
            whatever x is are left out.
        size: the length of x.
        nonnegative: whether x must be nonnegative.
        bounds: `(lower, upper)`, each one number or one for each parameter, which may be
            infinite; or a `scipy.optimize.Bounds`. The starts fill this box.

    Returns:
        A `Result`, with the parameters `x`, `[size]`, in a form that `residual` can take, their
            `standard_errors`, `[size]`, and their `covariance`, `[size, size]`.

    Raises:
        DivergenceError: if every start meets NaN or infinity.

    Warns:
        ConvergenceWarning: if the best run has not reached a minimum.

    See also:
        `scipy.optimize.least_squares` solves the same problem from one given start.

    References:
        - Moré (1978), "The Levenberg–Marquardt algorithm: implementation and theory".
        - Transtrum and Sethna (2012), "Improvements to the Levenberg–Marquardt algorithm for
          nonlinear least-squares minimization".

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
    box = _box(bounds, size, nonnegative)
    init = _starts(settings.init, size, box)
    settings = replace(settings, n_init=max(settings.n_init, len(init)))
    generator = np.random.default_rng(0)
    first = init[0] if init else box.from_unit_cube(generator.random(size))
    points = [first, *box.draw(generator, _TRIES)]

    def fit(function: Function, probe: Tensor) -> Result:
        problem = Residual(function, probe, box, init)
        _examine(problem, probe.double().cpu().numpy())
        placed = replace(settings, device=probe.device)
        given = [_fingerprint(function, size, nonnegative), *init, *(() if bounds is None else box)]
        outcome = minimise(problem, placed, probe.device, "least_squares", began, given)
        for _ in range(_REPEATS):
            if (starts := _starts_to_repeat(problem, outcome, first)) is None:
                break
            problem = Residual(function, probe, box, starts)
            placed = replace(placed, checkpoint=None)
            outcome = minimise(problem, placed, probe.device, "least_squares", began, given)
        return _diagnosed_result(problem, outcome, placed, began)

    with quiet_torch():
        function, probe = Function.probed(residual, points, probes := _placements(settings))
        if settings.device and probe.device.type != probes[0][0].type:
            warn(
                f"residual cannot take a tensor on {settings.device}, so the work is done on the "
                "CPU. Write it in torch, with its data on that device",
                RuntimeWarning,
            )
        try:
            return fit(function, probe)
        except (torch.cuda.OutOfMemoryError, TooLargeError):
            if probe.is_cpu or not (on_host := _on_host(residual, points, probe.dtype)):
                raise
        gpus.warn_of_full(probe.device)
        return fit(*on_host)


def _examine(problem: Residual, x: NDArray[np.float64]) -> None:
    """Find the residual's missing data, and its precision at x, before the search."""
    function, box = problem.function, problem.box
    if function.gaps is not None:
        corners = np.where(np.isfinite(box), box, x)
        drawn = box.draw(np.random.default_rng(1), _MASK_TRIES)
        function.narrow_gaps(problem.tensor(np.array([*problem.init, *corners, *drawn])))
        if not function.observed.any():
            raise ValueError(
                "every entry of the residual is masked at every point tried: check the data's "
                "mask, or pass bounds or init within which the model is defined"
            )
    function.eps = measured_eps(problem, x)


def _starts_to_repeat(
    problem: Residual, outcome: Outcome, first: NDArray[np.float64]
) -> list[NDArray[np.float64]] | None:
    """Examine the residual at the best point, and return starts if the search must be repeated.

    It must if automatic derivatives were wrong, the precision is far from that assumed, or entries
    taken for missing data are unmasked there. The best point is among the starts, so it is kept.
    """
    function, best = problem.function, outcome.table.leader
    if not np.isfinite(outcome.table.best.min()):
        return None
    x = np.array(outcome.solutions[best].arrays[0], float)
    misled = function.narrow_gaps(problem.tensor(x[None]))
    eps = measured_eps(problem, x)
    if eps > 100 * problem.eps or eps < function.eps / 100:
        function.eps, misled = eps, True
    sizes = np.abs(x) + 1e-3 * np.where(first != 0, np.abs(first), x == 0)
    if not derivatives_hold(problem, x, sizes):
        function.differentiable, misled = False, True
    return [*problem.init[:best], x, *problem.init[best + 1 :]] if misled else None


def _on_host(
    residual: Callable[[Any], Any], points: list[NDArray[np.float64]], dtype: torch.dtype
) -> tuple[Function, Tensor] | None:
    """Wrap the residual for the CPU, or return None if its own tensors tie it to the GPU."""
    with suppress(RuntimeError, TypeError):
        return Function.probed(residual, points, [(gpus.CPU, dtype)])
    return None


def _diagnosed_result(
    problem: Residual, outcome: Outcome, options: Settings, began: float
) -> Result:
    """Return the result with its covariance, and warn if the best run is in doubt.

    A run whose f has stopped changing counts as converged only if it is at a minimum. Otherwise it
    is marked as stalled.
    """
    table, home = outcome.table, problem.device if problem.function.in_torch else None
    runs = sorted({table.leader, *np.flatnonzero(table.has(Status.CONVERGED)).tolist()})
    diagnoses = {}
    if np.isfinite(table.best.min()):
        ends = np.array([outcome.solutions[run].arrays[0] for run in runs], float)
        starts = problem.starts(outcome.seed, runs).double().cpu().numpy()
        diagnoses = dict(zip(runs, diagnose(problem, ends, starts), strict=True))
        for run in runs:
            if diagnoses[run].fault and table.status_of(run) == Status.CONVERGED:
                table.end(run, Status.STALLED)
        if options.target is None:  # so that exact fits count as one minimum
            outcome = replace(outcome, target=max(outcome.target, diagnoses[table.leader].rounding))
    else:
        _check_for_missing_data(problem, outcome)
    result = wrap("least_squares", outcome, options, home, None, began)
    best = diagnoses[result.best_index]
    if table.status_of(result.best_index) == Status.STALLED:
        advice = "Pass bounds, or an init near the solution"
        if eps := problem.function.eps:
            advice += f". The residual's precision is only {eps:.0e}: compute it in float64"
        warn(
            f"the best run has not found a minimum: {best.fault}. {advice}",
            ConvergenceWarning,
        )
    elif best.confounded.any() and result.converged:
        warn(
            f"the data cannot tell the parameters {parameter_names(best.confounded)} apart, so "
            "their values are arbitrary and their standard errors infinite. Hold one of them, by "
            "equal bounds, or simplify the model",
            UserWarning,
        )
    covariance = torch.from_numpy(best.covariance).to(problem.device, problem.dtype)
    return replace(result, covariance=covariance if home else covariance.numpy())


def _check_for_missing_data(problem: Residual, outcome: Outcome) -> None:
    """Raise if some entries of the residual, but not all, are NaN at every start.

    That suggests NaN in the user's data, which deserves a more specific message than divergence.
    """
    starts = problem.starts(outcome.seed, range(len(outcome.solutions)))
    gaps = problem.function(starts).isnan().all(0).cpu().numpy()
    gaps = gaps[:: 1 + problem.function.is_complex]
    if 0 < gaps.mean() < 1:
        raise DivergenceError(
            f"the residual is NaN or masked at every start in {gaps.sum()} of its entries, first "
            f"in entry {gaps.argmax()}: leave out those "
            "points if the data has NaN there, or else pass bounds or init where it is finite"
        )


def _fingerprint(function: Function, size: int, nonnegative: bool) -> list[object]:
    """Return what identifies the problem in a checkpoint.

    A function cannot be compared with another, so sums of its values at the probe stand for it.
    """
    sample = function.sample
    signs = np.random.default_rng(0).choice([-1, 1], len(sample))
    with np.errstate(all="ignore"):
        sums = [f"{(sample * weights).sum():.8e}" for weights in (signs, sample)]
    return [size, nonnegative, len(signs), sums]


def _box(bounds: Any, size: int, nonnegative: bool) -> Box:
    """Check `bounds`, and combine them with `nonnegative`."""
    bounds = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    bounds = (-np.inf, np.inf) if bounds is None else bounds
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), each one number or one per parameter"
        )
    sides = [arrays.dense("bounds", side).double().cpu().numpy() for side in bounds]
    for side in sides:
        if side.shape not in ((), (1,), (size,)):
            raise ValueError(f"bounds must have 1 or {size} numbers a side, not {side.shape}")
        if np.isnan(side).any():
            raise ValueError("bounds has NaN or None: write -inf or inf where there is no bound")
    lower, upper = (np.broadcast_to(side, size).copy() for side in sides)
    lower = lower.clip(min=0) if nonnegative else lower
    if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise ValueError(f"bounds leave no value for {parameter_names(empty)}")
    return Box(lower, upper)


def _starts(init: Any, size: int, box: Box) -> list[NDArray[np.float64]]:
    """Check `init`, which may be one start or several, and return it as a list of vectors."""
    if init is None:
        return []
    listed = init if isinstance(init, list | tuple) or getattr(init, "ndim", 0) > 1 else [init]
    listed = [start.x if isinstance(start, Result | Run) else start for start in listed]
    if listed and getattr(listed[0], "ndim", 0) == 0 and not isinstance(listed[0], list | tuple):
        listed = [listed]
    starts = [arrays.matrix("init", start, (size,)) for start in listed]
    for start in starts:
        if (outside := (start < box.lower) | (start > box.upper)).any():
            raise ValueError(
                "init is outside the bounds, or negative where it may not be, in "
                + parameter_names(outside)
            )
    return starts


def _placements(options: Settings) -> list[tuple[torch.device, torch.dtype]]:
    """Return the devices and dtypes that the options allow, in order of preference."""
    init = options.init
    first = init[0] if isinstance(init, list | tuple) and init else init
    first = first.x if isinstance(first, Result) else first
    home = first.device if isinstance(first, Tensor) and first.is_cuda else None
    devices = dict.fromkeys([inputs.work_device(options, home), gpus.CPU])
    dtypes = [options.dtype] if options.dtype else [torch.float64, torch.float32]
    return [(device, dtype) for device in devices for dtype in dtypes]
