"""Folds that follow from what the rows hold, so that the order of the rows does not matter."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from chitorch.data import Data
from chitorch.problems.replicates import Rows
from chitorch.result import Matrix

FOLDS = 5


@dataclass(frozen=True, kw_only=True)
class DealtFolds(Rows):
    """Replicates that each leave out one fold. `labels` has a digit for each row, its fold."""

    name = "dealt folds"
    labels: str

    @staticmethod
    def of(places: NDArray[np.int64], modes: tuple[int, ...], starts: int = 1) -> "DealtFolds":
        """Deal the rows to the folds in turn, in the order of their `places`."""
        count = min(FOLDS, len(places))
        labels = (places % count + ord("0")).astype(np.uint8).tobytes().decode()
        return DealtFolds(count, starts, 0, modes, labels=labels)

    @property
    def of_rows(self) -> NDArray[np.int64]:
        """The fold of each row."""
        return np.frombuffer(self.labels.encode(), np.uint8).astype(np.int64) - ord("0")

    @property
    def all_weights(self) -> Matrix:
        """The weights of the rows in each replicate, `[count, n]`."""
        return np.array([self.weights(fold, len(self.labels)) for fold in range(self.count)])

    def weights(self, replicate: int, n: int) -> Matrix:
        return (self.of_rows != replicate) * self.count / (self.count - 1)


def places_by_size(data: Data) -> list[NDArray[np.int64]]:
    """Return, for each mode, the place of each row when the rows are sorted by size.

    Dealing in this order gives each fold its share of the large rows. The size is a sum of squares
    with slightly uneven weights, which follow from the other modes' sizes and so break ties.
    """
    squares = data.squared()
    sizes = squares.row_sums()
    weights = [1 + np.sin(100 * size / (size.max() or 1)) / 10 for size in sizes]
    return [size.argsort(kind="stable").argsort() for size in squares.row_sums(weights)]
