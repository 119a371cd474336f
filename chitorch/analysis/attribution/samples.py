"""Reading the arguments of `attribute`, and aligning them by their labels."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from chitorch.analysis.catalogue import read_columns
from chitorch.api import arrays, inputs, labels, loss_checks
from chitorch.api.labels import Labelled
from chitorch.checks import whole_number
from chitorch.data import Dense, Sparse
from chitorch.data.masked import Masked
from chitorch.errors import warn
from chitorch.extras import is_instance
from chitorch.losses import Loss
from chitorch.options import Settings
from chitorch.result import Axis, Matrix


@dataclass(frozen=True)
class Samples:
    """The checked input, on the host.

    Attributes:
        x: `[samples, channels]`, an array or a CSR matrix. So are the `weights`, if there are any.
        components: `[components, channels]`, each divided by its entry of `sizes`.
        groups: each sample's group as a number, or None.
        axes: the labels of the samples and of the components, or None where there are none.
    """

    x: Any
    weights: Any
    components: Matrix
    sizes: Matrix
    allowed: NDArray[np.bool_]
    groups: NDArray[np.intp] | None
    axes: tuple[Axis | None, Axis | None]
    device: torch.device

    def rows(self, rows: NDArray[np.intp]) -> tuple[Matrix, Matrix]:
        """Return these samples and their weights, as dense arrays."""
        x = _dense(self.x[rows])
        return x, np.ones_like(x) if self.weights is None else _dense(self.weights[rows])


def product(left: NDArray[Any], right: Matrix) -> Matrix:
    """Return left @ right by torch, since NumPy's idle threads would slow torch's down."""
    return (torch.from_numpy(left).double() @ torch.from_numpy(right)).numpy()


def _dense(rows: Any) -> Matrix:
    return np.ascontiguousarray(rows.toarray() if arrays.is_sparse(rows) else rows, float)


def read(
    X: Any, catalogue: Any, allowed: Any, groups: Any, mode: Any, loss: Loss, options: Settings
) -> Samples:
    """Check the arguments of `attribute`, and return them with the samples as rows."""
    X, options = Labelled.of("X", X, options.layer), replace(options, layer=None)
    if not hasattr(X.values, "shape"):
        X = Labelled(arrays.dense("X", X.values))
    if len(X.values.shape) == 1:
        mask = None if options.mask is None else _as_row("mask", options.mask)
        X, options, mode = _as_row("X", X), replace(options, mask=mask), 0
    given = inputs.read("X", X, options, whole=True)
    if len(given.data.shape) != 2 or not isinstance(given.data, Dense | Masked | Sparse):
        raise ValueError(
            f"X must be a dense or sparse matrix in memory, not a {type(X.values).__name__} of "
            f"shape {given.data.shape}"
        )
    if loss.positive:
        loss_checks.prepared(given, loss, nonnegative=True)
    if loss.for_counts:
        _check_counts(given, loss)
    columns, (channels, names) = read_columns("catalogue", catalogue, "[channels, components]")
    _check_catalogue(columns, channels, names, given, loss)
    mode = _mode_of_samples(mode, given, channels, len(columns))
    if given.axes and channels:
        order = labels.row_order("catalogue's rows", channels, given.axes[1 - mode], "X")
        columns = columns if order is None else columns[order]
    if len(columns) != given.data.shape[1 - mode]:
        advice = ": pass its transpose" * (columns.shape[1] in given.data.shape)
        raise ValueError(
            f"catalogue must be [channels, components], but has {len(columns)} rows, and X of "
            f"shape {given.data.shape} has {given.data.shape[1 - mode]} channels{advice}"
        )
    axes, count = (given.axes[mode] if given.axes else None, names), given.data.shape[mode]
    members = None if groups is None else _group_labels(groups, axes[0], count)
    sizes = np.abs(columns).sum(0)
    allowed = _allowed(allowed, members, axes, (count, len(sizes))) & (sizes > 0)
    sizes[sizes == 0] = 1
    components = np.ascontiguousarray((columns / sizes).T)
    _check_distinct(components, allowed, names)
    numbers = {label: number for number, label in enumerate(dict.fromkeys(members or ()))}
    codes = np.array([numbers[label] for label in members]) if members else None
    weights: Any = given.data.weights and _by_sample(given.data.weights, mode) * given.weight_unit
    x, device = _by_sample(given.data, mode), inputs.work_device(options, given.home)
    if loss.positive and not (possible := np.asarray(columns.any(1))).all():
        _warn_of_impossible(given, 1 - mode, possible)
        x, components = x[:, possible], np.ascontiguousarray(components[:, possible])
        weights = None if weights is None else weights[:, possible]
    return Samples(x, weights, components, sizes, allowed, codes, axes, device)


def _check_counts(given: inputs.Input, loss: Loss) -> None:
    """Warn if X is not counts, whose size is what tells a loss for counts how noisy they are."""
    values = given.data.stored().flatten()
    for part in values.split(2**20):
        if len(broken := part[(part - part.round()).abs() > 1e-6 * part]):
            warn(
                f"loss={loss.name!r} takes X as counts, but X has fractions such as "
                f"{float(broken[0]):.7g}. Shares, logarithms and rescaled counts give wrong "
                "components and intervals: pass the raw counts (with layer= for an AnnData), or "
                "choose loss='squared'",
                UserWarning,
            )
            return


def _check_catalogue(
    columns: Matrix, channels: Axis | None, names: Axis | None, given: inputs.Input, loss: Loss
) -> None:
    """Refuse a catalogue that is zero, is transposed by its labels, or repeats a name."""
    if not columns.any():
        raise ValueError("catalogue has no entry that is not zero")
    if loss.positive and columns.min() < 0:
        raise ValueError(f"catalogue has negative entries, which loss={loss.name!r} does not allow")
    if not (channels and names):
        return
    own = [axis for axis in given.axes or () if not labels.is_default(axis)]
    in_rows, in_columns = (any(labels.overlap(a, b) for b in own) for a in (channels, names))
    if in_columns and not in_rows and not labels.is_default(names):
        raise ValueError(
            "catalogue must be [channels, components], but X's labels are those of its columns: "
            "pass its transpose"
        )
    name, times = Counter(names.labels.tolist()).most_common(1)[0]
    if times > 1:
        raise ValueError(f"catalogue has {times} columns named {name!r}: make the names unique")


def _warn_of_impossible(given: inputs.Input, mode: int, possible: NDArray[np.bool_]) -> None:
    """Warn if X is positive in channels of this mode that no component has."""
    if len(lost := np.flatnonzero(given.survey.occupied[mode] & ~possible)):
        first = (given.axes[mode].labels[lost] if given.axes else lost).tolist()[0]
        warn(
            f"the catalogue is zero in {len(lost)} of the channels in which X is positive, first "
            f"in channel {first!r}. No fit can explain those values, so they are left out, also "
            "of each sample's total and misfit",
            UserWarning,
        )


def _as_row(name: str, value: object) -> Labelled:
    """Return a single sample as a matrix of one row."""
    values, axes = Labelled.of(name, value)
    values = values.toarray() if hasattr(values, "toarray") else values
    return Labelled(arrays.dense(name, values)[None], axes and (Axis(None, np.arange(1)), *axes))


def _by_sample(data: Any, mode: int) -> Any:
    """Return the values of the data as an array or a CSR matrix, with a row for each sample."""
    from scipy.sparse import coo_array

    if isinstance(data, Sparse):
        listed = coo_array((data.values.cpu().numpy(), data.indices.cpu().numpy()), data.shape)
        return (listed.T if mode else listed).tocsr()
    return np.moveaxis(data.stored().cpu().numpy().reshape(data.shape), mode, 0)


def _mode_of_samples(mode: Any, given: inputs.Input, channels: Axis | None, length: int) -> int:
    """Return the mode that is asked for, or that labels or lengths show, or else 0."""
    if mode is not None:
        names = [axis.name for axis in given.axes or ()]
        if (mode := names.index(mode) if mode in names else whole_number("mode", mode, -2)) > 1:
            raise ValueError(f"mode must be 0 or 1, the mode of X's samples, not {mode}")
        return int(mode % 2)
    if given.axes and channels and not labels.is_default(channels):
        rows, columns = (
            not labels.is_default(a) and labels.overlap(channels, a) for a in given.axes
        )
        if rows != columns:
            return int(rows)
    return int(given.data.shape[0] == length != given.data.shape[1])


def _group_labels(groups: Any, samples: Axis | None, count: int) -> list[Any]:
    """Return each sample's group."""
    if is_instance(groups, "xarray", "DataArray"):
        groups = groups.to_series()
    if isinstance(groups, str | Mapping) or not hasattr(groups, "__len__"):
        raise TypeError(f"groups must list a label for each sample, not be {type(groups).__name__}")
    members = groups.tolist() if hasattr(groups, "tolist") else list(groups)
    if samples and is_instance(groups, "pandas", "Series"):
        order = labels.row_order("groups", Axis.of(groups.index), samples, "X")
        members = members if order is None else [members[row] for row in order]
    if len(members) != count or isinstance(members[0], list):
        raise ValueError(f"groups must have one label for each of the {count} samples")
    for row, label in enumerate(members):
        if label is None or ((label == label) is not True and (label == label) is not np.True_):
            raise ValueError(f"groups has no label for sample {row}: it is {label!r}")
    return members


