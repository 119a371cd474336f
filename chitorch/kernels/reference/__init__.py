"""The kernels in plain torch. The compiled ones are checked against them, and fall back to them."""

# ruff: noqa: F401
from chitorch.kernels.reference.compensated import inner
from chitorch.kernels.reference.conjugate import (
    block_operator,
    cg_direction,
    cg_step,
    normal_operator,
    weighted_operator,
)
from chitorch.kernels.reference.coupling import couple
from chitorch.kernels.reference.newton import derivatives, newton_update, remainders, total
from chitorch.kernels.reference.nnls import adapt, update
from chitorch.kernels.reference.product import plan_product
from chitorch.kernels.reference.scales import majorize_penalty, measure_columns, rebalance
from chitorch.kernels.reference.sparse import (
    listed_squares,
    plan_sparse_product,
    sparse_mttkrp,
    transpose,
)

NAME = "torch"
