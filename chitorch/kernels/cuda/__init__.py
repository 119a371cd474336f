"""The kernels for CUDA, compiled by Triton."""

# ruff: noqa: F401
import triton
from torch.torch_version import TorchVersion

if TorchVersion(triton.__version__) < "3.5":
    raise ImportError(
        f"Triton {triton.__version__} is too old: the kernels need 3.5, which comes with torch 2.9"
    )

from chitorch.kernels.cuda.compensated import inner, listed_squares
from chitorch.kernels.cuda.conjugate import block_operator, cg_direction, cg_step, normal_operator
from chitorch.kernels.cuda.coupling import couple
from chitorch.kernels.cuda.newton import newton_update, total
from chitorch.kernels.cuda.nnls import adapt, update
from chitorch.kernels.cuda.scales import majorize_penalty, measure_columns, rebalance
from chitorch.kernels.cuda.sparse import sparse_mttkrp
from chitorch.kernels.cuda.weighted import weighted_operator
from chitorch.kernels.reference import (
    derivatives,
    plan_product,
    plan_sparse_product,
    remainders,
    transpose,
)

NAME = "triton"


def compiled_rank(rank: int) -> int:
    """Return a rank that runs the same compiled code as this one, for a trial."""
    return rank
