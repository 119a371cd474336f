"""The kernels for CUDA, compiled by Triton."""

from chitorch.kernels.cuda.compensated import inner, listed_squares
from chitorch.kernels.cuda.conjugate import block_operator, descend, normal_operator, turn
from chitorch.kernels.cuda.coupling import couple
from chitorch.kernels.cuda.ledger import charge, recount, settle
from chitorch.kernels.cuda.newton import newton_update, total
from chitorch.kernels.cuda.nnls import adapt, update
from chitorch.kernels.cuda.sparse import sparse_mttkrp
from chitorch.kernels.cuda.weighted import weighted_operator
from chitorch.kernels.reference import segment, segment_pays

__all__ = [
    "NAME",
    "adapt",
    "block_operator",
    "charge",
    "compiled_rank",
    "couple",
    "descend",
    "inner",
    "listed_squares",
    "newton_update",
    "normal_operator",
    "recount",
    "segment",
    "segment_pays",
    "settle",
    "sparse_mttkrp",
    "total",
    "turn",
    "update",
    "weighted_operator",
]

NAME = "triton"


def compiled_rank(rank: int) -> int:
    """A rank that has the same code as this one."""
    return rank
