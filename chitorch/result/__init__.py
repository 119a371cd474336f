"""What a search returns, how it shows itself, and its file."""

from chitorch.result.labels import Axis
from chitorch.result.values import Floats, Matrix, Result, Run, SearchState, Status

__all__ = ["Axis", "Floats", "Matrix", "Result", "Run", "SearchState", "Status"]
