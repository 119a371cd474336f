"""The kernels for the CPU, compiled by Numba."""

from chitorch.kernels.cpu.newton import newton_update, total
from chitorch.kernels.cpu.nnls import adapt, update
from chitorch.kernels.cpu.small import segment, segment_pays
from chitorch.kernels.cpu.sparse import sparse_mttkrp
from chitorch.kernels.reference import couple, majorize_penalty, measure_columns, rebalance

__all__ = [
    "NAME",
    "adapt",
    "compiled_rank",
    "couple",
    "majorize_penalty",
    "measure_columns",
    "newton_update",
    "rebalance",
    "segment",
    "segment_pays",
    "sparse_mttkrp",
    "total",
    "update",
]

NAME = "numba"


def compiled_rank(rank: int) -> int:
    """A rank that has the same code as this one."""
    return 3
