"""The ways to resample X. A replicate's data depends only on X, the seed and its number."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data import Data, in_blocks
from chitorch.data.boxes import Box
from chitorch.data.resampled import Redrawn, Rescaled, Reweighted
from chitorch.problems.factorization import Factorization
from chitorch.result import Matrix

_MOST_RUNS = {"cpu": 64, "cuda": 1024}  # in a round: more would take memory, and gain nothing
_MOST_ENTRIES = {"cpu": 2**22, "cuda": 2**27}  # of the replicates that are in memory at once
_MOST_UNKNOWNS = {"cpu": 2**19, "cuda": 2**27}  # in a round, which holds several copies of them
_ENOUGH_RUNS = 10  # to share the reading of X, however many unknowns they have

Kind = TypeVar("Kind", bound=Factorization)

Drawer = Callable[[np.random.Generator], Matrix]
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

    def sample_resampler(self, sample: Factorization, rows: NDArray[np.intp], n: int) -> Resampler:
        """Return the same for the problem of some of the n `rows` of X.

        A sample only gives the runs their starts, so by default all replicates share it.
        """
        return lambda _: sample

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
    def drawer(self, problem: Factorization, block: Data, x: Matrix) -> Drawer:
        """Return a function that draws values in place of a block's `x`, in the user's units."""

    def resampler(self, problem: Factorization) -> Resampler:
        data, scale = problem.data, problem.scale

        def drawer(block: Data) -> Drawer:
            return self.drawer(problem, block, (block.stored().double() * scale).cpu().numpy())

        @lru_cache(self.width(problem, data.device) // self.starts + 1)
        def drawn(replicate: int) -> Any:
            """Return the replicate's data, or if that is streamed each block's values."""
            generator = self._generator(replicate)
            if draw_whole:
                return _with_values(data, scale, draw_whole(generator))
            blocks = data.boxed_blocks()
            return {box[0].start: _compact(drawer(block)(generator)) for box, block in blocks}

        def of(replicates: Sequence[int]) -> Factorization:
            parts = list(map(drawn, replicates))

            def change(box: Box) -> Callable[[Data], Data]:
                values = [part[box[0].start] for part in parts]
                return lambda block: Redrawn(block, [_with_values(block, scale, v) for v in values])

            new = Redrawn(data, parts) if draw_whole else data.blockwise(change, varies=True)
            return replace(problem, data=new)

        draw_whole = None if data.streamed else drawer(data)
        return of

    def holds_copies(self, problem: Factorization) -> bool:
        return True


def _with_values(data: Data, scale: float, values: NDArray[Any]) -> Data:
    scaled = torch.from_numpy(np.divide(values, scale, dtype=float))
    return data.with_values(scaled.to(data.device, data.dtype))


def _compact(values: Matrix) -> NDArray[Any]:
    """Return counts in the smallest type that holds them, which is mostly one byte."""
    if values.min(initial=0) < 0 or (values != values.round()).any():
        return values
    return values.astype(np.min_scalar_type(int(min(values.max(initial=0), 2.0**63))))


class Counts(NewValues):
    """Replicates in which each count is drawn anew, with that count as its mean."""

    name = "counts"

    def drawer(self, problem: Factorization, block: Data, x: Matrix) -> Drawer:
        counts = np.where(np.abs(x - x.round()) < 1e-5 * x, x.round(), x)
        loss = problem.loss.in_units(1 / problem.scale)
        return lambda generator: loss.redraw(generator, counts).astype(float)


@dataclass(frozen=True)
class Noise(NewValues):
    """Replicates in which each entry gets normal noise, with `variance` over its weight."""

    name = "noise"
    variance: float

    def drawer(self, problem: Factorization, block: Data, x: Matrix) -> Drawer:
        given = block.weights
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
        return self.sample_resampler(problem, np.s_[:], problem.data.shape[0])

    def sample_resampler(self, sample: Factorization, rows: Any, n: int) -> Resampler:
        if self.modes[0]:
            rows, n = np.s_[:], sample.data.shape[self.modes[0]]

        def of(replicates: Sequence[int]) -> Factorization:
            weights = np.array([self.weights(replicate, n)[rows] for replicate in replicates])
            return weighted(sample, dict.fromkeys(self.modes, weights))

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
    kind: Any = partial(Rescaled, as_weights=as_weights)
    if as_weights and not problem.loss.entrywise:
        kind = Reweighted
    elif as_weights and data.implicit_zeros and not data.lists_zeros:  # they need weights too
        data = in_blocks(data.with_zeros())

    def change(box: Box) -> Callable[[Data], Data]:
        own = {mode: scale[:, box[mode]].clone() for mode, scale in scales.items()}
        return partial(_made, kind, own)

    resampled = data.blockwise(change, varies=True, weighs=kind is Reweighted)
    return replace(problem, data=resampled)


def _made(kind: Callable[..., Data], scales: Mapping[int, Tensor], block: Data) -> Data:
    return kind(block, scales)


def _weights_by_scaling(problem: Factorization) -> bool:
    """Return whether a row can be given a weight by scaling the data and the factor there."""
    return problem.loss.weights_by_scaling and not problem.model.shaped


def scales_of(problem: Factorization, weights: Matrix) -> Matrix:
    """Return the factors for a row of the data and the model that give its loss these weights."""
    if _weights_by_scaling(problem):
        return weights ** (1 / problem.loss.degree)
    return np.ones_like(weights)
