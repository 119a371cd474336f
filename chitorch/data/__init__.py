"""The kinds of data that can be factorized: dense, masked, sparse, factored, and in blocks.

All implement `Data`, so that a solver need not know how X is stored.
"""

from chitorch.data.base import Data, Step, Survey
from chitorch.data.blocks import Blocks, in_blocks
from chitorch.data.dense import Dense
from chitorch.data.factored import Factored
from chitorch.data.masked import Masked, dense_or_masked
from chitorch.data.sparse import Sparse

__all__ = [
    "Blocks",
    "Data",
    "Dense",
    "Factored",
    "Masked",
    "Sparse",
    "Step",
    "Survey",
    "dense_or_masked",
    "in_blocks",
]
