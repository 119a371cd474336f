"""Using a fast backend only where it has been seen to agree with the reference."""

import importlib
import threading
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from chitorch.kernels import reference
from chitorch.kernels.block import Block, Method
from chitorch.kernels.pace import initial_pace


class Guarded:
    """The Triton backend on one device, until it is absent, fails or disagrees. Then torch.

    Triton compiles anew for each dtype, padded rank and kind of block, so each of those is
    checked on a tiny case when it is first needed.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self._fast = device, None
        self._checked: set[tuple[Any, ...]] = set()
        self._lock = threading.Lock()
        try:
            self._fast = importlib.import_module("chitorch.kernels.cuda")
        except Exception as error:
            self._give_up(error)

    @property
    def NAME(self) -> str:
        return str((self._fast or reference).NAME)

    def update(self, block: Block, pace: Tensor, change: Tensor) -> None:
        kind = block.point.dtype, block.rhs.shape[1], block.nonnegative, block.method
        kind += (block.row_grams is not None,)  # type: ignore[assignment]
        if self._fast and kind not in self._checked:
            self._check(*kind)  # type: ignore[call-arg]
        (self._fast or reference).update(block, pace, change)

    def adapt(self, pace: Tensor, change: Tensor) -> None:
        (self._fast or reference).adapt(pace, change)

    def _check(
        self, dtype: torch.dtype, rank: int, nonnegative: bool, method: Method, per_row: bool
    ) -> None:
        block = example(2, rank, 5, dtype, nonnegative, method, per_row)
        with self._lock:
            try:
                if self._fast:
                    compare(self._fast, block, self.device)
            except Exception as error:
                self._give_up(error)
            self._checked.add((dtype, rank, nonnegative, method, per_row))

    def _give_up(self, error: Exception) -> None:
        self._fast = None
        cause = f"{type(error).__name__}: {str(error).strip()[:200]}"
        warnings.warn(
            f"the Triton kernel cannot be used on {self.device} ({cause}). The plain torch kernel "
            "takes over: it gives the same results, more slowly",
            RuntimeWarning,
            stacklevel=2,
        )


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
        sweeps=2,
        row_grams=row_grams,
    )


def compare(backend: Any, block: Block, device: torch.device) -> None:
    """Raise an `AssertionError` unless `backend`, on `device`, does to `block` as the reference."""
    outcomes = []
    for kernels in (backend, reference):
        names = "point", "grams", "rhs", "penalty", "spare", "row_grams"
        tensors = ((name, getattr(block, name)) for name in names)
        copy = replace(block, **{k: t.to(device, copy=True) for k, t in tensors if t is not None})
        pace = initial_pace(len(block.point), device) + 0.5
        change = torch.ones_like(pace[:, 0])
        kernels.update(copy, pace, change)
        kernels.adapt(pace, change)
        outcomes.append([tensor.cpu() for tensor in (copy.point, copy.grams, change, pace)])
    # Loose enough for the reference's own products in TF32.
    tolerance = (
        1e-9 if block.point.dtype == torch.float64 else 1e-2 if device.type == "cuda" else 1e-4
    )
    for found, expected in zip(*outcomes, strict=True):
        if not (error := (found - expected).abs().max() / expected.abs().max()) <= tolerance:
            raise AssertionError(f"it differs from the reference by {error:.1e}")
