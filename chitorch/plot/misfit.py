"""`residuals`: the plot of how badly each sample and each channel is fitted."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chitorch import losses
from chitorch.analysis.host_factors import factors_of
from chitorch.api import inputs, slices
from chitorch.api.labels import Axes, is_default, mode_order, row_order
from chitorch.data import Data, Sparse, dense_or_masked
from chitorch.drawing.axes import WIDTH, Panels, given_panels, new_grid
from chitorch.drawing.coordinates import room_below
from chitorch.drawing.text import AS_TEXT
from chitorch.drawing.worst_rows import draw_losses
from chitorch.options import parse
from chitorch.plot.arguments import check_result
from chitorch.plot.row_losses import row_losses
from chitorch.result import Matrix, Result


def residuals(
    result: Result, X: Any, ax: Panels = None, *, mask: Any = None, layer: str | None = None
) -> NDArray[Any]:
    """Plot the mean loss of each sample and each channel, to show which are fitted badly.

    Each mode of X gets a panel, with a mark for each of its rows: the fit's own loss, averaged over
    that row's observed entries. A dashed line is their median, and up to three rows that stand out
    beyond chance are named. X is read in blocks, and sparse data stays sparse.

    Args:
        result: the result of a factorization. For `parafac2`, the panels are those of the slices
            and of the columns.
        X: the data, in any form that the fit takes. NaN is missing. Labelled modes and rows are
            drawn in the result's order.
        ax: one axes for each panel; new ones if `None`.
        mask: the observed entries or their weights, as given to the fit. Its opposite shows the
            loss on the entries that were held out.
        layer: the layer to read, if X is an `AnnData`.

    Returns:
        The axes, as an array.

    See Also:
        `factors`: the model itself.

    Examples:
        >>> import chitorch, numpy
        >>> from matplotlib.figure import Figure
        >>> X = numpy.ones((20, 10))
        >>> X[7, ::2] = 2
        >>> result = chitorch.nmf(X, 1, random_state=0)
        >>> rows, columns = chitorch.plot.residuals(result, X, Figure().subplots(2))
        >>> [name.get_text() for name in rows.texts]
        ['7']
    """
    check_result(result, factorization=True)
    if result.profiles and (mask is not None or layer is not None):
        raise ValueError("parafac2 takes no mask or layer: make the missing entries of X NaN")
    totals, axes = _of_slices(result, X) if result.profiles else _of_tensor(result, X, mask, layer)
    totals, axes = _in_order_of(result, totals, axes)
    count = len(totals)
    if ax is None:
        across = min(count, 2 + (count == 3 or count > 4))
        height = (2.7 + room_below(axes or ())) * math.ceil(count / across)
        ax = new_grid(count, across, (WIDTH + across - 2, height))
    panels = given_panels(ax, count, "modes")
    for panel, (mode, (loss, entries)) in zip(panels, totals.items(), strict=True):
        axis = axes[mode] if axes else None
        panel.set_xlabel(f"mode {mode}", **AS_TEXT)
        draw_losses(panel, loss / np.where(entries > 0, entries, np.nan), entries, axis)
    panels[0].set_ylabel(f"mean {result.loss} loss")
    return panels


def _in_order_of(
    result: Result, totals: dict[int, Matrix], axes: Axes | None
) -> tuple[dict[int, Matrix], Axes | None]:
    """Return the totals of X's modes in the result's order, and the modes' labels."""
    if not (axes and result.axes):
        return totals, axes or result.axes
    modes = range(3) if result.profiles else mode_order("X", axes, result.axes, "the result")
    ordered, labels = {}, list(result.axes)
    for mode in totals:
        ordered[mode], given = totals[modes[mode]], axes[modes[mode]]
        if given and (rows := row_order("X", given, labels[mode], "the result")) is not None:
            ordered[mode] = ordered[mode][:, rows]
        elif given and is_default(labels[mode]) and not is_default(given):
            labels[mode] = given
    return ordered, labels


def _of_tensor(
    result: Result, X: Any, mask: Any, layer: str | None
) -> tuple[dict[int, Matrix], Axes | None]:
    """Return the `row_losses` of each mode of X, and the modes' labels."""
    options = parse("residuals", {"mask": mask, "layer": layer})
    given = inputs.read("X", X, options, result.model == "symnmf")
    factors = factors_of("result", result, given.axes)
    if (shape := tuple(map(len, factors))) != given.data.shape:
        raise ValueError(f"X has shape {given.data.shape}, but the result is a fit to {shape}")
    loss = losses.named(result.loss, result.delta or result.dispersion)
    if loss.positive and given.survey.smallest < 0:
        raise ValueError(f"X has negative entries, for which loss={result.loss!r} has no value")
    totals = row_losses(given.data, factors, loss, given.weight_unit)
    return dict(enumerate(totals)), given.axes


def _of_slices(result: Result, X: Any) -> tuple[dict[int, Matrix], Axes | None]:
    """Return the `row_losses` of PARAFAC2's slices and columns, and the modes' labels."""
    given, rank = slices.read("X", X), result.factors[0].shape[1]
    A, _, C, *profiles = given.fitting("result", result, rank)
    of_slices, of_columns = [], np.zeros((2, len(C)))
    for matrix, own, amounts in zip(given.matrices, profiles, A, strict=True):
        if matrix.is_sparse:
            data: Data = Sparse(matrix.shape, matrix.indices(), matrix.values())
        else:
            data = dense_or_masked(matrix)
        _, columns = row_losses(data, [own * amounts, C], losses.Squared())
        of_slices.append(columns.sum(1))
        of_columns += columns
    return {0: np.transpose(of_slices), 2: of_columns}, given.axes(rank)
