"""`identify`: naming the components of a fit after the entries of a catalogue."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from chitorch.analysis.bootstrap_result import Bootstrap
from chitorch.analysis.catalogue import read_columns
from chitorch.analysis.host_factors import axes_of, factors_of
from chitorch.api import arrays, labels
from chitorch.api.factors import named_mode
from chitorch.api.labels import Axes
from chitorch.checks import Integer, Real, nonnegative_number
from chitorch.result import Axis, Matrix
from chitorch.result.display import Table, as_block, table_as_html, table_as_text

_LEAST_GAIN = 0.01  # what an entry must add to a mixture's cosine to stay in it
_EQUAL = 1 - 1e-12  # the cosine above which two entries differ only by rounding


class Identification(dict[str, NDArray[Any]]):
    """The table of `identify`: a dict of columns, with one row for each component.

    | column | holds |
    | --- | --- |
    | `component` | its number, or its name in `Result.components` |
    | `name` | the nearest entry of the catalogue, or `None` for a component that is zero |
    | `cosine` | their cosine, or 0 for a component that is zero |
    | `mixture` | `{name: share}`, largest first: the nearest entry alone, if that is close |
    | `mixture_cosine` | the component's cosine with that mixture |

    See Also:
        `identify`: makes one, and has an example.
    """

    def __repr__(self) -> str:
        return table_as_text(self._shown())

    def _repr_html_(self) -> str:
        return as_block("Nearest entries of the catalogue", table_as_html(self._shown()))

    def _shown(self) -> Table:
        terms = ([f"{share:.0%} {name}" for name, share in m.items()] for m in self["mixture"])
        shown = self | {"mixture": [" + ".join(own) or "none" for own in terms]}
        return {name: np.asarray(column) for name, column in shown.items()}


def identify(
    result: object, catalogue: object, *, mode: Integer | str | None = None, close: Real = 0.95
) -> Identification:
    """Name each component after the nearest entry of a catalogue, or as a mixture of a few.

    Nearness is the cosine, so no scale matters. Of equal entries, the first is named. A component
    with negative numbers in another mode has no sign of its own, and gets the one that fits better.

    Args:
        result: a `Result`, a `Bootstrap` (whose `result` is used), a tensorly `CPTensor`, a list
            of factors, the one factor `[channels, components]`, or one component as a vector.
        catalogue: `[channels, entries]`. A DataFrame's columns are the names, and its rows are
            aligned with the result's by label. An array's entries are named by their numbers.
        mode: the number or name of the mode that has the channels. By default it is found from
            the labels, or else from the lengths.
        close: the cosine from which the nearest entry is enough, and no mixture is sought.

    Returns:
        A table with a row for each component, ready for `pandas.DataFrame`. A mixture's shares are
        those of its total (of absolute values), and sum to 1.

    See Also:
        `Identification`: the columns. `match_score`: compares two whole models.

    Examples:
        >>> import chitorch, numpy
        >>> catalogue = numpy.array([[1, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
        >>> found = numpy.array([[0, 3], [0, 3], [0, 4], [5, 0]])
        >>> table = chitorch.identify(found, catalogue)
        >>> table["name"].tolist(), table["cosine"].round(2).tolist()
        ([2, 0], [1.0, 0.73])
        >>> {name: round(share, 2) for name, share in table["mixture"][1].items()}
        {0: 0.6, 1: 0.4}
    """
    if (close := nonnegative_number("close", close)) > 1:
        raise ValueError(f"close is a cosine, and must be at most 1, not {close}")
    result = result.result if isinstance(result, Bootstrap) else result
    factors, axes = _factors(result)
    entries, (channels, named) = read_columns("catalogue", catalogue, "[channels, entries]")
    mode = _mode(mode, factors, axes, entries.shape, channels)
    own = axes[mode]
    order = labels.row_order("catalogue", channels, own, "the result") if channels and own else None
    if len(entries) != len(factors[mode]):
        raise ValueError(
            f"catalogue has {len(entries)} rows, but mode {mode} has {len(factors[mode])} channels"
        )
    if not (used := entries.any(0)).any():
        raise ValueError("catalogue has no entry that is not zero")
    names = (named.labels if named else np.arange(entries.shape[1]))[used]
    entries = _unit(entries if order is None else entries[order])[:, used]

    alive = np.all([factor.any(0) for factor in factors], axis=0)
    spectra = _unit(factors[mode]) * alive
    cosines = entries.T @ spectra
    unsigned = np.any([(f < 0).any(0) & (m != mode) for m, f in enumerate(factors)], axis=0)
    signs = np.where(unsigned & (-cosines.min(0) > cosines.max(0)), -1, 1)
    spectra, cosines = spectra * signs, (cosines * signs).clip(-1, 1)
    nearest, best = _first_equal(entries, cosines.argmax(0)), cosines.max(0)

    mixtures, explained = np.array([{} for _ in best]), best.clip(min=0)
    for row in np.flatnonzero(best > 0):
        chosen, amounts = nearest[[row]], np.ones(1)
        if best[row] < close:
            *mixture, cosine = _sparse_mixture(entries, spectra[:, row])
            if cosine >= best[row] + _LEAST_GAIN:
                (chosen, amounts), explained[row] = mixture, min(cosine, 1)
        mixtures[row] = _shares(entries, names, chosen, amounts)
    components = getattr(result, "components", None)
    return Identification(
        component=components.labels.copy() if components else np.arange(len(best)),
        name=names[nearest] if alive.all() else np.where(alive, names[nearest], np.array(None)),
        cosine=best,
        mixture=mixtures,
        mixture_cosine=explained,
    )


def _factors(result: object) -> tuple[list[Matrix], Axes]:
    """Return the factors of a model, or a single one, with the labels of their rows."""
    parts = result if isinstance(result, list | tuple) else ()
    if len(parts) == 1 and np.ndim(parts[0]):
        result = parts[0]
    table = getattr(result, "ndim", None) in (1, 2) or arrays.is_anndata(result)
    if table or (parts and all(map(np.isscalar, parts))):
        factor, axes = read_columns("result", result, "[channels, components]", single=True)
        return [factor], axes[:1]
    return factors_of("result", result), axes_of("result", result)


def _mode(
    given: object, factors: list[Matrix], axes: Axes, shape: tuple[int, ...], channels: Axis | None
) -> int:
    """Return the mode that has the catalogue's channels: as given, by labels, or by length."""
    if given is not None:
        return named_mode(given, axes, len(factors), "mode")
    lengths, modes = [len(factor) for factor in factors], []
    if channels and not labels.is_default(channels):
        labelled = {m: axis for m, axis in enumerate(axes) if axis and not labels.is_default(axis)}
        modes = [m for m, axis in labelled.items() if labels.overlap(channels, axis)]
    if len(modes) != 1:
        modes = [m for m in modes or range(len(factors)) if lengths[m] == shape[0]]
    if not modes:
        raise ValueError(
            f"catalogue must be [channels, entries], but has {shape[0]} rows, and the result's "
            f"modes have {lengths}" + ": pass its transpose" * (shape[1] in lengths)
        )
    if not all(np.allclose(_unit(factors[m]), _unit(factors[modes[0]])) for m in modes[1:]):
        raise ValueError(f"catalogue's channels could be any of the modes {modes}: pass mode=")
    return modes[0]


def _unit(columns: Matrix) -> Matrix:
    """Return the columns with unit length, at any scale. Zero columns stay zero."""
    largest = np.abs(columns).max(0)
    columns = columns / np.where(largest > 0, largest, 1)
    return columns / np.linalg.norm(columns, axis=0).clip(min=1)


def _first_equal(entries: Matrix, chosen: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return, for each chosen entry, the first one that is equal to it."""
    return np.argmax(entries.T @ entries[:, chosen] > _EQUAL, axis=0)


def _sparse_mixture(entries: Matrix, spectrum: Matrix) -> tuple[Any, Any, float]:
    """Return the few entries that explain a spectrum, their amounts, and the mixture's cosine.

    This is backward elimination from the nonnegative least-squares fit of all entries (Lawson and
    Hanson 1974). Forward selection would begin with the nearest entry, which may only resemble the
    mixture and be no part of it. All columns have unit length.
    """
    import scipy.optimize  # importing it takes a while

    def fit(among: NDArray[np.intp]) -> tuple[NDArray[np.intp], Matrix, float]:
        amounts = scipy.optimize.nnls(entries[:, among], spectrum, maxiter=50 * len(among))[0]
        cosine = float(np.linalg.norm(entries[:, among] @ amounts))  # the length of a projection
        return among[amounts > 0], amounts[amounts > 0], cosine

    chosen, amounts, cosine = fit(np.arange(entries.shape[1]))
    while len(chosen) > 1:
        # The square of this ratio is what the squared error rises by without that entry.
        needed = amounts / np.linalg.norm(np.linalg.pinv(entries[:, chosen]), axis=1)
        fewer = fit(np.delete(chosen, needed.argmin()))
        if cosine - fewer[2] >= _LEAST_GAIN:
            break
        chosen, amounts, cosine = fewer
    return chosen, amounts, cosine


def _shares(
    entries: Matrix, names: NDArray[Any], chosen: NDArray[np.intp], amounts: Matrix
) -> dict[Any, float]:
    """Return each name's share of a mixture's total, largest first."""
    totals = amounts * np.abs(entries[:, chosen]).sum(0)
    shares: dict[Any, float] = {}
    for name, total in zip(names[_first_equal(entries, chosen)].tolist(), totals, strict=True):
        shares[name] = shares.get(name, 0) + float(total / totals.sum())
    return dict(sorted(shares.items(), key=lambda pair: -pair[1]))
