"""Which runs go on, and in which order. NumPy on the host: it sees values of f, never tensors."""

from chitorch.scheduling.race import Race, Report, Runs
from chitorch.scheduling.scheduler import Scheduler

__all__ = ["Race", "Report", "Runs", "Scheduler"]
