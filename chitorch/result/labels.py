"""`Axis`: the name and labels of one mode."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from numpy.typing import NDArray

from chitorch.extras import is_instance, require

if TYPE_CHECKING:
    from pandas import Index


@dataclass(frozen=True, eq=False)
class Axis:
    """The labels of one mode of a DataFrame or an xarray, or of the components.

    Attributes:
        name: the name of the index or dimension, as text, if it has one.
        labels: one for each row of the mode's factor, or for each component.

    See Also:
        `Result.labelled_factors`: the factors as DataFrames with these labels.

    Examples:
        >>> import chitorch, numpy
        >>> chitorch.Axis("site", numpy.array(["north", "south"])).labels.tolist()
        ['north', 'south']
    """

    name: str | None
    labels: NDArray[Any]
    _index = cast("Index | None", None)  # no field, so that `asdict` and `astuple` leave it out

    @classmethod
    def of(cls, index: "Index", name: Hashable = None) -> Self:
        """Return the axis for a pandas Index, under `name` or else the index's own."""
        index = index.copy(deep=True)
        if name is None:
            name = index.name
        elif not is_instance(index, "pandas", "MultiIndex"):
            index.name = name
        return cls._from_index(index, None if name is None else str(name))

    @property
    def index(self) -> "Index":
        """The labels as a pandas Index, of the same kind as in the data."""
        if self._index is not None:
            return self._index.copy()
        pandas = require("pandas", "pandas", "Axis.index")
        return pandas.Index(self.labels, name=self.name, tupleize_cols=False)

    @classmethod
    def _from_index(cls, index: "Index", name: str | None) -> Self:
        """Return an axis that keeps `index` itself, without copying or renaming it."""
        axis = cls(name, np.array(index))
        object.__setattr__(axis, "_index", index)
        return axis
