"""Judging a factorization and choosing its rank: resampling, agreement and diagnostics."""

from chitorch.analysis.agreement import Consensus, consensus, match_score
from chitorch.analysis.attribution import Attribution, attribute
from chitorch.analysis.bootstrap import bootstrap
from chitorch.analysis.bootstrap_result import Bootstrap
from chitorch.analysis.corcondia import core_consistency
from chitorch.analysis.files import load
from chitorch.analysis.identify import Identification, identify
from chitorch.analysis.model_options import ModelOptions
from chitorch.analysis.ranks import RankSweep, SweepOptions, sweep_ranks

__all__ = [
    "Attribution",
    "Bootstrap",
    "Consensus",
    "Identification",
    "ModelOptions",
    "RankSweep",
    "SweepOptions",
    "attribute",
    "bootstrap",
    "consensus",
    "core_consistency",
    "identify",
    "load",
    "match_score",
    "sweep_ranks",
]
