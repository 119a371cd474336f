"""Trials of the kernels whose code does not depend on the rank: `GPUKernels` and sparse MTTKRP."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from chitorch.kernels import reference
from chitorch.kernels.interface.conjugate import Conjugate


class GPUTrial(NamedTuple):
    """A trial of the kernel of this name."""

    name: str
    dtype: torch.dtype
    modes: int = 3

    def check(self, kernels: object, device: torch.device) -> None:
        try_out(kernels, self.name, Case(device, self.dtype, (70, *range(3, self.modes + 2))))


class Case(NamedTuple):
    """Random inputs for a trial. By default they fill several tiles each way, the last in part."""

    device: torch.device
    dtype: torch.dtype
    sizes: Sequence[int] = (70, 3, 5)
    runs: int = 4
    rank: int = 17
    entries: int = 1600

    def draw(self, *shape: int, seed: int = 0) -> Tensor:
        generator = torch.Generator("cpu").manual_seed(seed)
        numbers = torch.rand(*shape, generator=generator, dtype=self.dtype, device="cpu")
        return numbers.to(self.device)

    def vectors(self, count: int) -> Tensor:
        return self.draw(count, self.runs, self.rank * sum(self.sizes), seed=1) - 0.3

    def factors(self) -> Sequence[Tensor]:
        return (self.draw(self.runs, self.rank, sum(self.sizes)) - 0.3).split(list(self.sizes), 2)

    def blocks(self) -> Tensor:
        return self.draw(len(self.sizes), self.runs, self.rank, self.rank, seed=2)

    def listed(self) -> tuple[Tensor, Tensor]:
        """Return the indices and values of a sparse tensor."""
        values, *places = self.draw(1 + len(self.sizes), self.entries, seed=3)
        indices = [(n * place).long() % n for n, place in zip(self.sizes, places, strict=True)]
        return torch.stack(indices), values

    def conjugate(self) -> tuple[Conjugate, Tensor]:
        """Return a state of conjugate gradients in which some runs are done, and a vector."""
        *vectors, chance = self.vectors(4)
        keep, (shift, energy) = (chance > 0).to(self.dtype), self.draw(2, self.runs, 1) + 1
        going = torch.arange(self.runs, device=self.device)[:, None] % 3 != 1
        energy = energy * keep.shape[1]
        x, r, p = (keep * v for v in vectors)
        state = Conjugate(x, r, p, keep, shift, energy, energy * ~going, going)
        return state, vectors[1] + vectors[2]


def _cg_step(kernels: Any, case: Case) -> list[Tensor]:
    state = kernels.cg_step(*case.conjugate())
    return [state.solution, state.residual, state.going]


def _cg_direction(kernels: Any, case: Case) -> list[Tensor]:
    state = kernels.cg_direction(*case.conjugate())
    return [state.direction, state.energy]


def _block_operator(kernels: Any, case: Case) -> list[Tensor]:
    return [kernels.block_operator(case.blocks(), case.sizes)(*case.vectors(1))]


def _normal_operator(kernels: Any, case: Case) -> list[Tensor]:
    grams = case.blocks().transpose(0, 1) - 0.5
    return [kernels.normal_operator(case.blocks(), grams, case.factors())(*case.vectors(1))]


def _weighted_operator(kernels: Any, case: Case) -> list[Tensor]:
    (indices, weights), l2 = case.listed(), case.draw(len(case.sizes))
    forms = (weights, indices), (case.draw(*case.sizes), None)
    operators = [kernels.weighted_operator(*form, case.factors(), l2) for form in forms]
    return [operator(*case.vectors(1)) for operator in operators]


def _sparse_mttkrp(kernels: Any, case: Case) -> list[Tensor]:
    factors = [factor.flatten(0, 1) for factor in case.factors()]
    outs = [factor.contiguous().clone() for factor in factors]
    for mode, out in enumerate(outs):
        kernels.sparse_mttkrp(*case.listed(), factors, mode, out)
    return outs


def _inner(kernels: Any, case: Case) -> list[Tensor]:
    factors = case.factors()
    return list(kernels.inner(factors, [factor[:1, :3] for factor in factors]))


def _listed_squares(kernels: Any, case: Case) -> list[Tensor]:
    (indices, values), factors = case.listed(), case.factors()
    weighted, _ = kernels.listed_squares(indices, values, 1 - values, factors)
    plain, squares = kernels.listed_squares(indices, values, None, factors)
    return [weighted, plain, *squares]


TRIALS: dict[str, Callable[[Any, Case], list[Tensor]]] = {
    "cg_step": _cg_step,
    "cg_direction": _cg_direction,
    "block_operator": _block_operator,
    "normal_operator": _normal_operator,
    "weighted_operator": _weighted_operator,
    "sparse_mttkrp": _sparse_mttkrp,
    "inner": _inner,
    "listed_squares": _listed_squares,
}
_END_IN_A_PAIR = {"inner", "listed_squares"}


def try_out(kernels: object, name: str, case: Case) -> None:
    """Raise an `AssertionError` unless this one of the `kernels` answers as the reference does."""
    found, expected = TRIALS[name](kernels, case), TRIALS[name](reference, case)
    # Loose enough for the reference's own products in TF32.
    tolerance = 1e-10 if case.dtype == torch.float64 else 1e-2 if found[0].is_cuda else 1e-4
    gaps = [(a.double() - b.double(), b, tolerance) for a, b in zip(found, expected, strict=True)]
    if name in _END_IN_A_PAIR:
        gaps[-2:] = [(gaps[-2][0] + gaps[-1][0], expected[-2], 1e-26)]
    for gap, value, allowed in gaps:
        if not (error := float(gap.abs().max())) <= allowed * float(value.double().abs().max()):
            raise AssertionError(f"its {name} differs from the reference by {error:.1e}")
