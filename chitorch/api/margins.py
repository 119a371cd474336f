"""The warning about row numbers and totals, which a table often has but which are no data.

They are told by their values, in a few lines of the table. A telling label lowers the evidence that
is needed. Each function looks for columns, and is given the transpose to look for rows.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from chitorch.data import Data
from chitorch.data.dense import Dense
from chitorch.data.masked import Masked, values_and_weights
from chitorch.errors import warn
from chitorch.result import Axis, Matrix

_COUNTER_LABEL = re.compile(r"unnamed: [\d.]+|(level_\d|index|(\w+[ _.])?id|row|no|nr)\.?|#", re.I)
_TOTAL_LABEL = re.compile(r"((grand|row|col|column)[ _.]?)?(totals?|sums?|all)", re.I)

_ENTRIES = 2**16  # that are looked at, in as many rows as the next line allows
_FEWEST_ROWS, _MOST_ROWS = 8, 64
_EDGE = 3  # the columns at either end that are tried as row numbers in any order
_NEARLY = 0.01  # the relative gap within which a run of columns is tried as a total
_WITNESSES = 64  # the columns that are asked whether the table is made by a formula

# Without a telling label, fewer than these could well be a coincidence.
_IN_ORDER, _SHUFFLED = 8, 20  # consecutive numbers
_SUMS, _TERMS, _TERMS_OF_LOW_RANK = 5, 3, 8


def check(name: str, data: Data, axes: Sequence[Axis] | None) -> None:
    """Warn if a dense matrix has a column or row that numbers the others, or adds them up."""
    if not isinstance(data, Dense | Masked) or len(data.shape) != 2 or min(data.shape) < 2:
        return
    values, weights = values_and_weights(data)
    tables = {
        "column": _Table(values, weights, axes[1] if axes else None),
        "row": _Table(values.T, None if weights is None else weights.T, axes[0] if axes else None),
    }
    with np.errstate(all="ignore"):
        counters = {line: _counters(table) for line, table in tables.items()}
        if not axes and all(counters.values()):  # a formula in i and j, such as min(i, j)
            return
        found = []
        for (line, table), across in zip(tables.items(), ("row", "column"), strict=True):
            found += [f"{line} {table.title(at)} numbers the {across}s" for at in counters[line]]
            if (at := _total(table, counters[line], counters[across])) is not None:
                found.append(f"{line} {table.title(at)} holds the totals of the other {line}s")
    if found:
        warn(
            f"in {name}, it seems that {', and '.join(found)}. That is fitted like any data, and "
            "can dominate the fit: drop it, unless it is a measurement",
            UserWarning,
        )


@dataclass(frozen=True)
class _Table:
    """A matrix on any device, with its weights and the labels of its columns, if it has any."""

    values: Tensor
    weights: Tensor | None
    axis: Axis | None

    def entries(self, index: Any) -> Matrix:
        """Return the entries at a NumPy index in float64, with NaN where they are missing."""
        part = self.values[index].cpu().numpy().astype(float)
        if self.weights is not None:
            part[self.weights[index].cpu().numpy() == 0] = np.nan
        return part

    def some_rows(self) -> NDArray[np.intp]:
        """Return the numbers of a few rows, spread evenly."""
        height, width = self.values.shape
        count = min(height, _MOST_ROWS, max(_FEWEST_ROWS, _ENTRIES // width))
        return np.arange(count) * (height // count)

    def is_called(self, column: int, pattern: re.Pattern[str]) -> bool:
        """Return whether a column has a label that matches `pattern`."""
        return bool(self.axis and pattern.fullmatch(str(self.axis.labels[column]).strip()))

    def title(self, column: int) -> str:
        """Return what a message calls a column."""
        return repr(self.axis.labels[column : column + 1].tolist()[0] if self.axis else column)


def _counters(table: _Table) -> list[int]:
    """Return the columns that number the rows."""
    rows, width = table.some_rows(), table.values.shape[1]
    sample = table.entries(rows)
    rising = np.flatnonzero((sample[:-1] - sample[0] == rows[:-1, None]).all(0))[: 2 * _EDGE]
    tried = sorted({*range(width)[:_EDGE], *range(width)[-_EDGE:], *rising.tolist()})
    named, unnamed = [], []
    for column in tried:
        if not _are_distinct_integers(sample[:-1, column]):
            continue
        values = table.entries(np.s_[:, column])
        if table.is_called(column, _COUNTER_LABEL):
            steps = np.diff(values[:-1])  # rows may have been dropped or shuffled since
            is_unnamed = table.title(column).lower().startswith("'unnamed")
            if len(steps) > 1 and (is_unnamed or (steps > 0).all() or _counts(values)):
                named.append(column)
        elif _counts(values) or _counts(values[:-1]):  # the last row may be one of totals
            unnamed.append(column)
    if unnamed and (2 * len(unnamed) > len(tried) or _is_natural(table, unnamed[0], tried)):
        return named
    return sorted(named + unnamed)


def _are_distinct_integers(values: Matrix) -> bool:
    return bool((values == values.round()).all()) and len(np.unique(values)) == len(values)


def _counts(values: Matrix) -> bool:
    """Return whether the values are consecutive integers, in order or, if many, in any order."""
    if len(values) >= _SHUFFLED and np.ptp(values) == len(values) - 1:
        return _are_distinct_integers(values)
    return len(values) >= _IN_ORDER and bool((np.diff(values) == 1).all())


def _is_natural(table: _Table, counter: int, tried: list[int]) -> bool:
    """Return whether a column of consecutive numbers belongs with the others.

    It does if it is exactly a combination of them, as in a matrix of low rank, or if one of them is
    exactly a polynomial in it, as in a table of products or powers.
    """
    columns = sorted({*range(table.values.shape[1])[:_WITNESSES], *tried, counter})
    block = table.entries(np.s_[: 4 * _WITNESSES, columns])
    counts = block[:, columns.index(counter)]
    block, counts = block[np.isfinite(counts)], counts[np.isfinite(counts)]
    is_copy = np.ptp((block - counts[:, None])[:-1], axis=0) == 0
    others = block[:, (np.ptp(block, axis=0) > 0) & ~is_copy]  # which leaves out those with gaps
    if not others.size:
        return bool(np.isfinite(block).all())
    powers = np.vander((counts - counts.mean()) / np.ptp(counts), 4)
    return _spans(powers, others) or _spans(others / abs(others).max(0), counts[:, None])


def _spans(basis: Matrix, columns: Matrix) -> bool:
    """Return whether any of the columns is a combination of a basis that does not span them all."""
    columns = columns / abs(columns).max(0)
    solution, _, rank, _ = np.linalg.lstsq(basis, columns, rcond=1e-6)
    misfit = abs(basis @ solution - columns).max(0)
    return bool(rank < len(basis) - 1 and (misfit < 1e-6 * np.ptp(columns, axis=0)).any())


def _total(table: _Table, counters: list[int], counting_rows: list[int]) -> int | None:
    """Return the column that is the sum of the others, with or without the `counters`."""
    sample = table.entries(np.setdiff1d(table.some_rows(), counting_rows))
    if counters and (column := _sum_among(table, sample)) is not None:
        return column
    sample[:, counters] = 0
    if (column := _sum_among(table, sample)) is not None:
        return column
    for order in (np.s_[:], np.s_[::-1]):  # a total follows its terms, or precedes them
        if (inside := _run_before_total(np.nan_to_num(sample[:, order]))) is not None:
            return _sum_among(table, np.where(inside[order], sample, 0))
    return None


def _run_before_total(sample: Matrix) -> NDArray[np.bool_] | None:
    """Return which columns form a run whose last is about the sum of the rest, if any do.

    The run begins at one of the first columns. The others are further measurements, such as a pH.
    """
    places, firsts = np.arange(sample.shape[1]), np.arange(sample.shape[1])[: _EDGE + 1]
    before = sample.cumsum(1) - sample
    gaps = abs((sample - before)[:, None] + before[:, firsts, None]).sum(0) / abs(sample).sum(0)
    gaps[(places < firsts[:, None] + _TERMS) | np.isnan(gaps)] = np.inf
    first, last = np.unravel_index(gaps.argmin(), gaps.shape)
    return (first <= places) & (places <= last) if gaps[first, last] < _NEARLY else None


def _sum_among(table: _Table, sample: Matrix) -> int | None:
    """Return the column of these rows that is the sum of the others, as far as it was rounded."""
    gaps = np.isnan(sample)
    filled = np.where(gaps, 0, sample)
    excess = 2 * filled - filled.sum(1, keepdims=True)
    column = int(abs(excess).sum(0).argmin())
    seen = ~gaps[:, column]
    gaps, filled, excess = gaps[seen], filled[seen], excess[seen, column]
    size, width = abs(filled).sum(1), sample.shape[1]
    rounding = 1.5 * np.sqrt(width) * _last_digit(filled[:, :_WITNESSES])
    slack = np.maximum(1e-6 * size, np.minimum(rounding, 0.01 * size))
    agrees = abs(excess) <= slack
    if table.is_called(column, _TOTAL_LABEL):  # then some of its terms may have been dropped
        return column if size.any() and (excess >= -slack).all() else None
    if not (agrees | gaps.any(1)).all():
        return None
    terms = np.delete(filled[agrees], column, axis=1)
    terms = terms[np.count_nonzero(terms, axis=1) > 1]
    terms = terms[:, terms.any(0)]
    if len(np.unique(terms[:, :_WITNESSES], axis=0)) < _SUMS or terms.shape[1] < _TERMS:
        return None
    # A matrix that was made from a few small integers, or from one column, has such sums by chance.
    rank = np.linalg.matrix_rank(terms, 1e-6 * np.linalg.norm(terms))
    is_simple = rank < terms.shape[1] < _TERMS_OF_LOW_RANK and _last_digit(terms) == 1
    return None if rank == 1 or is_simple else column


def _last_digit(values: Matrix) -> float:
    """Return the power of ten, from 1 to 10⁻⁴, to which the values were rounded, or else 0."""
    units = 10.0 ** -np.arange(5)[:, None]
    rounded = (values.ravel() / units).round() * units
    whole = (abs(values.ravel() - rounded) <= 2e-7 * abs(rounded)).all(1)
    return float(units[whole].max(initial=0))
