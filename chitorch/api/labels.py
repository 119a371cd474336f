"""Separating labels from arrays, and aligning one labelled array with another.

In each function, `name` is what a message calls the array that is aligned, and `owner` what it
calls the array whose order is wanted.
"""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chitorch.api import arrays, stores
from chitorch.data.sources import Selection, Source
from chitorch.errors import warn
from chitorch.extras import is_instance, require
from chitorch.result import Axis

if TYPE_CHECKING:
    from pandas import Index

Axes = Sequence[Axis | None]
"""The labels of each mode, or None where it has none."""

_MOST_LISTED = 3  # how many labels an error message lists


class Labelled(NamedTuple):
    """An array of any kind, and the labels of its modes if it has any."""

    values: Any
    axes: tuple[Axis, ...] | None = None

    @staticmethod
    def of(name: str, value: object, layer: str | None = None, lazy: bool = False) -> "Labelled":
        """Split a pandas, xarray or AnnData object, or a list of slices, into values and labels.

        With `lazy`, the values of an AnnData may be a `Source` that has not read them yet.
        """
        given: Any = value
        if layer is not None or arrays.is_anndata(value):
            matrix = stores.of_anndata(name, value, layer)
            matrix = matrix if lazy else stores.loaded(matrix)
            return Labelled(matrix, (Axis.of(given.obs_names), Axis.of(given.var_names)))
        if isinstance(value, Labelled):
            return value
        if is_instance(value, "pandas", "DataFrame", "Series"):
            return Labelled(arrays.dense(name, value), tuple(map(Axis.of, given.axes)))
        if is_instance(value, "xarray", "DataArray"):
            axes = (Axis.of(given.get_index(dim), str(dim)) for dim in given.dims)
            return Labelled(given.data, tuple(axes))
        if has_slices(value):
            return _stacked(name, given)
        return Labelled(value)

    def like(self, name: str, wanted: Axes | None, owner: str = "X") -> "Labelled":
        """Return the array with its modes and their rows in the order of `wanted`."""
        if self.axes is None or wanted is None or len(wanted) != len(self.axes):
            return self
        modes = mode_order(name, self.axes, wanted, owner)
        values, axes = self.values, [self.axes[mode] for mode in modes]
        if modes != sorted(modes):
            permute = values.permute if isinstance(values, Tensor) else values.transpose
            values = permute(modes)
        for mode, other in enumerate(wanted):
            if other and (rows := row_order(name, axes[mode], other, owner)) is not None:
                values, axes[mode] = take(values, rows, mode), other
        return Labelled(values, tuple(axes))


def mode_order(name: str, given: Axes, wanted: Axes, owner: str) -> list[int]:
    """Return the given mode that matches each wanted one: by name, else labels, else position."""
    found: dict[int, int] = {}
    for same in (_same_name, _same_labels):
        pairs = [
            (mode, own)
            for mode, other in enumerate(wanted)
            for own, axis in enumerate(given)
            if mode not in found and own not in found.values() and axis and other
            if same(axis, other)
        ]
        for mode, own in pairs:
            if sum(m == mode or o == own for m, o in pairs) == 1:
                found[mode] = own
    rest = [own for own in range(len(given)) if own not in found.values()]
    unpaired = [mode for mode in range(len(wanted)) if mode not in found]
    if len(rest) > 1 and rest != unpaired:
        ours, theirs = ([axis and axis.name for axis in axes] for axes in (given, wanted))
        raise ValueError(
            f"{name}'s dimensions {ours} are in another order than {owner}'s {theirs}, and do not "
            "all have a partner: give them the same names"
        )
    found.update(zip(unpaired, rest, strict=True))
    return [found[mode] for mode in range(len(wanted))]


def row_order(name: str, given: Axis, wanted: Axis, owner: str) -> NDArray[np.intp] | None:
    """Return where each wanted label is among the given ones, or None to keep the order."""
    given = _levels_like(given, wanted)
    if is_default(given) or is_default(wanted):
        if not _is_shuffled_range(name, given, wanted, owner):
            return None
    elif _equal(given, wanted):
        return None
    own, other = _comparable(given), _comparable(wanted)
    unmatched = {name: own[~own.isin(other)], owner: other[~other.isin(own)]}
    if lacks := [f"only {who} has {_listed(some)}" for who, some in unmatched.items() if len(some)]:
        apart = len(own) == len(other) == len(unmatched[name])
        advice = apart * (
            ". If they are only spelt differently, rename them first. To go by position, which is "
            f"right only if both have the same order, pass {name} without labels"
        )
        raise ValueError(
            f"the labels of {name} do not match those of {owner}: {'; '.join(lacks)}{advice}"
        )
    for who, index in ((name, own), (owner, other)):
        if not index.is_unique:
            raise ValueError(
                f"the labels of {name} cannot be aligned with those of {owner}, because {who} "
                f"repeats {_listed(index[index.duplicated()].unique())}: make the labels unique, "
                "or give both the same order"
            )
    return np.asarray(own.get_indexer(other))


def is_default(axis: Axis) -> bool:
    """Return whether the labels are just 0, 1, 2, …, as those of an unlabelled frame are."""
    labels = axis.labels
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def overlap(one: Axis, other: Axis) -> bool:
    """Return whether two modes have a label in common."""
    one = _levels_like(one, other)
    return _equal(one, other) or bool(_comparable(one).isin(_comparable(other)).any())


