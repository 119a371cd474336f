"""What `bootstrap` returns."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray

from chitorch.checks import Integer, Real, nonnegative_number, whole_number
from chitorch.result.display import as_block, table_as_html, table_as_text, title_of
from chitorch.result.values import Floats, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap:
    """A fit, and how far it recurs in replicates of the data.

    Attributes:
        result: the best fit to X itself. All else is in the order and on the scale of its factors.
        stability: for each component, from 0 to 1, the mean likeness to its partner in a
            replicate: the product of their cosines, over the modes whose rows were not drawn. A
            component that is fixed in all of those is judged by its amounts in the samples.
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

    def interval(self, mode: Integer, level: Real = 0.9) -> tuple[Floats, Floats]:
        """Lower and upper bounds for the entries of a factor: percentiles of the `replicates`.

        Args:
            mode: whose factor.
            level: the share of the replicates between the bounds.
        """
        order = len(self.replicates)
        if not -order <= (mode := whole_number("mode", mode, -sys.maxsize)) < order:
            raise ValueError(f"mode names mode {mode}, but the data has only {order} modes")
        if not 0 < (level := nonnegative_number("level", level)) < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.9, not {level:g}")
        lower, upper = np.quantile(
            self.replicates[mode], [(1 - level) / 2, (1 + level) / 2], axis=0
        )
        return lower, upper

    @property
    def table(self) -> dict[str, NDArray[Any]]:
        """Columns with one entry per component, ready for `pandas.DataFrame`: `component`;
        `size`, its norm in `result`; and `stability`."""
        norms = [
            torch.as_tensor(factor, device="cpu").double().norm(dim=0)
            for factor in self.result.factors
        ]
        names = self.result.components
        return {
            "component": names.labels if names else np.arange(len(self.stability)),
            "size": torch.stack(norms).prod(0).numpy(),
            "stability": self.stability,
        }

    def plot(
        self,
        mode: Integer | None = None,
        ax: "Sequence[Axes] | np.ndarray | None" = None,
        *,
        level: Real = 0.9,
    ) -> NDArray[Any]:
        """Draw each component in a panel of its own, with the band of its `interval`.

        Args:
            mode: whose factor; by default the first that is not the samples'.
            ax: one axes for each component; new ones if `None`.
            level: as for `interval`.

        Returns:
            The axes, as an array.
        """
        from chitorch.plot.bands import bands

        return bands(self, int(self.mode == 0) if mode is None else mode, ax, level)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all of it to exactly this path, for `chitorch.load`."""
        from chitorch.analysis.files import save

        save(self, path)

    def __repr__(self) -> str:
        return f"{self._title()}\n{table_as_text(self.table)}"

    def _repr_html_(self) -> str:
        return as_block(self._title(), table_as_html(self.table))

    def _title(self) -> str:
        count = len(self.replicates[0])
        return f"Bootstrap of {title_of(self.result)}: {count} replicates by {self.resample}"
