"""`Attribution`, which `attribute` returns: its tables, intervals, plot and file."""

import os
import sys
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from chitorch.checks import Real, flag, nonnegative_number
from chitorch.drawing.stacks import draw_stacks
from chitorch.errors import warn
from chitorch.extras import require
from chitorch.result import Axis, Matrix, archive
from chitorch.result.codec import AxisEncoder, decode_axis
from chitorch.result.display import Table, as_block, table_as_html, table_as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OF_COMPONENTS = "amounts", "evidence", "mean", "spread"
_ARRAYS = *_OF_COMPONENTS, "cosine", "misfit", "unexplained", "empty", "sizes"


class Attribution:
    """The components of a catalogue that each sample holds, as `attribute` has found them.

    If X or the catalogue has labels, the values are DataFrames and Series with those labels.
    Otherwise they are NumPy arrays.

    Attributes:
        loss: the name of the loss.

    See Also:
        `attribute`: makes one. `load`: reads a saved one.

    Examples:
        >>> import chitorch, numpy
        >>> found = chitorch.attribute([[90, 0, 10]], numpy.eye(3), loss="kl")
        >>> lower, upper = found.interval(0.9)
        >>> lower.round(), upper.round()
        (array([[75.,  0.,  5.]]), array([[106.,   3.,  16.]]))
    """

    def __init__(
        self, loss: str, axes: tuple[Axis | None, Axis | None], arrays: archive.Arrays
    ) -> None:
        self.loss, self._axes, self._arrays = loss, axes, arrays

    @property
    def amounts(self) -> Any:
        """`[samples, components]`, with X ≈ amounts @ catalogue.T. Zero where it is not held."""
        return self._labelled(self._arrays["amounts"])

    @property
    def evidence(self) -> Any:
        """`[samples, components]`: the approximate probability that the sample holds it."""
        return self._labelled(self._arrays["evidence"])

    @property
    def cosine(self) -> Any:
        """For each sample, the cosine between it and its fit. It is 0 if either is zero."""
        return self._labelled(self._arrays["cosine"])

    @property
    def misfit(self) -> Any:
        """For each sample, the variance of its residual over that of the noise: ideally about 1."""
        return self._labelled(self._arrays["misfit"])

    @property
    def unexplained(self) -> Any:
        """For each sample, whether its `misfit` is too large for the catalogue to explain it."""
        return self._labelled(self._arrays["unexplained"])

    @property
    def empty(self) -> Any:
        """For each sample, whether all of it is zero or missing. The summary leaves those out."""
        return self._labelled(self._arrays["empty"])

    @property
    def dispersion(self) -> Any:
        """For each sample, the α of the negative binomial loss. None under another loss."""
        return self._labelled(self._arrays["dispersion"]) if "dispersion" in self._arrays else None

    @property
    def table(self) -> Table:
        """A summary with one entry for each component that is held, ready for `pandas.DataFrame`.

        The columns are `component`, `samples` (how many hold it), `median` (of its amounts in
        those) and `share` (of the fit of all samples).
        """
        amounts = self._arrays["amounts"]
        held, totals = np.flatnonzero(amounts.any(0)), amounts.sum(0) * self._arrays["sizes"]
        return {
            "component": self._names()[held],
            "samples": np.count_nonzero(amounts, 0)[held],
            "median": np.array([np.median(a[a > 0]) for a in amounts.T[held]]),
            "share": totals[held] / totals.sum(),
        }

    def interval(self, level: Real = 0.9) -> tuple[Any, Any]:
        """Return intervals for the amounts, which allow for the choice of the components.

        If a sample holds a component, its amount has a gamma distribution whose variance includes
        what other plausible subsets would make of it. The upper bound is from that distribution,
        so it also says how much of a component that was not chosen could have been missed. The
        lower bound counts in the probability 1 − `evidence` that the amount is zero. If none
        of a component's channels is observed, its bounds are 0 and infinity.

        Args:
            level: the probability between the bounds.

        Returns:
            The lower and the upper bounds, each like `amounts`, which they always enclose.
        """
        from scipy.special import gammaincinv

        if not 0 < (level := nonnegative_number("level", level)) < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.9, not {level:g}")
        amounts, evidence, mean, spread = (self._arrays[name] for name in _OF_COMPONENTS)
        unobserved = np.isinf(spread)

        def exceeded_with(chance: float, held: Matrix) -> Matrix:
            bound, some = np.zeros_like(amounts), (held > chance) & (spread > 0) & ~unobserved
            centre = np.maximum(mean[some], 0.8 * spread[some])  # the mean of a half-normal
            shape = np.square(centre / spread[some])
            bound[some] = gammaincinv(shape, 1 - chance / held[some]) * centre / shape
            return bound

        lower = exceeded_with((1 + level) / 2, evidence)
        upper = exceeded_with((1 - level) / 2, np.ones_like(evidence))
        upper[unobserved] = np.inf
        return self._labelled(lower.clip(max=amounts)), self._labelled(upper.clip(min=amounts))

    def plot(self, ax: "Axes | None" = None, *, relative: bool = True) -> "Axes":
        """Draw a stacked bar for each sample, with like samples together and unexplained marked.

        Args:
            ax: the axes to draw on; new ones if `None`.
            relative: whether to draw the components' shares of each fit, or their totals.

        Returns:
            The axes.
        """
        parts = self._arrays["amounts"] * self._arrays["sizes"]
        marked, relative = self._arrays["unexplained"], flag("relative", relative)
        return draw_stacks(ax, parts, self._axes[0], self._names(), marked, relative)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a file that `chitorch.load` reads.

        Args:
            path: the file, which is replaced atomically. No suffix is added.
        """
        encoder = AxisEncoder(arrays := dict(self._arrays))
        axes = [axis and [axis.name, encoder.axis(axis)] for axis in self._axes]
        if kinds := ", ".join(sorted(encoder.unsupported)):
            warn(f"labels of type {kinds} cannot be saved, and come back as text", UserWarning)
        archive.write(path, "attribution", {"loss": self.loss, "axes": axes}, arrays)

    def __repr__(self) -> str:
        return f"{self._title()}\n{table_as_text(self.table)}"

    def _repr_html_(self) -> str:
        return as_block(self._title(), table_as_html(self.table))

    def _title(self) -> str:
        amounts, filled = self._arrays["amounts"], ~self._arrays["empty"]
        title = f"Attribution of {len(amounts)} samples to {amounts.shape[1]} components"
        title += f" under {self.loss} loss: "
        if not filled.any():
            return title + "all empty"
        return title + (
            f"{(~filled).sum()} empty; of the others, "
            * (not filled.all())
            + f"{np.count_nonzero(amounts) / filled.sum():.1f} held on average, "
            f"median cosine {np.median(self._arrays['cosine'][filled]):.3f}, "
            f"{self._arrays['unexplained'].sum()} unexplained"
        )

    def _names(self) -> NDArray[Any]:
        return self._axes[1].labels if self._axes[1] else np.arange(len(self._arrays["sizes"]))

    def _labelled(self, values: NDArray[Any]) -> Any:
        if not any(self._axes) or not (sys.modules.get("pandas") or find_spec("pandas")):
            return values
        pandas = require("pandas", "pandas", "labelled amounts")
        rows, columns = (axis and axis.index for axis in self._axes)
        if values.ndim == 1:
            return pandas.Series(values, rows)
        return pandas.DataFrame(values, rows, columns)


def decode_attribution(header: archive.Header, arrays: archive.Arrays) -> Attribution:
    """Return the attribution that `Attribution.save` wrote. The format is in docs/files.md."""
    samples, components = (
        axis and decode_axis(axis[0], axis[1], arrays) for axis in header["axes"]
    )
    names = [*_ARRAYS, *arrays.keys() & {"dispersion"}]
    return Attribution(header["loss"], (samples, components), {n: arrays[n] for n in names})
