"""Data that differs from run to run: each run of a batch sees its own replicate of X."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from chitorch.data.base import Data, Sample, Step
from chitorch.data.factored import Factored
from chitorch.kernels.interface.entries import PADDING, Entries


class Resampled(Data):
    """The replicates of `base` for one batch of runs.

    They are made on the device of the work, after `base` has been checked and scaled. So they need
    not support the operations that only prepare data.
    """

    varies = True

    def __init__(self, base: Data) -> None:
        self.base = base
        self.shape, self.device, self.dtype = base.shape, base.device, base.dtype

    @property
    def weights(self) -> Data | None:
        return self.base.weights

    @property
    def cost(self) -> float:
        return self.base.cost

    @abstractmethod
    def norm2(self) -> Tensor:
        """Return Σ weight·X² for each run."""

    def residual(self, factors: Sequence[Tensor]) -> Tensor:
        """Return ‖X‖² − 2⟨X, model⟩ + ‖model‖² for each run.

        The terms cancel, but the error from that is below the noise of any replicate.
        """
        mode = int(np.argmax(self.shape))
        overlap = (self.plan(factors, [mode])[0]().double() * factors[mode]).sum((1, 2))
        if self.weights is None:
            wide = (factor.double() for factor in factors)
            squares = torch.stack([factor @ factor.mT for factor in wide]).prod(0)
        else:
            pairs = [(factor[:, :, None] * factor[:, None]).flatten(1, 2) for factor in factors]
            squares = self.weights.plan(pairs, [mode])[0]().double() * pairs[mode]
        return (self.norm2() - 2 * overlap + squares.sum((1, 2))).clamp(min=0)

    def _unsupported(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError

    survey = scaled = on = contents = asymmetry = _unsupported


class Rescaled(Resampled):
    """X with the rows of some modes multiplied by `[runs, n]` scales.

    The MTTKRP applies the scales to the factors, so that all runs still share X and one matrix
    product. With `as_weights`, `by_rows` multiplies the weights and not the values, as a
    scale-invariant loss needs.
    """

    def __init__(self, base: Data, scales: Mapping[int, Tensor], as_weights: bool = False) -> None:
        super().__init__(base)
        self.scales = {mode: scale.to(base.device) for mode, scale in scales.items()}
        self.as_weights = as_weights

    @property
    def unweighted(self) -> Data:
        return self.base.unweighted if self.as_weights else self

    def sample(self, count: int) -> Sample:
        """Return entries of X itself, which is near enough for a move to choose among them."""
        return self.base.sample(count)

    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        scales = {mode: scale[:, None] for mode, scale in self.scales.items()}
        scaled = [f * scales[mode] if mode in scales else f for mode, f in enumerate(factors)]

        def step(mode: int, mttkrp: Step) -> Tensor:
            for other in scales.keys() - {mode}:
                torch.mul(factors[other], scales[other], out=scaled[other])
            return mttkrp() * scales[mode] if mode in scales else mttkrp()

        return list(map(partial, [step] * len(modes), modes, self.base.plan(scaled, modes)))

    def norm2(self) -> Tensor:
        runs = len(next(iter(self.scales.values())))
        ones = [torch.ones(runs, n, dtype=self.dtype, device=self.device) for n in self.shape]
        power = 1 if self.as_weights else 2
        squares = [(self.scales.get(m, one) ** power)[:, None] for m, one in enumerate(ones)]
        mode = int(np.argmax(self.shape))
        return (self.base.squares.plan(squares, [mode])[0]().double() * squares[mode]).sum((1, 2))

    def _rows_of(self, mode: int) -> Entries:
        entries = self.base.by_rows(mode)
        source = entries.weights if self.as_weights else entries.values
        source = torch.ones_like(entries.values) if source is None else source
        scaled = source.repeat(len(next(iter(self.scales.values()))), 1)
        each = scaled[:, :-PADDING]
        each = each.unflatten(1, (len(entries.starts) - 1, -1)) if entries.shared else each
        for scale in self._entry_scales(entries, mode):
            each.mul_(scale)
        arrays = (entries.values, scaled) if self.as_weights else (scaled, entries.weights)
        return _with_arrays(entries, *arrays)

    def _entry_scales(self, entries: Entries, mode: int) -> Iterator[Tensor]:
        """Yield each scaled mode's multipliers, laid out to broadcast against the entries."""
        count = entries.places.shape[1] - PADDING
        for other, scale in self.scales.items():
            if other != mode:
                place = other - (other > mode)
                indices = entries.places[place, :count] - entries.others[place].start
                found = scale.index_select(1, indices)
                yield found[:, None] if entries.shared else found
            elif entries.shared:
                yield scale[:, :, None]
            else:
                yield scale.repeat_interleave(entries.starts.diff(), 1, output_size=count)


class Reweighted(Rescaled):
    """X with `[runs, n]` weights on the rows of some modes, under least squares.

    It is for factors whose constraints forbid scaling a row, and costs a Gram matrix for each row.
    """

    def __init__(self, base: Data, weights: Mapping[int, Tensor]) -> None:
        super().__init__(base, weights, as_weights=True)

    @property
    def weights(self) -> Data:
        ones = [torch.ones(1, n, dtype=self.dtype, device=self.device) for n in self.shape]
        return Rescaled(self.base.weights or Factored(ones), self.scales)


class Redrawn(Resampled):
    """Replicates that have new values at the entries that X stores: one of `parts` for each run."""

    def __init__(self, base: Data, parts: Sequence[Data]) -> None:
        super().__init__(base)
        self.parts = parts

    def plan(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Step]:
        plans = [
            part.plan([factor[run : run + 1] for factor in factors], modes)
            for run, part in enumerate(self.parts)
        ]
        return [partial(_concatenated, steps) for steps in zip(*plans, strict=True)]

    def norm2(self) -> Tensor:
        ones = [torch.ones(1, 1, n, dtype=self.dtype, device=self.device) for n in self.shape]
        return torch.stack([p.squared().plan(ones, [0])[0]().double().sum() for p in self.parts])

    def _rows_of(self, mode: int) -> Entries:
        each = [part.by_rows(mode) for part in self.parts]
        return _with_arrays(each[0], torch.cat([own.values for own in each]), each[0].weights)


def _with_arrays(entries: Entries, values: Tensor, weights: Tensor | None) -> Entries:
    """Return `entries` with other values and weights, broadcast to one shape for the kernels."""
    if weights is not None:
        values, weights = (array.contiguous() for array in torch.broadcast_tensors(values, weights))
    return replace(entries, values=values, weights=weights)


def _concatenated(steps: Sequence[Step]) -> Tensor:
    return torch.cat([step() for step in steps])
