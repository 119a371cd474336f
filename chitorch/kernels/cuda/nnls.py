"""The least-squares update on CUDA: the launches of the kernels in `nnls_source`."""

from typing import Any

import triton
from torch import Tensor

from chitorch.kernels.cuda import nnls_source
from chitorch.kernels.cuda.elementwise import compiled
from chitorch.kernels.cuda.exact import solve
from chitorch.kernels.cuda.launch import launch, limits
from chitorch.kernels.interface.block import Block, Method
from chitorch.kernels.interface.momentum import next_momentum
from chitorch.kernels.reference.nnls import others_gram

_ROWS = nnls_source.ROWS.value
_REGISTERS = 168  # three programs to a multiprocessor; left alone, ptxas spills to fit a fourth
_RUNS = 128


def update(block: Block, momentum: Tensor, change: Tensor) -> None:
    """See `Backend.update`. Where `solve` finds the solution, the kernel only extrapolates."""
    point, (runs, rank, n), fixed = block.point, block.rhs.shape, constants(block)
    programs = runs * triton.cdiv(n, _ROWS)
    passes = block.passes if block.method == Method.CYCLIC else 0
    if fixed["CHOLESKY"] and not block.held:
        passes = 1
    solution = point.new_empty(runs, rank, n) if passes else solve(block).contiguous()
    gram = others_gram(block.grams, block.mode).contiguous()
    row_grams = gram if block.row_grams is None else block.row_grams
    roots = point.new_empty(programs, rank, rank) if fixed["CHOLESKY"] else gram
    changes = change.new_empty(runs, n)
    launch(nnls_source.update, programs)(
        *(point, solution, block.rhs, gram, row_grams, roots),
        *(block.penalty, block.spare, momentum, changes),
        *(rank, n, point.shape[2], block.rows.start, len(block.spare), passes, block.held),
        **fixed,
        num_warps=_ROWS // 32,
        maxnreg=_REGISTERS,
    )
    change += changes.sum(1)  # not atomic adds, whose order would differ from call to call
    block.grams[:, block.mode] = block.factor @ block.factor.mT


def adapt(momentum: Tensor, change: Tensor) -> None:
    """See `Backend.adapt`."""
    programs, rule = triton.cdiv(len(momentum), _RUNS), compiled(next_momentum)
    launch(nnls_source.adapt, programs)(momentum, change, len(momentum), RULE=rule, RUNS=_RUNS)


def constants(block: Block) -> dict[str, Any]:
    """Return the constants that the kernel is compiled for."""
    rank, shared, exact = block.rhs.shape[1], block.row_grams is None, block.method == Method.EXACT
    return {
        **limits(block.point.dtype),
        "CHOLESKY": exact and shared and rank <= _ROWS,
        "NONNEGATIVE": block.nonnegative,
        "KEEP_ZEROS": not exact,
        "PER_ROW": not shared,
    }
