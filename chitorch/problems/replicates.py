"""The ways to resample X. A replicate's data depends only on X, the seed and its number."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, TypeVar

import numpy as np
import torch

from chitorch.data import Data, Sparse
from chitorch.data.resampled import Redrawn, Rescaled, Reweighted
from chitorch.data.row_blocks import SparseWithZeros
from chitorch.problems.factorization import Factorization
from chitorch.result import Matrix

_MOST_RUNS = {"cpu": 64, "cuda": 1024}  # in a round: more would take memory, and gain nothing
_MOST_ENTRIES = {"cpu": 2**22, "cuda": 2**27}  # of the replicates that are in memory at once
_MOST_UNKNOWNS = {"cpu": 2**19, "cuda": 2**27}  # in a round, which holds several copies of them
_ENOUGH_RUNS = 10  # to share the reading of X, however many unknowns they have

Kind = TypeVar("Kind", bound=Factorization)

Resampler = Callable[[Sequence[int]], Factorization]
"""A function that returns the problem of a batch, given the replicate of each of its runs."""


@dataclass(frozen=True)
class Replicates(ABC):
    """A set of `count` replicates with `starts` runs each. Run r belongs to r // `starts`."""

    name: ClassVar[str]
    resamples: ClassVar[bool] = True
    count: int
    starts: int
    seed: int

    @abstractmethod
    def resampler(self, problem: Factorization) -> Resampler:
        """Return the function that makes the problem of each batch."""

    def width(self, problem: Factorization, device: torch.device) -> int:
        """Return how many runs should advance together, so that memory does not grow."""
        fitting = _MOST_UNKNOWNS.get(device.type, 2**19) // math.prod(problem.shape)
        most = min(_MOST_RUNS.get(device.type, 64), max(fitting, _ENOUGH_RUNS))
        if self.holds_copies(problem):
            most = min(most, _MOST_ENTRIES.get(device.type, 2**22) // problem.data.stored_count)
        return max(1, most // self.starts) * self.starts

    def holds_copies(self, problem: Factorization) -> bool:
        """Return whether each run needs its own copy of the entries of X."""
        return False

    def _generator(self, replicate: int) -> np.random.Generator:
        return np.random.default_rng([replicate, 5, self.seed])


class Restarts(Replicates):
    """Replicates that all have X itself, and differ only in their starts."""

    name, resamples = "starts", False

    def resampler(self, problem: Factorization) -> Resampler:
        return lambda _: problem


class NewValues(Replicates):
    """Replicates that have new values at the entries that X stores."""

    @abstractmethod
    def drawer(self, problem: Factorization, x: Matrix) -> Callable[[np.random.Generator], Matrix]:
        """Return a function that draws values in place of the stored `x`, in the user's units."""

    def resampler(self, problem: Factorization) -> Resampler:
        data, stored = problem.data, problem.data.stored()
        draw = self.drawer(problem, (stored.double() * problem.scale).cpu().numpy())

        @lru_cache(self.width(problem, data.device) // self.starts + 1)
        def part(replicate: int) -> Data:
            drawn = draw(self._generator(replicate)) / problem.scale
            return data.with_values(torch.from_numpy(drawn).to(stored))

        return lambda replicates: replace(problem, data=Redrawn(data, list(map(part, replicates))))

    def holds_copies(self, problem: Factorization) -> bool:
        return True


class Counts(NewValues):
    """Replicates in which each count is drawn anew, with that count as its mean."""

    name = "counts"

    def drawer(self, problem: Factorization, x: Matrix) -> Callable[[np.random.Generator], Matrix]:
        counts = np.where(np.abs(x - x.round()) < 1e-5 * x, x.round(), x)
        loss = problem.loss.in_units(1 / problem.scale)
        return lambda generator: loss.redraw(generator, counts).astype(float)


@dataclass(frozen=True)
class Noise(NewValues):
    """Replicates in which each entry gets normal noise, with `variance` over its weight."""

    name = "noise"
    variance: float

    def drawer(self, problem: Factorization, x: Matrix) -> Callable[[np.random.Generator], Matrix]:
        given = problem.data.weights
        weights = given.stored().double().cpu().numpy() if given else np.ones(1)
        spread = np.sqrt(self.variance / np.where(weights > 0, weights, np.inf))
        return lambda generator: generator.normal(x, spread)


@dataclass(frozen=True)
class Rows(Replicates):
    """Replicates whose rows of `modes` are drawn with replacement.

    They are drawn in blocks of consecutive rows that wrap around (Politis and Romano 1992). There
    are two such modes only in a symmetric matrix, where they have the same rows.
    """

    name = "rows"
    modes: tuple[int, ...]
    block: int = 1

    def weights(self, replicate: int, n: int) -> Matrix:
        """Return how often each of the n rows counts in this replicate."""
        firsts = self._generator(replicate).integers(n, size=-(-n // self.block))
        drawn = (firsts[:, None] + np.arange(self.block)).ravel()[:n] % n
        return np.bincount(drawn, minlength=n).astype(float)

    def resampler(self, problem: Factorization) -> Resampler:
        def of(replicates: Sequence[int]) -> Factorization:
            n = problem.data.shape[self.modes[0]]
            weights = np.array([self.weights(replicate, n) for replicate in replicates])
            return weighted(problem, dict.fromkeys(self.modes, weights))

        return of

    def holds_copies(self, problem: Factorization) -> bool:
        return problem.loss.entrywise


@dataclass(frozen=True)
class Folds(Rows):
    """Replicates for cross-validation, which each leave out one of `folds` sets of rows."""

    name = "folds"
    folds: int = 2

    def weights(self, replicate: int, n: int) -> Matrix:
        deal, left_out = divmod(replicate, self.folds)
        parts = self._generator(deal).permutation(math.ceil(n / self.block)) % self.folds
        return (parts.repeat(self.block)[:n] != left_out) * self.folds / (self.folds - 1)


def weighted(problem: Kind, weights: Mapping[int, Matrix]) -> Kind:
    """Return the problem in which each run has its own `[runs, n]` weights on some modes' rows.

    Its factors are those of X times `scales_of` these weights.
    """
    data, as_weights = problem.data, not _weights_by_scaling(problem)
    scales = {
        mode: torch.from_numpy(w if as_weights else scales_of(problem, w)).to(
            problem.device, problem.dtype
        )
        for mode, w in weights.items()
    }
    if as_weights and not problem.loss.entrywise:
        return replace(problem, data=Reweighted(data, scales))
    if as_weights and type(data) is Sparse and data.weights is None:  # its zeros need weights too
        data = SparseWithZeros(data.shape, data.indices, data.values)
    return replace(problem, data=Rescaled(data, scales, as_weights))


def _weights_by_scaling(problem: Factorization) -> bool:
    """Return whether a row can be given a weight by scaling the data and the factor there."""
    return problem.loss.weights_by_scaling and not problem.model.shaped


def scales_of(problem: Factorization, weights: Matrix) -> Matrix:
    """Return the factors for a row of the data and the model that give its loss these weights."""
    if _weights_by_scaling(problem):
        return weights ** (1 / problem.loss.degree)
    return np.ones_like(weights)
