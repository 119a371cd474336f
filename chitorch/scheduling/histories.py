"""The values of f of all runs, stored so that a long run takes no room in the short ones."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]


class Histories:
    """For each run, f at the start and after each iteration, in one flat buffer.

    A run that outgrows its part of the buffer moves to a new part of twice the length.
    """

    def __init__(self, rows: Collection[NDArray[np.float64]] = ()) -> None:
        self._values, self._used = np.empty(0), 0
        self._offset, self._room = np.zeros((2, 0), np.int64)
        self.append(rows)

    def append(self, rows: Collection[NDArray[np.float64]]) -> None:
        """Add a run for each row of values."""
        rooms = np.array([len(row) for row in rows], np.int64)
        first = self._allocate(int(rooms.sum()))
        self._values[first : self._used] = np.concatenate([np.empty(0), *rows])
        self._offset = np.append(self._offset, first + rooms.cumsum() - rooms)
        self._room = np.append(self._room, rooms)

    def of(self, run: int, age: int) -> NDArray[np.float64]:
        """Return a view of a run's values up to this age."""
        return self._values[self._offset[run] : self._offset[run] + age + 1]

    def at(self, runs: Integers | int, ages: Integers | int) -> NDArray[np.float64]:
        """Return the values of these runs at these ages, which are broadcast together."""
        return self._values[self._offset[runs] + ages]

    def write(self, runs: Integers, ages: Integers, values: NDArray[np.float64]) -> None:
        """Store `[runs, k]` values at `[runs, k]` ascending ages."""
        for row in np.flatnonzero(ages[:, -1] >= self._room[runs]).tolist():
            run, room = runs[row], 2 * int(ages[row, -1]) + 64
            old, first = self.of(run, self._room[run] - 1), self._allocate(room)
            self._values[first : first + len(old)] = old
            self._offset[run], self._room[run] = first, room
        self._values[self._offset[runs, None] + ages] = values

    def _allocate(self, count: int) -> int:
        """Reserve room for so many values, and return where it begins."""
        first, self._used = self._used, self._used + count
        if self._used > len(self._values):
            self._values = np.concatenate([self._values[:first], np.zeros(self._used + count)])
        return first
