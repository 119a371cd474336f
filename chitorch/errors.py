"""The warnings and errors that chitorch defines, and helpers to issue and recognise them."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_COLLECTED: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


class ConvergenceWarning(UserWarning):
    """The search ended before its best run had converged.

    The result holds the best point found, and its `converged` is False. If a limit ended the run,
    raise `max_iter`, `max_total_iter` or `time_limit`, or pass the result as `init` to go on from
    it. `least_squares` also warns if its best run has stalled at a point that is no minimum.

    See also:
        `Status` lists the ways in which a run can end.

    Examples:
        >>> import chitorch, numpy, warnings
        >>> X = numpy.random.default_rng(0).random((9, 9))
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = chitorch.nmf(X, 4, max_iter=1, random_state=0)
        >>> caught[-1].category.__name__, result.converged
        ('ConvergenceWarning', False)
    """


class DegeneracyWarning(UserWarning):
    """The best fit should not be interpreted.

    Its components grow without bound and cancel, or are all zero, or fill gaps with values far
    beyond the data, or have a spike where little is observed. Only the first of these sets
    `Result.degenerate`, and a lower rank, nonnegative factors or an `l2` penalty usually cures it.
    The message says which case it is.

    See also:
        `cp`, whose best fit need not exist.

    References:
        - de Silva and Lim (2008), "Tensor rank and the ill-posedness of the best low-rank
          approximation problem".

    Examples:
        >>> import chitorch, warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = chitorch.nmf([[1, 2], [3, 4]], 1, l1=1000, random_state=0)
        >>> caught[-1].category.__name__, bool(result.factors[0].any())
        ('DegeneracyWarning', False)
    """


class DivergenceError(ValueError, RuntimeError):
    """Every start met NaN or infinity, so there is no result.

    With `least_squares`, look for NaN in the data, or pass `bounds` or an `init` within which the
    residual is finite. It can be caught as a `ValueError` or as a `RuntimeError`.

    Examples:
        >>> import chitorch
        >>> try:
        ...     chitorch.least_squares(lambda x: x * float("nan"), 1, bounds=(0, 1), random_state=0)
        ... except chitorch.DivergenceError:
        ...     print("no start has a finite residual")
        no start has a finite residual
    """


class TooLargeError(MemoryError, ValueError):
    """The job cannot fit in memory, even one run at a time.

    A smaller `batch_size` therefore does not help, but a lower rank may. It can be caught as a
    `MemoryError` or as a `ValueError`.

    Examples:
        >>> import chitorch
        >>> try:
        ...     chitorch.nmf([[1, 2], [3, 4]], 10**9)
        ... except chitorch.TooLargeError:
        ...     print("the rank is too high")
        the rank is too high
    """


class FormatError(ValueError):
    """A file is not a result or checkpoint that this call can use.

    It may be damaged, of another kind, or the checkpoint of a different call. It can be caught as a
    `ValueError`.

    See also:
        `load` reads what `Result.save` wrote, and the option `checkpoint` resumes a search.

    Examples:
        >>> import chitorch
        >>> try:
        ...     chitorch.load(chitorch.__file__)
        ... except chitorch.FormatError:
        ...     print("not a result")
        not a result
    """


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that is attributed to the first caller outside chitorch."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(category(message))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "chitorch":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[Warning]]:
    """Make `warn` add this thread's warnings to a list instead of issuing them.

    `warnings.catch_warnings` would change the state of the whole process, which threads that
    overlap then restore wrongly.
    """
    collected: list[Warning] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether `error` is a failed allocation, which a smaller batch may avoid.

    The message is examined too, because torch's CPU allocator raises a plain `RuntimeError`.
    """
    if isinstance(error, MemoryError | torch.cuda.OutOfMemoryError):
        return not isinstance(error, TooLargeError)
    phrases = ("can't allocate memory", "not enough memory", "out of memory", "ALLOC_FAILED")
    return isinstance(error, RuntimeError) and any(phrase in str(error) for phrase in phrases)
