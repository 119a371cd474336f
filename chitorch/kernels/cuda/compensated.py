"""Sums in pairs of float64 for CUDA: launching the Triton kernels. See `GPUKernels`."""

from collections.abc import Sequence

import torch
import triton
from torch import Tensor

from chitorch.kernels.cuda import compensated_source as source
from chitorch.kernels.cuda.launch import on_device_of
from chitorch.kernels.reference import compensated
from chitorch.kernels.reference.compensated import Pair

_THREADS = 2**17  # that fill a GPU
_LEAST_TERMS = 16  # that are worth a thread


def inner(left: Sequence[Tensor], right: Sequence[Tensor]) -> Pair:
    return compensated.inner(left, right, _gram)


def _gram(left: Tensor, right: Tensor) -> Pair:
    runs, n = max(len(left), len(right)), left.shape[2]
    left, right = (factor.double().contiguous() for factor in (left, right))
    count = runs * left.shape[1] * right.shape[1]
    parts = max(1, min(_THREADS // count, n // _LEAST_TERMS))
    high, low = left.new_empty(2, parts, runs, left.shape[1], right.shape[1])
    with on_device_of(left):
        source.gram[(triton.cdiv(parts * count, source.LANES.value),)](
            *(high, low, left, right, len(left), len(right), *high.shape, n),
            enable_fp_fusion=False,
        )
    return Pair(high, low).sum(0)


def listed_squares(
    indices: Tensor, values: Tensor, weights: Tensor | None, factors: Sequence[Tensor]
) -> tuple[Tensor, Pair]:
    (runs, rank, _), count, lanes = factors[0].shape, len(values), source.LANES.value
    rows = torch.cat([factor.mT for factor in factors], 1).double()
    lengths = torch.cat([indices.new_full((1,), factor.shape[2]) for factor in factors])
    values = values.double().contiguous()
    parts = max(1, min(_THREADS // runs, count // _LEAST_TERMS) // lanes)
    errors, high, low = rows.new_empty(3, runs, parts * lanes)
    with on_device_of(rows):
        source.listed_squares[(runs * parts,)](
            *(errors, high, low, rows, lengths, indices.contiguous(), values),
            values if weights is None else weights.double().contiguous(),
            *(int(weights is not None), len(factors), count, rows.shape[1], rank, parts),
            enable_fp_fusion=False,
        )
    return errors.sum(1), Pair(high, low).sum(1) if weights is None else Pair.of(0 * high[:, 0])
