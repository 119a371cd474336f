"""The warnings and errors that are chitorch's own."""

import inspect
import warnings

import torch


class ConvergenceWarning(UserWarning):
    """The search ended before its best run had converged."""


class DegeneracyWarning(UserWarning):
    """The best fit should not be interpreted.

    Its components grow without bound and cancel, or are all zero, or fill gaps with values far
    beyond the data. Only the first of these sets `Result.degenerate`.
    """


class DivergenceError(ValueError, RuntimeError):
    """Every start met NaN or infinity."""


class TooLargeError(MemoryError, ValueError):
    """The job cannot fit in memory, even one run at a time."""


class FormatError(ValueError):
    """A file is not a result or checkpoint that this call can use."""


def warn(message: str, category: type[Warning]) -> None:
    """Point the warning at the first caller outside chitorch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "chitorch":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_out_of_memory(error: BaseException) -> bool:
    """The CPU's allocator raises a plain RuntimeError."""
    if isinstance(error, MemoryError | torch.cuda.OutOfMemoryError):
        return not isinstance(error, TooLargeError)
    phrases = ("can't allocate memory", "not enough memory", "out of memory", "ALLOC_FAILED")
    return isinstance(error, RuntimeError) and any(phrase in str(error) for phrase in phrases)
