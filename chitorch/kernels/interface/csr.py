"""The argument of the sparse products: a tensor in compressed sparse row (CSR) format."""

from typing import NamedTuple

import torch
from torch import Tensor


class CSR(NamedTuple):
    """The nonzeros of a tensor, grouped by their row in its first mode.

    The entries of a row may be in any order. The arrays are often the user's own, so they are never
    written to, and they keep their dtypes: int32 or int64, and for the values also a float.

    Attributes:
        starts: `[n + 1]`, where each row's entries begin. The first is 0.
        places: for each other mode, the entries' indices in it.
    """

    starts: Tensor
    places: tuple[Tensor, ...]
    values: Tensor

    def rows(self) -> Tensor:
        """Return each entry's row, in int64."""
        return torch.repeat_interleave(self.starts.diff().long(), output_size=len(self.values))

    def to(self, device: torch.device) -> "CSR":
        places = tuple(place.to(device) for place in self.places)
        return CSR(self.starts.to(device), places, self.values.to(device))
