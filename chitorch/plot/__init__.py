"""Plots of a `Result`. They need matplotlib, which comes with the extra `chitorch[plot]`.

Each function draws on the axes that it is given, or on new ones, and returns them.
"""

from chitorch.plot.channels import signatures
from chitorch.plot.misfit import residuals
from chitorch.plot.model import consensus, factors
from chitorch.plot.search import minima, race, schedule

__all__ = ["consensus", "factors", "minima", "race", "residuals", "schedule", "signatures"]
