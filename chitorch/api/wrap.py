"""The conversion of a search's outcome to a `Result`, and the warnings that go with it."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from chitorch.engine import Outcome
from chitorch.engine.outcome import Stop
from chitorch.errors import ConvergenceWarning, DegeneracyWarning, DivergenceError, warn
from chitorch.options import Settings
from chitorch.result import Axis, Result, Run, Status
from chitorch.result.run import point_fields

_SUSPECT, _CERTAIN = 1.5, 10.0  # the largest component's norm over the model's
_EXACT = 1e-7  # a relative error that diverging components reach only when they are huge
_GROWTH = 1.05  # of that component, over the second half of the run


_one_step = ContextVar("one_step", default=False)


@contextmanager
def as_one_step() -> Iterator[None]:
    """Mark the searches inside as steps of a larger job, which do not warn and pass Ctrl-C on."""
    token = _one_step.set(True)
    try:
        yield
    finally:
        _one_step.reset(token)


def is_one_step() -> bool:
    """Return whether the caller is inside `as_one_step`."""
    return _one_step.get()


def wrap(
    model: str,
    outcome: Outcome,
    options: Settings,
    home: torch.device | None,
    axes: tuple[Axis, ...] | None,
    began: float,
    **fields: Any,
) -> Result:
    """Return the `Result` of a search, and warn if it is degenerate or has not converged.

    Args:
        model: the name of the public function.
        home: the device to which the result goes as tensors, or None for NumPy arrays.
        began: the `time.monotonic()` of the call.
        fields: further fields of the result, such as `components` and `loss`.
    """
    table = outcome.table
    if table.has(Status.DIVERGED).all():
        raise DivergenceError(
            f"all {len(table.age)} starts diverged: f was NaN or infinite. Check the residual, and "
            "pass bounds or init within which it is finite"
        )
    segments, runs = outcome.log.by_run(len(table.age)), []
    origins = [(None, None)] * (len(table.age) - len(outcome.moves)) + outcome.moves
    for index, solution in enumerate(outcome.solutions):
        move, parent = origins[index]
        point: list[Any] = [*map(torch.from_numpy, solution.arrays)] if home else solution.arrays
        run = Run(
            index=index,
            objective=float(table.best[index]),
            n_iter=int(table.age[index]),
            status=table.status_of(index) or Status.STOPPED,
            history=table.history_of(index)[1:].copy(),
            rounds=segments[index][:, 0].astype(np.int64),
            duplicate_of=None if table.duplicate_of[index] < 0 else int(table.duplicate_of[index]),
            **point_fields(model, point),
            move=move,
            parent=parent,
            axes=axes,
            components=fields.get("components"),
        )
        runs.append(run)

    best, solution = runs[table.leader], outcome.solutions[table.leader]
    point = [array.copy() for array in solution.arrays]
    point = _moved_to(home, point) if home else point
    error = solution.error
    if model == "least_squares" and (initial := table.history.at(np.arange(len(runs)), 0).min()):
        error = math.sqrt(best.objective / initial)
    result = Result(
        model=model,
        **point_fields(model, point),
        objective=best.objective,
        relative_error=error,
        converged=best.status in (Status.CONVERGED, Status.TARGET),
        degenerate=_degenerate(solution.cancellation, error, segments[best.index]),
        runs=tuple(runs),
        best_index=best.index,
        random_state=outcome.seed,
        target=outcome.target,
        elapsed=time.monotonic() - began,
        axes=axes,
        **fields,
    )
    if is_one_step():
        if outcome.stop == Stop.INTERRUPT:
            raise KeyboardInterrupt
        return result
    if result.degenerate:
        warn(
            f"the fit is degenerate: its largest component is {solution.cancellation:.3g} times "
            "the size of the whole model, because components grow and cancel. A best fit of "
            "this rank may not exist, and these components should not be interpreted. Try a lower "
            "rank, nonnegative modes, or a small l2",
            DegeneracyWarning,
        )
    if not (result.converged or best.status == Status.STALLED) or outcome.stop == Stop.INTERRUPT:
        warn(_why_unfinished(best, outcome.stop, options), ConvergenceWarning)
    return result


def _degenerate(cancellation: float, error: float, segments: NDArray[np.float64]) -> bool:
    """Return whether the largest component far exceeds the model, or does so and still grows."""
    if cancellation <= _SUSPECT or error < _EXACT or not len(segments):
        return cancellation > _CERTAIN
    ages, largest = segments[:, 2], segments[:, 3]
    halfway = largest[np.searchsorted(ages, ages[-1] / 2)]
    return bool(cancellation > _CERTAIN or largest[-1] > _GROWTH * halfway)


def _why_unfinished(best: Run, stop: Stop | None, options: Settings) -> str:
    unfitted = "" if best.n_iter else ". No iteration was finished, so this is only a start"
    if stop == Stop.INTERRUPT:
        return (
            "the search was interrupted: this is the best result so far, and open runs are "
            f"stopped{unfitted}"
        )
    if best.status == Status.MAX_ITER:
        return (
            f"the best run had not converged after max_iter={options.max_iter} iterations: raise "
            "max_iter, or tol"
        )
    if stop == Stop.CALLBACK:
        return "the callback stopped the search before its best run had converged"
    if stop in (Stop.TIME_LIMIT, Stop.MAX_TOTAL_ITER):
        limit = f"{stop.value}={getattr(options, stop.value)}"
        remedy = f"raise {stop.value}{unfitted}"
        return f"the search reached {limit} before its best run had converged: {remedy}"
    return f"the best run was {best.status} before it had converged: use discard='none'"


def _moved_to(home: torch.device, arrays: list[Any]) -> list[torch.Tensor]:
    try:
        return [torch.from_numpy(array).to(home) for array in arrays]
    except torch.cuda.OutOfMemoryError:
        warn(f"{home} has run out of memory, so the result is on the CPU", RuntimeWarning)
        return [*map(torch.from_numpy, arrays)]
