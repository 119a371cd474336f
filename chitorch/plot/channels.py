"""`signatures`: the plot of each component over its channels, with error bars and names."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from chitorch.analysis.bootstrap_result import Bootstrap
from chitorch.analysis.catalogue import read_columns
from chitorch.analysis.host_factors import axes_of, factors_of
from chitorch.analysis.identify import identify
from chitorch.api.factors import named_mode
from chitorch.api.labels import Axes, Labelled, is_default, overlap
from chitorch.checks import Integer, Real
from chitorch.drawing.axes import Panels
from chitorch.drawing.signatures import draw_signatures
from chitorch.drawing.substitutions import CHANNELS, channel_numbers
from chitorch.drawing.text import texts_of
from chitorch.errors import warn
from chitorch.result import Axis, Result
from chitorch.result.file import to_numpy

_MOST_IN_A_TITLE = 2  # entries of a mixture
_LEAST_COSINE = 0.8  # for a title to name an entry or a mixture


def signatures(
    result: Result | Bootstrap,
    ax: Panels = None,
    *,
    catalogue: Any = None,
    mode: Integer | str | None = None,
    level: Real = 0.9,
) -> NDArray[Any]:
    """Plot each component in a panel of its own, as bars that give each channel's share.

    The 96 channels of single-base substitutions are drawn in their standard order, as six coloured
    blocks. They are recognised from their labels, in any order and in the usual spellings, such as
    `A[C>T]G`, `ACG>ATG`, `ACGT` and `C>T ACG`. A cross marks any that the fit lacks. Other
    channels get plain bars, over the name of their mode.

    Args:
        result: the result of a factorization, or a `Bootstrap`, which adds error bars and each
            component's stability.
        ax: one axes for each component; new ones if `None`.
        catalogue: known signatures, `[channels, entries]`. Each title then has the nearest entry
            or mixture, as `identify` finds it, if its cosine is at least 0.8. Substitutions may be
            spelt unlike the result's.
        mode: the number or name of the mode that has the channels. By default it is the one whose
            labels are substitutions or the catalogue's, else the one with as many rows as the
            catalogue or with 96, else the last.
        level: the share of a `Bootstrap`'s replicates within the error bars.

    Returns:
        The axes, as an array.

    See Also:
        `chitorch.identify`: the names as a table. `Attribution.plot`: the amounts in each sample.

    Examples:
        >>> import chitorch, numpy, pandas
        >>> from matplotlib.figure import Figure
        >>> known = pandas.DataFrame({"early": [3, 1, 0, 0], "late": [0, 0, 1, 2]})
        >>> X = numpy.array([[9, 0], [0, 2], [9, 1]]) @ known.to_numpy().T
        >>> result = chitorch.nmf(X, 2, random_state=0)
        >>> panels = chitorch.plot.signatures(result, Figure().subplots(2), catalogue=known)
        >>> panels[0].get_title("left")
        '0: nearest early, cosine 1.00'
    """
    fit = result.result if isinstance(result, Bootstrap) else result
    factors, axes = factors_of("result", fit), axes_of("result", fit)
    lengths, known = [len(factor) for factor in factors], None
    if catalogue is not None:
        known = read_columns("catalogue", catalogue, "[channels, entries]")
    if mode is None:
        mode = _mode_of_channels(lengths, axes, known)
    mode = named_mode(mode, axes, len(factors), "mode")
    axis, components = axes[mode], getattr(fit, "components", None)
    titles = texts_of(components.labels if components else range(factors[0].shape[1]))
    notes: list[list[str]] = [[] for _ in titles]
    if known:
        entries, (channels, names) = known
        table = identify(fit, _respelt(entries, channels, names, axis) or catalogue, mode=mode)
        named = (names.labels if names else np.arange(entries.shape[1])).tolist()
        texts = dict(zip(named, texts_of(named), strict=True))
        for row, own in enumerate(notes):
            own.append(_likeness(table["mixture"][row], table["mixture_cosine"][row], texts))
        if channels and not is_default(channels) and (axis is None or is_default(axis)):
            warn(
                f"mode {mode} of the result has no labels, so its channels are taken to be in the "
                "catalogue's order. If they may not be, fit an X that has labels",
                UserWarning,
            )
            axis = channels
    factor, bounds = factors[mode], None
    if isinstance(result, Bootstrap):
        factor = to_numpy(fit.factors[mode]).astype(float)  # on the scale of the intervals
        bounds = np.array(result.interval(mode, level))
        for own, stability in zip(notes, result.stability, strict=True):
            own.append(f"stability {stability:.2f}")
    totals = np.abs(factor).sum(0)
    totals[totals == 0] = 1
    titles = [
        f"{name}: {', '.join(own)}" if own else name if components else f"component {name}"
        for name, own in zip(titles, notes, strict=True)
    ]
    bounds = None if bounds is None else bounds / totals
    return draw_signatures(ax, factor / totals, bounds, titles, axis, mode)


def _mode_of_channels(lengths: list[int], axes: Axes, known: tuple[Any, Axes] | None) -> int:
    """Return the mode that most plainly has the channels, and of equal ones the last."""
    height, channels = (len(known[0]), known[1][0]) if known else (len(CHANNELS), None)

    def evidence(mode: int) -> tuple[bool, bool, bool, int]:
        axis = axes[mode]
        if axis is None or is_default(axis):
            return False, False, lengths[mode] == height, mode
        shared = channels is not None and not is_default(channels) and overlap(channels, axis)
        return channel_numbers(axis.labels) is not None, shared, lengths[mode] == height, mode

    return max(range(len(lengths)), key=evidence)


def _respelt(
    entries: Any, channels: Axis | None, names: Any, wanted: Axis | None
) -> Labelled | None:
    """Return the catalogue with the `wanted` rows if both are substitutions, and else None."""
    if channels is None or wanted is None:
        return None
    theirs, ours = channel_numbers(channels.labels), channel_numbers(wanted.labels)
    if theirs is None or ours is None or not np.isin(ours, theirs).all():
        return None
    return Labelled(entries[(ours[:, None] == theirs).argmax(1)], (wanted, names))


def _likeness(mixture: dict[Any, float], cosine: float, texts: dict[Any, str]) -> str:
    """Return what a component is like in the catalogue, for its title."""
    if cosine < _LEAST_COSINE:
        return f"no close entry, cosine {cosine:.2f}"
    names = [texts.get(name, str(name)) for name in mixture]  # NaN is equal to no key
    terms = [f"{share:.0%} {name}" for name, share in zip(names, mixture.values(), strict=True)]
    text = " + ".join(terms[:_MOST_IN_A_TITLE]) + " + …" * (len(terms) > _MOST_IN_A_TITLE)
    text = text if len(terms) > 1 else f"nearest {names[0]}"
    return f"{text}, cosine {cosine:.2f}"
