"""The inner product of two CP models in double-double arithmetic, in plain torch."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from chitorch.kernels.interface.pair import Pair


def chunk_length(device: torch.device, width: int) -> int:
    """Return how many items of `width` numbers to take at once, given a dozen temporaries."""
    return max(1, (2**23 if device.type == "cuda" else 2**20) // width)


def product(terms: Iterable[Pair]) -> Pair:
    result, *rest = terms
    for term in rest:
        result = result.times(term)
    return result


def _gram(left: Tensor, right: Tensor) -> Pair:
    runs = max(len(left), len(right))
    step = chunk_length(left.device, runs * left.shape[1] * right.shape[1])
    gram = Pair.of(left.new_zeros(()))
    for a, b in zip(left.split(step, 2), right.split(step, 2), strict=True):
        gram = gram.plus(Pair.of(a[:, :, None]).times(Pair.of(b[:, None])).sum(3))
    return gram


def inner(
    left: Iterable[Tensor], right: Iterable[Tensor], gram: Callable[[Tensor, Tensor], Pair] = _gram
) -> Pair:
    """See `GPUKernels.inner`. `gram` computes one mode's cross Gram matrix."""
    return product(gram(a, b) for a, b in zip(left, right, strict=True)).sum(2).sum(1)
