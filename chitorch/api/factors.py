"""The checks of the options that name modes or hold factors, such as `fixed` and `init`."""

import itertools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from chitorch.api import arrays, labels
from chitorch.api.labels import Axes, Labelled
from chitorch.checks import Integer
from chitorch.constraints import Constraint
from chitorch.extras import is_instance, require
from chitorch.result import Axis, Matrix, Result, Run

Modes: TypeAlias = bool | np.bool_ | Integer | Iterable[Integer] | None


def mode_number(name: str, mode: object, order: int) -> int:
    """Return the number of a mode, counted from the front, or say why it is none."""
    if isinstance(mode, bool | np.bool_) or not isinstance(mode, numbers.Integral):
        raise TypeError(f"{name} must name modes by their numbers, not {mode!r}")
    if not -order <= int(mode) < order:
        raise ValueError(f"{name} names mode {mode}, but the data has only {order} modes")
    return int(mode) % order


def named_mode(key: object, axes: Axes | None, order: int, name: str = "fixed") -> int:
    """Return the mode that a number, or the name of a dimension, stands for."""
    names = [axis and axis.name for axis in axes or ()]
    if not isinstance(key, str) or not any(names):
        return mode_number(name, key, order)
    if names.count(key) != 1:
        raise ValueError(f"{name} names {key!r}, which must be exactly one of the modes {names}")
    return names.index(key)


def per_mode(name: str, value: float | tuple[float, ...], order: int) -> list[float]:
    """Return one number for each mode, from an option that may give one for all."""
    if isinstance(value, tuple) and len(value) != order:
        raise ValueError(f"{name} must be one number or {order}, one per mode, not {len(value)}")
    return list(value) if isinstance(value, tuple) else [value] * order


class Layout(NamedTuple):
    """The shape and labels that factors must match: those of `owner`'s modes and components."""

    shape: Sequence[int]
    axes: Axes | None
    components: Axis | None = None
    owner: str = "X"

    def aligned(self, name: str, factor: object, mode: int) -> tuple[Any, "Layout"]:
        """Return the factor in this order, and the layout with any names from its columns."""
        rows = self.axes[mode] if self.axes else None
        given = Labelled.of(name, factor).like(name, (rows, None), self.owner)
        given = given.like(name, (None, self.components), "the other factors' columns")
        names = given.axes[1] if given.axes and len(given.axes) == 2 else None
        if self.components or not names or labels.is_default(names):
            return given.values, self
        return given.values, self._replace(components=names)

    def aligned_model(self, name: str, factors: Sequence[object]) -> tuple[list[Any], "Layout"]:
        """Align all the factors of a model as `aligned` does, after ordering its modes."""
        given = [Labelled.of(name, factor) for factor in factors]
        if self.axes:
            rows = [factor.axes[0] if factor.axes else None for factor in given]
            given = [given[mode] for mode in labels.mode_order(name, rows, self.axes, self.owner)]
        layout, found = self, []
        for mode, factor in enumerate(given):
            values, layout = layout.aligned(f"{name}'s factor {mode}", factor, mode)
            found.append(values)
        return found, layout

    def aligned_weights(self, name: str, weights: object) -> Any:
        """Return a model's weights in this order of the components."""
        given = Labelled.of(name, weights)
        if not given.axes:
            return given.values
        numbers = require("pandas", "pandas", name).RangeIndex(len(given.values))
        wanted = self.components or Axis.of(numbers)
        return given.like(name, [wanted], "the factors' columns").values

    def check_mode(self, name: str, factor: Labelled, mode: int) -> None:
        """Refuse a factor whose rows bear the name of another mode."""
        if not (self.axes and factor.axes and len(factor.axes) == 2):
            return
        rows = labels.mode_order(name, factor.axes, (self.axes[mode], None), self.owner)[0]
        own, names = factor.axes[rows].name, [axis and axis.name for axis in self.axes]
        if own is not None and own != names[mode] and own in names:
            raise ValueError(
                f"the rows of {name} are named {own!r}, but {self.owner}'s {own!r} is mode "
                f"{names.index(own)}, not {mode}: name the mode as {own!r}, or rename them"
            )


def labelled_factors(model: Result | Run) -> list[Labelled]:
    """Return the factors, with numbers for any labels that they lack."""
    if isinstance(model, Run) and model.move and not model.factors:
        raise ValueError(
            f"run {model.index} is a move that was not among the best, so its factors were not "
            "kept: take the runs whose factors are not None"
        )
    found = []
    for mode, factor in enumerate(model.factors or ()):
        rows, columns = (Axis(None, np.arange(n)) for n in factor.shape)
        rows = model.axes[mode] if model.axes else rows
        found.append(Labelled(factor, (rows, model.components or columns)))
    return found


