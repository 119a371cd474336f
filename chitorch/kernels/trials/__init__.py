"""Small problems on which a compiled kernel must answer as the reference does."""

from collections.abc import Iterator
from itertools import product
from typing import Any, Protocol

import torch

from chitorch.kernels.interface.block import Method
from chitorch.kernels.interface.coupling import adaptive
from chitorch.kernels.interface.entries import Terms
from chitorch.kernels.trials import gpu
from chitorch.kernels.trials.gpu import GPUTrial
from chitorch.kernels.trials.sparse import SparseProductTrial, TransposeTrial, types_of
from chitorch.kernels.trials.steps import CouplingTrial, ProductTrial, ScalesTrial
from chitorch.kernels.trials.updates import NewtonTrial, SumsTrial, UpdateTrial

_RANKS = 1, 16, 33, 100
_ROWS = 300  # more than two tiles, with a ragged last


class Trial(Protocol):
    def check(self, kernels: Any, device: torch.device) -> None:
        """Raise an `AssertionError` unless `kernels`, on `device`, do as the reference."""


def of_call(kernels: Any, name: str, arguments: tuple[Any, ...]) -> Trial | None:
    """Return the smallest trial that runs the same compiled code as this call, or None."""
    match name, arguments:
        case "update", (block, *_):
            point, per_row = block.point, block.row_grams is not None
            rank = kernels.compiled_rank(point.shape[1])
            return UpdateTrial(point.dtype, rank, block.nonnegative, block.method, per_row)
        case "newton_update", (block, rows, loss, *_):
            trial = NewtonTrial.like(kernels, block.point, block.nonnegative, rows, loss)
            return trial._replace(with_slopes=block.slopes is not None)
        case "total", (rows, loss, point):
            return NewtonTrial.like(kernels, point, True, rows, loss)
        case "derivatives" | "remainders", (loss, rows, point, *_):
            return SumsTrial(NewtonTrial.like(kernels, point, True, rows, loss))
        case "plan_sparse_product", (matrix, _, mode, out, _):
            return SparseProductTrial(
                types_of(matrix), out.dtype, mode, (len(out) - 1) // 4 * 4 + 1
            )
        case "transpose", (matrix, _, _, dtype):
            return TransposeTrial(types_of(matrix), dtype)
        case "measure_columns" | "majorize_penalty" | "rebalance", (columns, *_):
            return ScalesTrial(columns.point.dtype, columns.point.shape[1], len(columns.sizes))
        case "couple", (coupling, old, *_):
            pair = coupling.pair
            return CouplingTrial(pair.dtype, pair.shape[1], coupling.rule, old.gram.shape[3] > 1)
        case "sparse_mttkrp", (_, values, factors, *_):
            return GPUTrial(name, values.dtype, len(factors))
        case "plan_product", (left, right, out, _) if out.is_cpu:
            return ProductTrial.like(left, right, out)
    if name not in gpu.TRIALS:
        return None
    floats = (a.dtype for a in arguments if torch.is_tensor(a) and a.is_floating_point())
    return GPUTrial(name, next(floats, torch.float64))


def thorough(dtype: torch.dtype, losses: list[Terms]) -> Iterator[tuple[str, Trial]]:
    """Yield named trials of every GPU kernel, at the ranks and sizes of real work."""
    for rank, method, per_row in product(_RANKS, (Method.CYCLIC, Method.EXACT), (False, True)):
        yield "update", UpdateTrial(dtype, rank, method == Method.CYCLIC, method, per_row, _ROWS)
    for loss, (rank, sparse) in product(losses, ((11, True), (20, False), (50, False))):
        yield "newton_update", NewtonTrial(dtype, rank, True, loss, sparse, True, _ROWS)
    for rank in _RANKS[1:3]:
        yield "penalties", ScalesTrial(dtype, rank, 3, 4 * _ROWS)
        yield "symmetric", CouplingTrial(dtype, rank, adaptive, rank == _RANKS[1], _ROWS)
    for name in gpu.TRIALS:
        yield name, GPUTrial(name, dtype)
