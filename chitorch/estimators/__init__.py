"""scikit-learn estimators (the extra `chitorch[sklearn]`)."""

from chitorch.extras import require

require("sklearn", "sklearn", "chitorch.estimators")

from chitorch.estimators.clustering import SymNMFClustering  # noqa: E402
from chitorch.estimators.nmf import NMF  # noqa: E402

__all__ = ["NMF", "SymNMFClustering"]
