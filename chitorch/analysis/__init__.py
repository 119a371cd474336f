"""Judging a factorization, and choosing its rank."""

from chitorch.analysis.agreement import Consensus, consensus, match_score
from chitorch.analysis.core import core_consistency
from chitorch.analysis.ranks import RankSweep, SweepOptions, sweep_ranks

__all__ = [
    "Consensus",
    "RankSweep",
    "SweepOptions",
    "consensus",
    "core_consistency",
    "match_score",
    "sweep_ranks",
]
