"""The warnings and errors that are chitorch's own."""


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
