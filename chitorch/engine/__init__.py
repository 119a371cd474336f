"""The search loop, its stages and watchers, and the executors that run it here or on Dask."""

from chitorch.engine.driver import minimise, minimise_from
from chitorch.engine.outcome import Outcome, Stop

__all__ = ["Outcome", "Stop", "minimise", "minimise_from"]
