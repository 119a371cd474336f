"""What a search returns, how it shows itself, and its file."""

from chitorch.result.labels import Axis
from chitorch.result.values import Floats, Result, Run, SearchState, Status

__all__ = ["Axis", "Floats", "Result", "Run", "SearchState", "Status"]
