"""The kernels for the CPU, compiled by Numba."""

from chitorch.kernels.cpu.newton import newton_update, total
from chitorch.kernels.cpu.nnls import adapt, update
from chitorch.kernels.cpu.small import segment, segment_pays
from chitorch.kernels.cpu.sparse import sparse_mttkrp
from chitorch.kernels.reference import charge, couple, recount, settle

__all__ = [
    "NAME",
    "adapt",
    "charge",
    "compiled_rank",
    "couple",
    "newton_update",
    "recount",
    "segment",
    "segment_pays",
    "settle",
    "sparse_mttkrp",
    "total",
    "update",
]

NAME = "numba"


def compiled_rank(rank: int) -> int:
    """A rank that has the same code as this one."""
    return 3
