"""The one search loop, and where its segments run."""

from chitorch.engine.outcome import Outcome
from chitorch.engine.search import search

__all__ = ["Outcome", "search"]
