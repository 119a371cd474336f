"""`Bootstrap`, which `bootstrap` returns: its intervals, table, plot and file."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from chitorch.analysis.host_factors import split_weights
from chitorch.checks import Integer, Real, nonnegative_number, whole_number
from chitorch.drawing.bands import draw_bands
from chitorch.drawing.text import texts_of
from chitorch.result import archive
from chitorch.result.display import as_block, table_as_html, table_as_text
from chitorch.result.file import to_numpy
from chitorch.result.values import Floats, Result, decode_result, encode_result, title_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FITS = ("result", "consensus")
_BLOCK = 2**18  # entries


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap:
    """A factorization of X with fits to resampled copies of X, which show how certain it is.

    Attributes:
        result: the best fit to X itself. All else is in the order and on the scale of its factors.
        stability: for each component, from 0 to 1, the mean similarity to its partner in a
            replicate: the product of their cosines, over the modes whose rows were not drawn. A
            component that is fixed in all of those is judged by its amounts in the samples.
        consensus: the fit to X of the replicates' median factors, with that of `mode` refitted.
        replicates: for each mode, `[n_replicates, n, rank]`: every replicate's factor.
        resample: how the copies were made, such as `"counts"` or `"rows"`.
        mode: the mode whose rows are the samples.

    See Also:
        `bootstrap`: makes one. `load`: reads a saved one.

    Examples:
        >>> import chitorch, numpy
        >>> X = numpy.random.default_rng(0).random((20, 4))
        >>> found = chitorch.bootstrap(X, 1, n_replicates=5, random_state=0)
        >>> lower, upper = found.interval(1)
        >>> found.replicates[1].shape, lower.shape
        ((5, 4, 1), (4, 1))
    """

    result: Result
    stability: NDArray[np.float64]
    consensus: Result
    replicates: list[NDArray[np.floating[Any]]]
    resample: str
    mode: int

    def interval(self, mode: Integer, level: Real = 0.9) -> tuple[Floats, Floats]:
        """Return percentile intervals for a factor's entries (Efron and Tibshirani 1993).

        Args:
            mode: the mode of the factor.
            level: the share of the replicates between the bounds.

        Returns:
            The lower and the upper bounds, each `[n, rank]`.
        """
        order = len(self.replicates)
        if not -order <= (mode := whole_number("mode", mode, -sys.maxsize)) < order:
            raise ValueError(f"mode names mode {mode}, but the data has only {order} modes")
        if not 0 < (level := nonnegative_number("level", level)) < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.9, not {level:g}")
        lower, upper = quantiles(self.replicates[mode], [(1 - level) / 2, (1 + level) / 2])
        return lower, upper

    @property
    def table(self) -> dict[str, NDArray[Any]]:
        """A summary with one entry per component, ready for `pandas.DataFrame`.

        The columns are `component`, `size` (its norm in `result`) and `stability`.
        """
        factors = [to_numpy(factor).astype(float) for factor in self.result.factors]
        names = self.result.components
        return {
            "component": names.labels if names else np.arange(len(self.stability)),
            "size": split_weights(factors)[0],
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

        The band is smooth on a continuous axis, and has a step for each row on any other.

        Args:
            mode: the mode to draw; by default the first that is not the samples', and for
                `parafac2` the columns'.
            ax: one axes for each component; new ones if `None`.
            level: the share of the replicates inside the band.

        Returns:
            The axes, as an array.
        """
        if mode is None:
            mode = 2 if self.result.profiles else int(self.mode == 0)
        bounds, axes = self.interval(mode, level), self.result.axes
        components = zip(texts_of(self.table["component"]), self.stability, strict=True)
        return draw_bands(
            ax,
            to_numpy(self.result.factors[mode]),
            bounds,
            titles=[f"{name}: stability {value:.2f}" for name, value in components],
            axis=axes[mode] if axes else None,
            band_name=f"{100 * level:g} % of the replicates",
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write both fits and the replicates to a file that `chitorch.load` reads.

        Args:
            path: the file, which is replaced atomically. No suffix is added.
        """
        header: archive.Header = {"resample": self.resample, "mode": self.mode}
        arrays = {f"replicates_{mode}": array for mode, array in enumerate(self.replicates)}
        for name in _FITS:
            header[name], own = encode_result(getattr(self, name))
            arrays |= {f"{name}/{key}": array for key, array in own.items()}
        archive.write(path, "bootstrap", header, arrays | {"stability": self.stability})

    def __repr__(self) -> str:
        return f"{self._title()}\n{table_as_text(self.table)}"

    def _repr_html_(self) -> str:
        return as_block(self._title(), table_as_html(self.table))

    def _title(self) -> str:
        count = len(self.replicates[0])
        return f"Bootstrap of {title_of(self.result)}: {count} replicates by {self.resample}"


def quantiles(replicates: Floats, levels: list[float]) -> Floats:
    """Return `[levels, n, rank]` quantiles, by blocks of rows since NumPy sorts a whole copy."""
    blocks = np.array_split(replicates, min(replicates.size // _BLOCK + 1, replicates.shape[1]), 1)
    return np.concatenate([np.quantile(block, levels, axis=0) for block in blocks], 1)


def decode_bootstrap(header: archive.Header, arrays: archive.Arrays) -> Bootstrap:
    """Return the bootstrap that `Bootstrap.save` wrote. The format is in docs/files.md."""
    result, consensus = (
        decode_result(header | header[name], archive.folder(arrays, f"{name}/")) for name in _FITS
    )
    return Bootstrap(
        result=result,
        consensus=consensus,
        stability=arrays["stability"],
        replicates=[arrays[f"replicates_{mode}"] for mode in range(len(result.factors))],
        resample=header["resample"],
        mode=header["mode"],
    )