def _allowed(
    allowed: Any, members: list[Any] | None, axes: labels.Axes, shape: tuple[int, int]
) -> NDArray[np.bool_]:
    """Return which components each sample may hold, from any of the forms of `allowed`."""
    if allowed is None:
        return np.ones(shape, bool)
    if isinstance(allowed, Mapping):
        if members is None:
            raise ValueError("allowed gives names for each group, so it needs groups")
        if lacking := [label for label in dict.fromkeys(members) if label not in allowed]:
            raise ValueError(f"allowed has no entry for the group {lacking[0]!r}")
        rows = {label: _listed(allowed[label], axes[1], shape[1]) for label in set(members)}
        return np.array([rows[label] for label in members])
    if not arrays.is_anndata(allowed) and np.ndim(allowed) < 2:
        return np.tile(_listed(allowed, axes[1], shape[1]), (shape[0], 1))
    values = Labelled.of("allowed", allowed).like("allowed", axes, "X and the catalogue").values
    turned = tuple(np.shape(values)) == shape[::-1] != shape
    table = arrays.matrix("allowed", values.T if turned and hasattr(values, "T") else values, shape)
    if not np.isin(table, (0, 1)).all():
        raise ValueError("allowed must hold booleans, if it is [samples, components]")
    return table > 0


