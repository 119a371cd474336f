"""The one search loop, its stages, what watches it, and where its segments run."""

from chitorch.engine.driver import minimise
from chitorch.engine.outcome import Outcome, Stop

__all__ = ["Outcome", "Stop", "minimise"]
