"""The interface of a loss, and the lookup of a loss by its name."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from chitorch.checks import one_of
from chitorch.data import Data
from chitorch.losses.residuals import Residuals
from chitorch.options import Settings

LOSSES: dict[str, type["Loss"]] = {}
"""Every subclass of `Loss` that has a `name`, by that name and by its aliases."""


class Loss(ABC):
    """The sum of weight·loss(x, m) over the entries x of the data and m of a model.

    Attributes:
        name: its value of the option `loss`, and of `Result.loss`.
        aliases: other names that the option accepts for it.
        option: the option that holds its `parameter`, if it has one.
        degree: multiplying x and m by c, and converting the parameter with `in_units`, multiplies
            the loss by c to this power. It must be exact, since the search rescales the data.
        curvature: its second derivative in m, at m = x = 1.
        entrywise: it is summed entry by entry, and not through matrix products.
        positive: it needs x ≥ 0, and m > 0 wherever x > 0.
        allows_zeros: it is finite at x = 0.
        linear_at_zero: at x = 0 it equals m, so the zeros of sparse data need not be visited.
        self_concordant: it is −x·log m plus terms that are linear in m, so that its Hessian bounds
            its higher derivatives.
        for_counts: it is the likelihood of counts, which can be drawn anew and split.
        assumes_poisson: its fit can be spoilt by counts that vary more than Poisson's law allows.
        weights_by_scaling: a row can be given a weight by scaling the data and the model there.
        needs_estimate: its parameter is only a first guess, which `estimated` improves.
    """

    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    option: ClassVar[str | None] = None
    degree: ClassVar[float]
    curvature: ClassVar[float]
    entrywise: ClassVar[bool] = False
    positive: ClassVar[bool] = False
    allows_zeros: ClassVar[bool] = True
    linear_at_zero: ClassVar[bool] = False
    self_concordant: ClassVar[bool] = False
    for_counts: ClassVar[bool] = False
    assumes_poisson: ClassVar[bool] = False
    weights_by_scaling: ClassVar[bool] = True
    needs_estimate = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            LOSSES.update(dict.fromkeys([cls.name, *cls.aliases], cls))

    def __init__(self, parameter: float | None = None) -> None:
        self.parameter = parameter

    @property
    def result_fields(self) -> dict[str, Any]:
        """The fields of a `Result` that say which loss it has minimised."""
        return {"loss": self.name} | ({self.option: self.parameter} if self.option else {})

    def in_units(self, scale: float, weight: float = 1.0) -> "Loss":
        """Return the same loss for data divided by `scale`, and weights divided by `weight`."""
        return self

    def estimated(self, residuals: Residuals) -> "Loss":
        """Return the loss with the parameter that suits these residuals best."""
        return self

    def redraw(self, generator: np.random.Generator, x: NDArray[np.float64]) -> NDArray[np.int64]:
        """Return counts that vary about the counts `x` as those do about their unknown means."""
        return generator.poisson(x)

    @abstractmethod
    def total(self, data: Data, factors: Sequence[Tensor]) -> Tensor:
        """Return each run's loss in float64, without cancellation or waiting for the host."""

    def measure(self, data: Data, factors: Sequence[Tensor], norm2: float) -> Tensor:
        """Return `total` by the fastest exact method, which may wait for the host."""
        return self.total(data, factors)


def named(name: str, parameter: float | None = None) -> Loss:
    """Return the loss of this name."""
    return LOSSES[name](parameter)


def from_options(options: Settings) -> Loss:
    """Return the loss that a call asks for, and refuse the parameter of any other loss."""
    kind = LOSSES[one_of(*LOSSES)("loss", options.loss)]
    for other in LOSSES.values():
        if other.option and other is not kind and getattr(options, other.option) is not None:
            raise ValueError(
                f"{other.option} belongs to loss={other.name!r}, and has no meaning for "
                f"loss={kind.name!r}"
            )
    return kind(getattr(options, kind.option) if kind.option else None)
