"""What a search returns, how it shows itself, and its file."""

from chitorch.result.bootstrap import Bootstrap
from chitorch.result.file import load
from chitorch.result.labels import Axis
from chitorch.result.values import Floats, Result, Run, SearchState, Status

__all__ = ["Axis", "Bootstrap", "Floats", "Result", "Run", "SearchState", "Status", "load"]
