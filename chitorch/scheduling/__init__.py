"""Which runs go on, and in which order. NumPy on the host: it sees values of f, never tensors."""

from chitorch.scheduling.log import Log
from chitorch.scheduling.scheduler import RULES, Scheduler
from chitorch.scheduling.table import Report, Runs, RunTable

__all__ = ["RULES", "Log", "Report", "RunTable", "Runs", "Scheduler"]
