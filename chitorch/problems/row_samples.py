"""Samples of the rows of a tall matrix, whose problems stand in for the whole.

The starts of a search differ in H, which a sample of the rows shows almost as well as all of them.
Each row is weighted so that a sample's f estimates the whole f. A uniform sample would miss a
component that few rows hold. So a row is drawn more often the worse a pilot fit explains it, or the
more that fit leans on it. The samples are nested, by priority sampling (Duffield, Lund and Thorup
2007).
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data import Data, in_blocks
from chitorch.data.compressed import Compressed
from chitorch.problems.cp import CP, profiles_of
from chitorch.problems.replicates import weighted

_PILOT_ROWS = 2**12
_WHOLE = 2**21  # entries: a larger sample is worked on in blocks, to spare memory


class RowSamples:
    """The samples of up to `largest` rows of a problem, which are read once."""

    def __init__(self, problem: CP, largest: int, seed: int) -> None:
        self._problem, n = problem, problem.data.shape[0]
        generator = np.random.default_rng([0, 10, seed])
        self._sizes = _importance(problem, generator)
        self._priorities = self._sizes / (1 - generator.random(n))
        self._ranking = np.argsort(-self._priorities)[: largest + 1]
        self._largest = self.rows(largest)
        scales = torch.from_numpy(self._scales(largest))
        self._data = problem.data.take(0, self._largest).rows_scaled(0, scales)

    def rows(self, count: int) -> NDArray[np.intp]:
        """Return the rows of the sample of this size, in ascending order."""
        return np.sort(self._ranking[:count])

    def _weights(self, count: int) -> NDArray[np.float64]:
        """Return the weights of a sample's rows, which are 1 on average."""
        threshold, share = self._priorities[self._ranking[count]], count / len(self._sizes)
        return np.maximum(threshold / self._sizes[self.rows(count)], 1) * share

    def _scales(self, count: int) -> NDArray[np.float64]:
        """Return what a sample's rows are multiplied by, which weighs them if the loss allows it.

        All share the factor √(n / count), which keeps the lengths of W's columns as they are.
        """
        loss, growth = self._problem.loss, math.sqrt(len(self._sizes) / count)
        return growth * self._weights(count) ** (loss.weights_by_scaling and 1 / loss.degree)

    def problem(self, count: int, dtype: torch.dtype) -> CP:
        """Return the problem on the sample of this size. Its H is in the units of the whole's."""
        whole, data, largest = self._problem, self._data, len(self._largest)
        model, loss, share = whole.model, whole.loss, count / whole.data.shape[0]
        if count < largest:
            places = self._largest.searchsorted(self.rows(count))
            scales = self._scales(count) / self._scales(largest)[places]
            data = data.take(0, places).rows_scaled(0, torch.from_numpy(scales))
        data, growth = in_blocks(data, _WHOLE), share**-0.5
        survey, ratio = data.survey(), growth**loss.degree * share  # of this loss to the whole
        profiles = model.profiles and profiles_of(data, survey.weight)[0]
        changes = {"sizes": data.shape, "occupied": survey.occupied, "profiles": profiles}
        sample = replace(
            whole,
            data=data.on(whole.device, dtype),
            model=replace(model, **changes, init=(), places=None),  # type: ignore[arg-type]
            loss=loss.in_units(1 / growth),
            penalty=whole.penalty and whole.penalty.scaled(ratio, {0: growth}),
            unit=whole.unit / ratio,
            norm2=survey.norm2,
            size=whole.size * ratio,
        )
        return (
            sample if loss.weights_by_scaling else weighted(sample, {0: self._weights(count)[None]})
        )


def _importance(problem: CP, generator: np.random.Generator) -> NDArray[np.float64]:
    """Return how often each row should be drawn, relative to the others.

    The pilot fit is a truncated SVD of a uniform sample, with rows and columns weighted as the loss
    weighs them. A third of the draws are uniform, a third go by the rows' leverage in that fit, and
    a third by the squares of their errors.
    """
    data, rank, n = problem.data, problem.model.rank, problem.data.shape[0]
    down, across = problem.row_metric.to(data.dtype).split(list(data.shape))
    some = np.sort(generator.choice(n, min(_PILOT_ROWS, n), replace=False))
    pilot = data.take(0, some).rows_scaled(0, down[torch.from_numpy(some)]).rows_scaled(1, across)
    sketch = Compressed(pilot, min(rank + 5, *pilot.shape), 0).factors[1].cpu()
    _, values, vectors = torch.linalg.svd(sketch, full_matrices=False)
    inverses = 1 / values[:rank].clamp(min=1e-3 * float(values[0]) + 1e-30)
    factors = down[None, None], torch.cat([vectors[:rank].to(across) * across, across[None]])[None]
    task = partial(_errors_and_leverages, inverses / inverses.max())
    errors, leverages = in_blocks(data).sum_blocks(task, factors, 0).cpu().numpy()
    sizes = [np.square(errors.clip(min=0)), leverages]
    return sum((size / (size.mean() or math.inf) for size in sizes), np.ones(n))


def _errors_and_leverages(inverses: Tensor, block: Data, factors: list[Tensor]) -> Tensor:
    """Return both for each row, `[2, n]`. The last row of the second factor weighs the columns."""
    down, (vectors, across) = factors[0], factors[1].split([len(inverses), 1], 1)
    rows = down.new_empty(1, len(inverses), down.shape[2])
    along = (block.plan([rows, vectors], [0])[0]() * down)[0].double().square()
    norms = (block.squared().plan([down, across.square()], [0])[0]() * down.square())[0, 0]
    return torch.stack([norms - along.sum(0), inverses.to(along).square() @ along])
