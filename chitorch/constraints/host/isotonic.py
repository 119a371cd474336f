"""Weighted isotonic and unimodal regression in linear time."""

import numba
import numpy as np

from chitorch.constraints.host import ANY_SPLIT, NO_SPLIT, Array, Shape
from chitorch.constraints.host.cache import cache_on_disk

WORK = 6
"""The rows, each one longer than a column, of the work space that `regress` needs."""


@numba.njit(error_model="numpy")
def _pool(y: Array, w: Array, floor: float, first: int, step: int, count: int, work: Array) -> int:
    """Pool adjacent violators among `count` entries that must rise, and return the pools' number.

    The first rows of `work` get the pools' means, weights, ends and running Σ w·fit², from place 1
    on. That sum is Σ w·y² less the squared error. It is also kept for each prefix of the entries.
    """
    means, totals, ends, sums, explained = work[0], work[1], work[2], work[3], work[4 + (step < 0)]
    ends[0] = sums[0] = explained[0] = top = 0
    for i in range(count):
        mean, total = y[first + step * i], w[first + step * i]
        while top and means[top] > mean:
            mean = (mean * total + means[top] * totals[top]) / (total + totals[top])
            total, top = total + totals[top], top - 1
        top += 1
        means[top], totals[top], ends[top], fit = mean, total, i + 1, max(mean, floor)
        sums[top] = explained[i + 1] = sums[top - 1] + total * fit * fit
    return top


@numba.njit(error_model="numpy")
def regress(y: Array, w: Array, shape: Shape, work: Array) -> None:
    """Overwrite y with the nearest column of this shape. An entry of −∞ becomes zero.

    The best split follows from the regressions of all prefixes and suffixes (Stout 2008).
    """
    (floor, split), n = shape, len(y)
    if split == NO_SPLIT:
        for i in range(n):
            y[i] = max(y[i], floor) if y[i] > -np.inf else 0.0
        return
    if split == ANY_SPLIT:
        for first, step in ((0, 1), (n - 1, -1)):
            _pool(y, w, floor, first, step, n, work)
        split = 0
        for i in range(1, n + 1):
            if work[4, i] + work[5, n - i] > work[4, split] + work[5, n - split]:
                split = i
    for first, step, count in ((0, 1, split), (n - 1, -1, n - split)):
        for pool in range(_pool(y, w, floor, first, step, count, work)):
            for i in range(int(work[2, pool]), int(work[2, pool + 1])):
                y[first + step * i] = max(work[0, pool + 1], floor)


@numba.njit(error_model="numpy", nogil=True)
def project(columns: Array, weights: Array, shape: Shape) -> None:
    """Apply `regress` to all `[runs, k, n]` columns."""
    runs, k, n = columns.shape
    work = np.empty((WORK, n + 1))
    for run in range(runs):
        for s in range(k):
            regress(columns[run, s], weights[run, s], shape, work)


cache_on_disk(project)
