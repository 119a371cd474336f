"""The PARAFAC2 model joined to its slices, under least squares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from chitorch.data import Data, Dense
from chitorch.data.gpu_memory import GPUBytes, estimate
from chitorch.data.slices import squared_error, stacked
from chitorch.models.parafac2 import Parafac2Model, lifted, polar, root
from chitorch.problems.base import Problem, Solution
from chitorch.problems.cp import SKETCH_SIZE, random_signs
from chitorch.result import Matrix

_PROJECTIONS = 200  # the most alternating projections
_FEASIBLE = 1e-7  # the size of a negative entry at which they end


@dataclass(frozen=True, eq=False)
class Parafac2(Problem):
    """The problem f = Σₖ ‖Xₖ − profilesₖ·diag(A[k])·Cᵀ‖², over the entries that are not NaN.

    Attributes:
        slices: the user's matrices, in float64 on the host. Only `conclude` reads them.
        data: the slices, stacked and divided by their norm, with zeros in the gaps. Without gaps
            and nonnegative profiles, only XₖᵀXₖ matters, and tall slices are compressed.
        gaps: where the stacked slices are missing, or None.
    """

    slices: Sequence[Tensor]
    data: Data
    gaps: Tensor | None
    model: Parafac2Model
    unit: float
    result_dtype: torch.dtype

    size, portable = 1.0, True
    how_to_shrink = "lower the rank, or the size of the slices"

    def __post_init__(self) -> None:
        shape = self.model.rank, sum(self.model.sizes)
        vars(self).update(shape=shape, device=self.data.device, dtype=self.data.dtype)

    @staticmethod
    def of(
        slices: Sequence[Tensor], rank: int, nonnegative: Sequence[bool], dtype: torch.dtype
    ) -> "Parafac2":
        """Build the problem of checked slices, whose results have this dtype."""
        entries = [X.values() if X.is_sparse else X for X in slices]
        unit = sum(float(values.square().nansum()) for values in entries)
        complete, gaps = not any(values.isnan().any() for values in entries), None
        data = stacked(slices, rank, compress=complete and not nonnegative[1])
        if isinstance(data, Dense) and not complete:
            data, gaps = Dense(data.array.nan_to_num(0)), data.array.isnan()
        rows, columns = data.shape
        model = Parafac2Model((len(slices), rank, columns, rows), tuple(nonnegative))
        return Parafac2(slices, data.scaled(unit**-0.5), gaps, model, unit, dtype)

    @property
    def keeps_profiles(self) -> bool:
        """Whether the best profiles cannot be computed from the factors alone."""
        return self.gaps is not None or self.model.nonnegative[1]

    def starting_from(self, starts: Sequence[Sequence[Matrix]], refits: bool = False) -> Self:
        """Return it with own starts in the user's units: each is A, B, C, and any profiles."""
        points = []
        for A, B, C, *profiles in starts:
            rows = np.zeros((len(A), self.model.sizes[3] // len(A), len(B)))
            for padded, profile in zip(rows, profiles if self.keeps_profiles else (), strict=False):
                padded[: len(profile)] = profile
            points.append(np.vstack([A / math.sqrt(self.unit), B, C, *rows]).T)
        return replace(self, model=replace(self.model, init=points, refits=refits))

    def start(self, run: int, generator: np.random.Generator) -> Matrix:
        return self.model.start(run, generator)

    @cached_property
    def entries(self) -> Tensor:
        """The stacked slices as a plain matrix, if they have gaps."""
        assert isinstance(self.data, Dense)
        return self.data.array.to(self.device) * self.data.scale

    def value(self, points: Tensor) -> Tensor:
        left, right = factors = self.model.as_matrix(points)
        if self.gaps is None:
            return self.data.residual(factors)
        errors = (left.mT @ right).sub_(self.entries).masked_fill_(self.gaps, 0)
        return vector_norm(errors, dim=(1, 2)).square()

    @cached_property
    def _probes(self) -> list[Tensor]:
        shape = self.data.shape
        return list(random_signs(sum(shape), self.device, self.dtype).split(list(shape)))

    def sketch(self, points: Tensor) -> Tensor:
        """Return the models' inner products with random matrices of rank one."""
        (left, right), (p, q) = self.model.as_matrix(points), self._probes
        return ((left @ p) * (right @ q)).sum(1) / math.sqrt(SKETCH_SIZE)

    def largest_component(self, points: Tensor) -> Tensor:
        return vector_norm(self.model.factors(points)[0], dim=2).amax(1)

    def from_residual(self, point: Tensor, count: int, generator: np.random.Generator) -> Tensor:
        """Return `count` new components, each from a random combination of the residual's rows."""
        model, (left, right) = self.model, self.model.as_matrix(point[None])
        new = point.new_zeros(1, count, point.shape[1])
        A, _, C, rows = model.factors(new)
        times, transposed = self.data.plan([rows, C], [0, 1])
        rows.copy_(torch.from_numpy(generator.standard_normal(rows.shape)))
        C.copy_(transposed() - rows @ left.mT @ right)
        C.clamp_(min=0 if model.nonnegative[2] else -math.inf)
        C /= vector_norm(C, dim=2, keepdim=True)
        rows.copy_(times() - C @ right.mT @ left)
        rows.clamp_(min=0 if model.nonnegative[1] else -math.inf)
        A.copy_(vector_norm(model.by_slice(rows), dim=3).mT)
        model.by_slice(rows).div_(A.mT[..., None])
        return new[0].nan_to_num(0, 0, 0)

    def feasible(self, points: Tensor) -> Tensor:
        """Set B, in place, to agree with the profiles as well as it can, and return the points."""
        _, B, _, rows = self.model.factors(points)
        B.copy_(root(rows @ rows.mT / self.model.sizes[0]) * rows.any(2, keepdim=True))
        return points

    def conclude(self, points: Tensor) -> list[Solution]:
        A, B, C, rows = self.model.factors(self.model.normalise(points.cpu().clone()))
        profiles = self._profiles(A, B, C, rows)
        A, C, profiles = self._canonical(A * math.sqrt(self.unit), C, profiles)
        B = root(sum((own @ own.mT for own in profiles), torch.zeros_like(B)) / len(profiles))
        given = [part.to(self.result_dtype) for part in (A, B, C, *profiles)]
        A, B, C, *profiles = (part.double() for part in given)
        f = A.new_zeros(len(A))
        for k, (X, own) in enumerate(zip(self.slices, profiles, strict=True)):
            f += squared_error(X, own * A[:, :, k, None], C)
        norm = ((A @ A.mT) * (B @ B.mT) * (C @ C.mT)).sum((1, 2)).abs().sqrt()
        cancellation = (vector_norm(A, dim=2).amax(1) / norm).nan_to_num(0)
        return Solution.of_runs(given, f, (f / self.unit) ** 0.5, cancellation)

    def _profiles(self, A: Tensor, B: Tensor, C: Tensor, rows: Tensor) -> list[Tensor]:
        """Return each of the user's slices' `[runs, rank, height]` profiles."""
        if not self.keeps_profiles:
            columns, amounts = C.flatten(0, 1).T.contiguous(), lifted(A).unbind(2)
            products = ((X @ columns).T.unflatten(0, C.shape[:2]) for X in self.slices)
            return [
                B @ polar(B.mT @ (a[..., None] * Z)) for a, Z in zip(amounts, products, strict=True)
            ]
        padded, B = self.model.by_slice(rows), B[:, None]
        if self.model.nonnegative[1]:
            # An unfinished run could win by breaking a constraint, so all are made feasible first.
            for _ in range(_PROJECTIONS):
                if not (open_ := padded.amin((1, 2, 3), keepdim=True) < -_FEASIBLE).any():
                    break
                goal = padded.abs()  # the reflection, which gets there sooner than the projection
                P = polar(B.mT @ goal)
                B = torch.where(open_, (goal @ P.mT).mean(1, keepdim=True), B)
                padded = torch.where(open_, B @ P, padded)
            padded = padded.clamp(min=0)
        return [padded[:, k, :, : len(X)] for k, X in enumerate(self.slices)]

    def _canonical(
        self, A: Tensor, C: Tensor, profiles: list[Tensor]
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Return the same models with unit profiles, positive signs, and the largest first."""
        if self.model.refits:
            return A, C, profiles
        free_A, free_profiles, free_C = (not held for held in self.model.nonnegative)

        def sign(factor: Tensor, dim: int, free: bool) -> Tensor:
            return torch.where((factor.sum(dim, keepdim=True) < 0) & free, -1.0, 1.0)

        of_C = sign(C, 2, free_C and (free_profiles or free_A))
        of_A = sign(A, 2, free_A) if free_profiles else of_C
        of_slices = sign(A * of_A, 1, free_A and free_profiles)
        lengths = vector_norm(torch.cat(profiles, 2), dim=2, keepdim=True) / len(profiles) ** 0.5
        A, C = A * of_A * of_slices * lengths, C * of_C
        scale = of_A * of_C * of_slices / lengths.clamp(min=1e-150)
        order = vector_norm(A, dim=2).argsort(dim=1, descending=True, stable=True)
        at = torch.arange(len(A), device="cpu")[:, None], order
        return A[at], C[at], [(own * scale[:, :, k, None])[at] for k, own in enumerate(profiles)]

    def method(self, solver: str) -> str:
        if solver not in ("auto", "anls"):
            raise ValueError(f"solver={solver!r} cannot keep PARAFAC2's constraint: use 'anls'")
        return "anls"

    @property
    def data_digest(self) -> str:
        return f"{self.unit:.10e}"

    def on(self, device: torch.device, dtype: torch.dtype) -> Self:
        gaps = None if self.gaps is None else self.gaps.to(device)
        return replace(self, data=self.data.on(device, dtype), gaps=gaps)

    def workspace(self, linearized: bool) -> int:
        return 12 * math.prod(self.shape) + (0 if self.gaps is None else 3 * self.gaps.numel())

    def gpu_bytes(self, dtype: torch.dtype) -> GPUBytes:
        return estimate(self.data, dtype, self.model.rank, False)
