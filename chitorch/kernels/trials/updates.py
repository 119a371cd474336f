"""Trials of the updates of a factor."""

from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from chitorch.kernels import reference
from chitorch.kernels.interface.block import Backend, Block, Method
from chitorch.kernels.interface.entries import (
    PADDING,
    Entries,
    Terms,
    of_dense,
    of_sparse,
    pattern_of,
)
from chitorch.kernels.interface.momentum import initial_momentum
from chitorch.kernels.trials.steps import compare_outcomes

Fields = TypeVar("Fields", Block, Entries)


class UpdateTrial(NamedTuple):
    """A trial of `Backend.update` and `adapt`."""

    dtype: torch.dtype
    rank: int
    nonnegative: bool
    method: Method
    per_row: bool
    n: int = 5

    def check(self, kernels: Backend, device: torch.device) -> None:
        kind = self.nonnegative, self.method, self.per_row
        block = example(2, self.rank, self.n, self.dtype, *kind)
        compare(kernels, block, device)
        if self.method == Method.EXACT:  # known components may take another kernel
            compare(kernels, replace(block, held=self.rank // 2), device)


class NewtonTrial(NamedTuple):
    """A trial of `Backend.newton_update` and `total`."""

    dtype: torch.dtype
    rank: int
    nonnegative: bool
    loss: Terms
    sparse: bool
    weighted: bool
    n: int = 5
    with_slopes: bool = False

    @staticmethod
    def like(
        kernels: Any, point: Tensor, nonnegative: bool, rows: Entries, loss: Terms
    ) -> "NewtonTrial":
        """Return the trial that runs the same compiled code as a call with these arguments."""
        rank, loss = kernels.compiled_rank(point.shape[1]), loss._replace(parameter=0.5)
        form = not rows.shared, rows.weights is not None
        return NewtonTrial(point.dtype, rank, nonnegative, loss, *form)

    def check(self, kernels: Backend, device: torch.device) -> None:
        block = example(2, self.rank, self.n, self.dtype, self.nonnegative, Method.CYCLIC, False)
        entries = example_entries(block, self.sparse, self.weighted)
        if self.with_slopes:
            block.slopes = block.point.new_zeros(2, entries.values.shape[1] - PADDING)
        compare(kernels, block, device, entries, self.loss)


class SumsTrial(NamedTuple):
    """A trial of `Backend.derivatives` and `remainders`, on the problem of a `NewtonTrial`."""

    like: NewtonTrial

    @property
    def dtype(self) -> torch.dtype:
        return self.like.dtype

    def check(self, kernels: Backend, device: torch.device) -> None:
        compare_outcomes(kernels, self, device)

    def outcome(self, kernels: Backend, device: torch.device) -> list[Tensor]:
        like = self.like
        block = example(2, like.rank, like.n, like.dtype, True, Method.CYCLIC, False)
        entries = _on(example_entries(block, like.sparse, like.weighted), device)
        point = block.point.abs().to(device)
        steps = torch.stack([part * point[:, :, block.rows] for part in (0.7, -0.3, 0.01)])
        system = kernels.derivatives(like.loss, entries, point)
        return [system[:, :-1], system[:, -1], kernels.remainders(like.loss, entries, point, steps)]


def example(
    runs: int,
    rank: int,
    n: int,
    dtype: torch.dtype,
    nonnegative: bool,
    method: Method,
    per_row: bool,
) -> Block:
    """Return a well conditioned block on the CPU, with penalties and a dead component in run 0."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        return torch.rand(*shape, generator=generator, dtype=dtype, device="cpu")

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


def example_entries(block: Block, sparse: bool, weighted: bool) -> Entries:
    """Return positive data for an `example`. Sparse data lacks a third, and one whole row."""
    generator, (m, n) = np.random.default_rng(0), (block.rows.start, block.rhs.shape[2])
    values, weights, chance = torch.from_numpy(generator.random((3, m, n))).to(block.point.dtype)
    values, weights = 0.1 + block.rhs.shape[1] * values / 2, weights * (chance > 0.1)
    if not sparse:
        return of_dense(1, values, weights if weighted else None)
    listed = (chance > 1 / 3) & (torch.arange(n, device="cpu") != 1)
    chosen = values[listed], weights[listed] if weighted else None
    return of_sparse(*pattern_of(1, (m, n), listed.nonzero().T), *chosen)


def compare(
    backend: Backend,
    block: Block,
    device: torch.device,
    entries: Entries | None = None,
    loss: Terms | None = None,
) -> None:
    """Raise an `AssertionError` unless `backend` updates `block` as the reference does.

    With `entries` and `loss`, the update is Newton's, from the magnitudes of the block's point.
    """
    outcomes = []
    for kernels in (backend, reference):
        copy, momentum = _on(block, device), initial_momentum(len(block.point), device) + 0.5
        change = torch.ones_like(momentum[:, 0])
        if entries and loss:
            rows = _on(entries, device)
            change += kernels.total(rows, loss, copy.point.abs_())
            kernels.newton_update(copy, rows, loss, momentum, change)
        else:
            kernels.update(copy, momentum, change)
        kernels.adapt(momentum, change)
        tensors = copy.point, copy.grams, change, momentum, copy.slopes
        outcomes.append([tensor.cpu() for tensor in tensors if tensor is not None])
    # Loose enough for the reference's own products in TF32.
    tolerance = 1e-2 if device.type == "cuda" else 1e-3 if loss else 1e-4
    if block.point.dtype == torch.float64:
        tolerance = 1e-9
    for found, expected in zip(*outcomes, strict=True):
        if not (error := (found - expected).abs().max() / expected.abs().max()) <= tolerance:
            raise AssertionError(f"it differs from the reference by {error:.1e}")


def _on(value: Fields, device: torch.device) -> Fields:
    """Return a copy with its own tensors, on `device`."""
    found = ((field.name, getattr(value, field.name)) for field in fields(value))
    copies: Any = {k: t.to(device, copy=True) for k, t in found if isinstance(t, Tensor)}
    return replace(value, **copies)
