"""The kernels for the CPU, written in `language` and compiled by LLVM, which comes with Numba."""

# ruff: noqa: F401

from chitorch.kernels.cpu.newton import newton_update, total
from chitorch.kernels.cpu.newton_sums import derivatives, remainders
from chitorch.kernels.cpu.nnls import adapt, update
from chitorch.kernels.cpu.product import plan_product
from chitorch.kernels.cpu.scales import majorize_penalty, measure_columns, rebalance
from chitorch.kernels.cpu.sparse import plan_sparse_product, sparse_mttkrp, transpose
from chitorch.kernels.reference import couple

NAME = "llvm"


def compiled_rank(rank: int) -> int:
    """Return a rank that runs the same compiled code as this one, for a trial."""
    return 3
