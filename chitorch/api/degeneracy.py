"""Warnings about a fit that minimises f but is useless: zero, or absurd where data is missing."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from chitorch.api.factors import per_mode
from chitorch.api.inputs import Input
from chitorch.api.spikes import Spike, tallest_spikes
from chitorch.api.wrap import is_one_step
from chitorch.data import Data
from chitorch.errors import DegeneracyWarning, warn
from chitorch.options import Settings
from chitorch.problems import Factorization
from chitorch.result import Matrix, Result
from chitorch.result.file import float64_arrays

Index = tuple[int, ...]

_NOTHING = 1e-4  # the components' norms over the data's; l2 takes them to zero only in the limit
_FAR = 5.0  # a model's entry over the largest of the data
_FAINT = 0.4  # a component over the noise, entry by entry; many entries together tell more
_CLIMBS = 3
_MOST_PEAKS = 8  # each costs a pass over the weights


def check(result: Result, given: Input, options: Settings, problem: Factorization) -> None:
    """Warn if `result` is useless as a model of `given`."""
    if is_one_step() or not given.survey.norm2:
        return
    factors = float64_arrays(result.factors)
    fit = _Fit(factors, result.relative_error, given, options, problem)
    signed = result.model == "cp"
    if fault := fit.why_zero(signed) or fit.why_wild_in_a_gap() or fit.why_spiked():
        warn(fault, DegeneracyWarning)


class _Fit:
    """Fitted `[n, rank]` factors, together with the data and options of their fit."""

    def __init__(
        self,
        factors: list[Matrix],
        error: float,
        given: Input,
        options: Settings,
        problem: Factorization,
    ) -> None:
        self.factors, self.error, self.given, self.options = factors, error, given, options
        self.survey, self.shape, self.rank = given.survey, given.data.shape, factors[0].shape[1]
        self.size, self.free = problem.size * problem.unit, sorted(problem.model.free)
        self.largest = max(self.survey.largest, -self.survey.smallest)
        self.fixed = set(range(len(factors))) - set(self.free)

    def why_zero(self, signed: bool) -> str | None:
        """Return a warning if the model is zero. With `signed`, the free modes may be negative."""
        norms = np.prod([np.linalg.norm(factor, axis=0) for factor in self.factors], axis=0)
        if norms.sum() > _NOTHING * math.sqrt(self.survey.norm2):
            return None
        penalties = [name for name in ("l1", "l2") if self._penalty(name)]
        descent = self._descent() if penalties and self.fixed else np.ones(1)
        if penalties and descent.max() > 0:
            mild = ", ".join(
                f"{name}={min(self._penalty_costing(name, 0.01), self._penalty(name) / 10):.1g}"
                for name in penalties
            )
            return (
                "the penalty has shrunk every component to zero, so the model explains nothing. "
                f"Lower {' and '.join(penalties)}: for data of this scale, start from {mild}"
            )
        remedy = "Check the fixed factors" if self.fixed else "Raise n_init, or use cp"
        undecided = signed or len(self.free) > 1  # the sign of the descent does not settle it
        if penalties and descent.any() and undecided:
            remedy += f", and if they are right, lower {' and '.join(penalties)}"
        return f"every component is zero: none was found that explains any of the data. {remedy}"

    def why_wild_in_a_gap(self) -> str | None:
        """Return a warning if the model fills a gap with a huge value that nothing supports."""
        if (weights := self.given.data.weights) is None:
            return None
        for value, index in _peaks(self.factors, _FAR * self.largest):
            if not self._supported(index, weights):
                l2 = max(
                    self._penalty_costing("l2", 0.1 * max(self.error, 0.1)), 5 * self._penalty("l2")
                )
                spikes = tallest_spikes(self.factors, self.free, self.given, self.error)
                return (
                    f"the model fills the gap at {index} with {value:.3g}, while the observed "
                    f"entries reach only {self.largest:.3g}. They do not determine a component "
                    "there, so the filled values and that component should not be trusted. "
                    f"{self._places(spikes)}Pass l2={l2:.1g}, or lower the rank"
                )
        return None

    def why_spiked(self) -> str | None:
        """Return a warning if a factor has a tall entry that the data barely bear on."""
        if not (spikes := tallest_spikes(self.factors, self.free, self.given, self.error)):
            return None
        cost = max(spike.cost for spike in spikes)
        l2 = max(self._penalty_costing("l2", cost), 5 * self._penalty("l2"))
        return (
            f"{self._places(spikes)}Such a row is barely observed where the component is large, "
            "so the spike fits noise, and neither it nor the gaps that it fills should be trusted. "
            f"Pass l2={l2:.1g}"
        )

    def _places(self, spikes: list[Spike]) -> str:
        """Return a sentence on each spike that says where it is."""
        text = ""
        for height, mode, row, component, _ in spikes:
            label = f" ({self.given.axes[mode].labels[row]})" if self.given.axes else ""
            text += (
                f"Component {component} has a spike in row {row}{label} of mode {mode}, "
                f"{height:.3g} times its peak elsewhere. "
            )
        return text

    def _supported(self, index: Index, weights: Data) -> bool:
        """Return whether the observed entries imply the large value at `index`.

        A component's value there follows from those in its row, in its column and in the rest, as
        x₁₁ = x₁₂·x₂₁ / x₂₂. So in each it must show through the noise, and not be cancelled by
        another. That holds where a large row meets a large column, and fails for a runaway.
        """
        unknowns = self.rank * sum(self.shape[mode] for mode in self.free)
        if self.survey.weight < unknowns:  # then a small error says nothing of the noise
            return False
        rows = np.array([factor[at] for factor, at in zip(self.factors, index, strict=True)])
        component = np.abs(rows.prod(0)).argmax()
        # A box for each mode, with the peak's row in it and the rest of the others; then the rest.
        boxes = []
        for mode, factor in enumerate(self.factors):
            rest = np.abs(factor @ np.delete(rows, mode, 0).prod(0)) <= 2 * self.largest
            box = np.tile(rest, (len(rows) + 1, 1))
            box[mode] = np.arange(len(factor)) == index[mode]
            squares = (factor[:, component] / rows[mode, component]) ** 2
            boxes.append(torch.from_numpy(np.stack([box * squares, box], 1)).to(weights.device))
        sums = weights.on(weights.device, torch.float64).plan(boxes, [0])[0]() * boxes[0]
        needed = self.free + [len(rows)] * (len(self.free) > 1)
        energy, weight = sums.sum(2)[needed].T.cpu()
        size = abs(rows[:, component].prod()) * (energy / weight).sqrt()
        noise = self.error * math.sqrt(self.survey.norm2 / self.survey.weight)
        return bool(((size > _FAINT * noise) & (size < self.largest)).all())

    def _descent(self) -> Matrix:
        """Return the direction of descent of a zero factor, if the other free ones are constant."""
        data, rows = self.given.data, []
        for mode, factor in enumerate(self.factors):
            held = factor / (np.abs(factor).max() or 1)
            columns = held if mode in self.fixed else np.ones_like(factor)
            rows.append(torch.from_numpy(columns.T.copy())[None].to(data.device, data.dtype))
        return np.asarray(data.plan(rows, self.free[:1])[0]().cpu(), float)

    def _penalty(self, name: str) -> float:
        """Return the largest `l1` or `l2` of a free mode."""
        values = per_mode(name, getattr(self.options, name), len(self.shape))
        return max(values[mode] for mode in self.free)

    def _penalty_costing(self, name: str, share: float) -> float:
        """Return the `l1` or `l2` that adds this share of ‖X‖² to f, for a model of X's size."""
        component = math.sqrt(self.survey.norm2 / self.survey.weight * math.prod(self.shape))
        held = math.prod(np.linalg.norm(self.factors[m]) / math.sqrt(self.rank) for m in self.fixed)
        column = (component / math.sqrt(self.rank) / held) ** (1 / len(self.free))
        sizes = (column**2 if name == "l2" else column * self.shape[m] ** 0.5 for m in self.free)
        return float(share * self.size / self.rank / sum(sizes))


def _peaks(factors: list[Matrix], limit: float) -> Iterator[tuple[float, Index]]:
    """Yield entries of the model beyond ±`limit`, largest first, without building it.

    They are found by climbing along fibres, from each component's own peak and from the rows whose
    entries could be the largest.
    """
    sizes = [np.abs(factor) for factor in factors]
    tops = np.array([size.max(0) for size in sizes])
    if tops.prod(0).sum() <= limit:
        return
    at = []
    for mode, size in enumerate(sizes):
        room = size @ np.delete(tops, mode, 0).prod(0)
        at.append(np.append(size.argmax(0), np.resize(np.argsort(-room), _MOST_PEAKS)))
    for mode in [*range(len(factors))][::-1] * _CLIMBS:
        others = [factors[other][at[other]] for other in range(len(factors)) if other != mode]
        at[mode] = np.abs(np.prod(others, axis=0) @ factors[mode].T).argmax(1)
    ends = np.unique(at, axis=1)
    values = np.prod([f[rows] for f, rows in zip(factors, ends, strict=True)], axis=0).sum(1)
    for end in np.argsort(-np.abs(values))[:_MOST_PEAKS]:
        if abs(values[end]) > limit:
            yield float(values[end]), tuple(ends[:, end].tolist())