def take(values: Any, rows: NDArray[np.intp], mode: int) -> Any:
    """Select rows of one mode of a tensor, a NumPy, SciPy or Dask array, or a `Source`."""
    if isinstance(values, Source):
        chosen = [rows if own == mode else np.arange(n) for own, n in enumerate(values.shape)]
        return Selection(values, *chosen)
    if isinstance(values, Tensor):
        return values.index_select(mode, torch.from_numpy(rows).to(values.device))
    return values[(slice(None),) * mode + (rows,)]


def _is_shuffled_range(name: str, given: Axis, wanted: Axis, owner: str) -> bool:
    """Return whether 0, 1, 2, … on one side are real labels that the other side shuffled.

    If they may be only pandas' default index, they are used by position, with a warning.
    """
    plain, other = (given, wanted) if is_default(given) else (wanted, given)
    numbers = other.labels
    if is_default(other) or numbers.dtype.kind not in "iu":
        return False
    if not np.array_equal(np.sort(numbers), plain.labels):
        return False
    if _same_name(plain, other) or not is_instance(plain.index, "pandas", "RangeIndex"):
        return True
    who = (name, owner) if plain is given else (owner, name)
    warn(
        "{0} has only pandas' default index and is used by position, but the labels of {1} are the "
        "same numbers in another order. To align them, sort the labels of {1}, as sort_index() "
        "does with the right axis; if the positions are right, drop them".format(*who),
        UserWarning,
    )
    return False


def _levels_like(given: Axis, wanted: Axis) -> Axis:
    """Return `given` with the levels of its MultiIndex in the order of `wanted`.

    Levels are matched by name, and the rest by position.
    """
    own, other = (list(getattr(axis._index, "names", ())) for axis in (given, wanted))
    if own == other or len(own) != len(other):
        return given
    shared = {name for name in own if own.count(name) == other.count(name) == 1} - {None}
    rest = (level for level, name in enumerate(own) if name not in shared)
    levels = [own.index(name) if name in shared else next(rest) for name in other]
    if levels == sorted(levels):
        return given
    index: Any = given.index
    arranged = [index.get_level_values(own[n] if own[n] in shared else n) for n in levels]
    return Axis.of(index.from_arrays(arranged), given.name)


def _same_name(one: Axis, other: Axis) -> bool:
    return one.name is not None and one.name == other.name


def _same_labels(one: Axis, other: Axis) -> bool:
    """Return whether two modes have the same labels in any order, other than default ones."""
    if is_default(one) or is_default(other) or len(one.labels) != len(other.labels):
        return False
    one = _levels_like(one, other)
    return _equal(one, other) or bool(_comparable(one).isin(_comparable(other)).all())


def _equal(one: Axis, other: Axis) -> bool:
    """Return whether two modes have the same labels in the same order.

    Labels that are equal as text count as equal, because some file formats keep only the text.
    """
    if one is other or list(map(str, one.labels)) == list(map(str, other.labels)):
        return True
    return bool(_comparable(one).equals(_comparable(other)))


def _comparable(axis: Axis) -> "Index":
    """Return the labels as a flat index of objects, in which only equal labels match."""
    return axis.index.to_flat_index().astype(object)


def _listed(labels: "Index") -> str:
    """Return the first few labels as text, for an error message."""
    more = len(labels) - _MOST_LISTED
    return ", ".join(map(repr, labels[:_MOST_LISTED].tolist())) + f" and {more} more" * (more > 0)


def has_slices(value: object) -> bool:
    """Return whether `value` is a list of arrays that NumPy alone cannot stack faithfully.

    It would lose their labels, masks or sparsity.
    """
    if not isinstance(value, list | tuple) or not value:
        return False
    if isinstance(value[0], list | tuple) and not np.isscalar((value[0] or [0])[0]):
        return any(map(has_slices, value))
    return any(getattr(part, "ndim", 0) and type(part) is not np.ndarray for part in value)


def _stacked(name: str, slices: Sequence[object]) -> Labelled:
    """Stack the slices along a new first mode, aligning each with those before it."""
    parts = []
    axes: tuple[Axis, ...] | None = None
    for place, value in enumerate(slices):
        where = f"{name}[{place}]"
        part = Labelled.of(where, value).like(where, axes, f"the slices of {name} before it")
        if part.axes:
            pairs = zip(axes or part.axes, part.axes, strict=False)
            axes = tuple(new if is_default(old) else old for old, new in pairs)
        parts.append(part.values)
    values = arrays.stack(name, parts)
    return Labelled(values, (slice_axis(slices), *axes) if axes else None)


def slice_axis(slices: Sequence[object]) -> Axis:
    """Return the labels of the stacked mode: the slices' own if they are unique, else numbers."""
    tags = [_own_labels(part) for part in slices]
    for name in tags[0]:
        if all(name in own for own in tags):
            index = require("pandas", "pandas", "labelled slices").Index([t[name] for t in tags])
            if index.is_unique:
                return Axis.of(index, name)
    return Axis(None, np.arange(len(slices)))


def _own_labels(part: Any) -> dict[Hashable, object]:
    """Return the labels at which a slice was cut from a larger array, by dimension name."""
    if is_instance(part, "xarray", "DataArray"):
        scalars = {name: at.values for name, at in part.coords.items() if not at.ndim}
        return {name: v[()] if v.dtype.kind in "mM" else v.item() for name, v in scalars.items()}
    if is_instance(part, "pandas", "Series") and part.name is not None:
        return {None: part.name}
    return {}
