"""The check that a plot was given a `Result`."""

from chitorch.analysis.bootstrap_result import Bootstrap
from chitorch.result import Result


def check_result(result: object, factorization: bool = False) -> None:
    """Refuse anything but a `Result`, and with `factorization` that of `least_squares` too."""
    if not isinstance(result, Result):
        advice = ": pass its .result" * isinstance(result, Bootstrap)
        raise TypeError(
            f"result must be a Result, such as nmf returns, not {type(result).__name__}{advice}"
        )
    if factorization and result.factors is None:
        raise TypeError("result is from least_squares, and has no factors")
