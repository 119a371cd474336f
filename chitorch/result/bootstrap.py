"""What `bootstrap` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from chitorch.result.values import Result

if TYPE_CHECKING:
    pass


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap:
    """A fit, and how far it recurs in replicates of the data.

    Attributes:
        result: the best fit to X itself. All else is in the order and on the scale of its factors.
        stability: for each component, from 0 to 1, the mean likeness to its partner in a
            replicate: the product of their cosines, over the modes whose rows were not drawn.
        consensus: the fit to X of the replicates' median factors, with that of `mode` refitted.
        replicates: for each mode, `[n_replicates, n, rank]`: every replicate's factor.
        resample: `"counts"`, `"rows"`, `"halves"` or `"starts"`.
        mode: whose rows are the samples.
    """

    result: Result
    stability: NDArray[np.float64]
    consensus: Result
    replicates: list[NDArray[np.floating[Any]]]
    resample: str
    mode: int
