"""The warnings and errors that are chitorch's own."""


class ConvergenceWarning(UserWarning):
    """The search ended before its best run had converged."""


class DegeneracyWarning(UserWarning):
    """The best fit has components that grow without bound and cancel."""


class DivergenceError(ValueError, RuntimeError):
    """Every start met NaN or infinity."""


class TooLargeError(MemoryError, ValueError):
    """The job cannot fit in memory, even one run at a time."""


class FormatError(ValueError):
    """A file is not a result or checkpoint that this call can use."""
