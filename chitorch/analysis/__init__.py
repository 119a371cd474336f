"""Judging a factorization, and choosing its rank."""

from chitorch.analysis.agreement import Consensus, consensus, match_score
from chitorch.analysis.bootstrap import bootstrap
from chitorch.analysis.calls import ModelOptions
from chitorch.analysis.core import core_consistency
from chitorch.analysis.files import load
from chitorch.analysis.ranks import RankSweep, SweepOptions, sweep_ranks
from chitorch.analysis.recurrence import Bootstrap

__all__ = [
    "Bootstrap",
    "Consensus",
    "ModelOptions",
    "RankSweep",
    "SweepOptions",
    "bootstrap",
    "consensus",
    "core_consistency",
    "load",
    "match_score",
    "sweep_ranks",
]
