"""The kernels for CUDA, compiled by Triton."""

from chitorch.kernels.cuda.nnls import adapt, update
from chitorch.kernels.reference import segment, segment_pays, sparse_mttkrp

__all__ = ["NAME", "adapt", "compiled_rank", "segment", "segment_pays", "sparse_mttkrp", "update"]

NAME = "triton"


def compiled_rank(rank: int) -> int:
    """A rank that has the same code as this one."""
    return rank
