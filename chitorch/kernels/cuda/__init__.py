"""The kernels for CUDA, compiled by Triton."""

from chitorch.kernels.cuda.newton import newton_update, total
from chitorch.kernels.cuda.nnls import adapt, update
from chitorch.kernels.reference import segment, segment_pays, sparse_mttkrp

__all__ = [
    "NAME",
    "adapt",
    "compiled_rank",
    "newton_update",
    "segment",
    "segment_pays",
    "sparse_mttkrp",
    "total",
    "update",
]

NAME = "triton"


def compiled_rank(rank: int) -> int:
    """A rank that has the same code as this one."""
    return rank
