"""The kinds of data that can be factorized: dense, masked, sparse, factored and chunked.

All implement `Data`, so that a solver need not know how X is stored.
"""

from chitorch.data.base import Data, Step, Survey
from chitorch.data.chunked import Chunked
from chitorch.data.dense import Dense
from chitorch.data.factored import Factored
from chitorch.data.masked import Masked, dense_or_masked
from chitorch.data.sparse import Sparse

__all__ = [
    "Chunked",
    "Data",
    "Dense",
    "Factored",
    "Masked",
    "Sparse",
    "Step",
    "Survey",
    "dense_or_masked",
]
