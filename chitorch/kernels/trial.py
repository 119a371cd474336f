"""A small problem for a kernel, and the comparison of its answer with the reference's."""

from dataclasses import replace

import torch
from torch import Tensor

from chitorch.kernels import reference
from chitorch.kernels.block import Backend, Block, Method
from chitorch.kernels.momentum import initial_momentum


def example(
    runs: int,
    rank: int,
    n: int,
    dtype: torch.dtype,
    nonnegative: bool,
    method: Method,
    per_row: bool,
) -> Block:
    """A well conditioned block on the CPU, with penalties, and a dead component in run 0."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        return torch.rand(*shape, generator=generator, dtype=dtype)

    m = 3 * rank + 2
    point, X, weights = draw(runs, rank, m + n), draw(m, n) - 0.5, draw(m, n)
    other = point[:, :, :m].sub_(0.4)
    other[0, -1] = 0
    row_grams = ((other[:, :, None] * other[:, None]) @ weights).contiguous() if per_row else None
    penalty = draw(runs, 2, rank) / 10
    penalty[:, 0] *= method != Method.EXACT
    return Block(
        point=point,
        rows=slice(m, m + n),
        grams=(other @ other.mT)[:, None].repeat(1, 2, 1, 1),
        mode=1,
        rhs=other @ (X + other[-1].T @ draw(rank, n)),
        penalty=penalty,
        spare=draw(1, rank, m + n),
        nonnegative=nonnegative,
        method=method,
        passes=2,
        row_grams=row_grams,
    )


def compare(backend: Backend, block: Block, device: torch.device) -> None:
    """Raise an `AssertionError` unless `backend`, on `device`, does to `block` as the reference."""
    outcomes = []
    for kernels in (backend, reference):
        names = "point", "grams", "rhs", "penalty", "spare", "row_grams"
        tensors = ((name, getattr(block, name)) for name in names)
        copy = replace(block, **{k: t.to(device, copy=True) for k, t in tensors if t is not None})
        momentum = initial_momentum(len(block.point), device) + 0.5
        change = torch.ones_like(momentum[:, 0])
        kernels.update(copy, momentum, change)
        kernels.adapt(momentum, change)
        outcomes.append([tensor.cpu() for tensor in (copy.point, copy.grams, change, momentum)])
    # Loose enough for the reference's own products in TF32.
    tolerance = (
        1e-9 if block.point.dtype == torch.float64 else 1e-2 if device.type == "cuda" else 1e-4
    )
    for found, expected in zip(*outcomes, strict=True):
        if not (error := (found - expected).abs().max() / expected.abs().max()) <= tolerance:
            raise AssertionError(f"it differs from the reference by {error:.1e}")