def fixed_factors(
    fixed: Mapping[int | str, object] | None, layout: Layout, rank: int
) -> tuple[dict[int, Matrix], Layout]:
    """Return the checked option `fixed`, and the layout with the components' names."""
    factors, shape = {}, layout.shape
    for key, factor in (fixed or {}).items():
        name, mode = f"fixed[{key}]", named_mode(key, layout.axes, len(shape))
        if mode in factors:
            raise ValueError(f"fixed names mode {mode} twice")
        factor = Labelled.of(name, _as_column(factor))
        layout.check_mode(name, factor, mode)
        values, layout = layout.aligned(name, factor, mode)
        found = np.shape(values) if hasattr(values, "shape") else arrays.dense(name, values).shape
        if len(found) == 1:  # one known component
            values, found = arrays.dense(name, values)[:, None], (*found, 1)
        width = found[1] if len(found) == 2 and 0 < found[1] < rank else rank
        factors[mode] = arrays.matrix(name, values, (shape[mode], width))
    if sum(factor.shape[1] for factor in factors.values()) == rank * len(shape):
        raise ValueError("fixed holds every mode, which leaves nothing to fit")
    return factors, with_new_components(layout, rank)


def _as_column(factor: Any) -> object:
    """Return a labelled vector as a frame of one column, and any other factor as it is."""
    if is_instance(factor, "xarray", "DataArray") and factor.ndim == 1:
        factor = factor.to_series()
    return factor.to_frame() if hasattr(factor, "to_frame") else factor


def with_new_components(layout: Layout, rank: int) -> Layout:
    """Return the layout with "new 1", "new 2" and so on after any names of fewer components."""
    if not (known := layout.components) or len(known.labels) >= rank:
        return layout
    index = known.index.to_flat_index()
    fresh = (name for n in itertools.count(1) if (name := f"new {n}") not in index)
    names = [*index, *itertools.islice(fresh, rank - len(index))]
    index = require("pandas", "pandas", "labels").Index(names, name=index.name)
    return layout._replace(components=Axis.of(index))


def starts(init: Any, layout: Layout, rank: int, symmetric: bool) -> list[list[Matrix]]:
    """Return the factors of each start in the option `init`, with any weights multiplied in."""
    if init is None:
        return []
    if symmetric and _depth(init) == 2:
        init = [init]
    if not (_is_model(init) or isinstance(init, list | tuple | np.ndarray)):
        raise TypeError(
            f"init must be a CPTensor, a list of factors, or a list of those, not {init!r:.60}"
        )
    one = _is_model(init) or (_depth(init) <= 3 and not symmetric)
    return [_start(start, layout, rank, symmetric) for start in ([init] if one else init)]


def check_signs(
    init: Sequence[Sequence[Matrix]], constraints: Sequence[Constraint], fixed: Mapping[int, Matrix]
) -> None:
    """Refuse a start with negative entries in the free columns of a nonnegative mode."""
    for start in init:
        for mode, factor in enumerate(start):
            held = fixed[mode].shape[1] if mode in fixed else 0
            if constraints[mode].nonnegative and (factor[:, held:] < 0).any():
                raise ValueError(f"init has negative entries in mode {mode}, which is nonnegative")


def _start(start: Any, layout: Layout, rank: int, symmetric: bool) -> list[Matrix]:
    weights, shape = None, layout.shape
    if isinstance(start, Result | Run):
        start = labelled_factors(start)
    elif _is_model(start):
        weights, start = start
    elif symmetric and _depth(start) == 2:
        start = [start, start]
    if not hasattr(start, "__len__") or len(start) != len(shape):
        raise ValueError(f"init must have one factor for each of the {len(shape)} modes")
    start, layout = layout.aligned_model("init", start)
    factors = [
        arrays.matrix(f"init's factor {mode}", factor, (shape[mode], rank))
        for mode, factor in enumerate(start)
    ]
    if weights is not None:
        weights = layout.aligned_weights("init's weights", weights)
        weights = arrays.matrix("init's weights", weights, (rank,))
        factors = [factor * np.abs(weights) ** (1 / len(shape)) for factor in factors]
        factors[0] *= np.sign(weights)
    if symmetric and not np.allclose(factors[0], factors[1], rtol=1e-5, atol=0):
        raise ValueError("init must be symmetric for symnmf: pass W, or [W, W]")
    return factors


def is_factor_list(value: object) -> bool:
    return isinstance(value, list | tuple) and len(value) > 1 and set(map(_depth, value)) == {2}


def _is_model(value: Any) -> bool:
    """Return whether this is one whole start, of another form than a list of factors."""
    if isinstance(value, Result | Run) or is_instance(value, "tensorly.cp_tensor", "CPTensor"):
        return True
    pair = isinstance(value, list | tuple) and len(value) == 2
    return pair and (value[0] is None or _depth(value[0]) == 1) and _depth(value[1]) == 3


def _depth(value: object) -> int:
    """Return the levels of nesting down to a number. A model counts as a list of factors."""
    if isinstance(value, Result | Run) or is_instance(value, "tensorly.cp_tensor", "CPTensor"):
        return 3
    if isinstance(value, list | tuple):
        return 3 if _is_model(value) else 1 + (_depth(value[0]) if value else 3)
    return len(getattr(value, "shape", ()))
