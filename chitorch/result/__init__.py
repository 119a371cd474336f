"""The values that a search returns, with their files, text and HTML."""

from chitorch.result.labels import Axis
from chitorch.result.run import Run, SearchState, Status
from chitorch.result.values import Floats, Matrix, Result

__all__ = ["Axis", "Floats", "Matrix", "Result", "Run", "SearchState", "Status"]
