"""Deciding which runs go on, and in which order, from their values of f. It uses only NumPy."""

from chitorch.scheduling.log import Log
from chitorch.scheduling.scheduler import RULES, Scheduler
from chitorch.scheduling.table import Report, Runs, RunTable

__all__ = ["RULES", "Log", "Report", "RunTable", "Runs", "Scheduler"]