def _listed(names: Any, axis: Axis | None, count: int) -> NDArray[np.bool_]:
    """Return a boolean for each component, given a list of their names or of booleans."""
    given = names.tolist() if hasattr(names, "tolist") else names
    given = [given] if np.isscalar(given) else list(given)
    if given and all(isinstance(name, bool | np.bool_) for name in given):
        row = Labelled.of("allowed", names).like("allowed", [axis], "the catalogue").values
        return arrays.matrix("allowed", row, (count,)) > 0
    known = axis.labels.tolist() if axis else range(count)
    if unknown := [name for name in given if name not in known]:
        hint = "" if axis else f": its columns have no names, so number them from 0 to {count - 1}"
        raise ValueError(f"allowed names {unknown[0]!r}, which is not in the catalogue{hint}")
    return np.array([name in given for name in known])


def _check_distinct(components: Matrix, allowed: NDArray[np.bool_], names: Axis | None) -> None:
    """Refuse two components that are equal but for scale, if some sample may hold both."""
    unit = components / (np.linalg.norm(components, axis=1, keepdims=True) + 1e-300)
    for pair in np.argwhere(np.triu(unit @ unit.T > 1 - 1e-13, 1)):
        if allowed[:, pair].all(1).any():
            one, other = (names.labels[pair] if names else pair).tolist()
            raise ValueError(
                f"the catalogue's columns {one!r} and {other!r} are equal but for their scale, so "
                "no data can tell them apart: leave one out"
            )
