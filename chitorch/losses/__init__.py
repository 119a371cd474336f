"""How the distance between the data and a model is measured. Each loss is one file."""

from collections.abc import Callable

from chitorch.losses.base import Loss
from chitorch.losses.entrywise import Entrywise
from chitorch.losses.huber import Huber
from chitorch.losses.itakura_saito import ItakuraSaito
from chitorch.losses.kl import KullbackLeibler
from chitorch.losses.squared import Squared

__all__ = ["Entrywise", "Loss", "Squared", "named"]

_LOSSES = {kind.name: kind for kind in (Squared, KullbackLeibler, ItakuraSaito, Huber)}


def named(name: str, delta: float | None = None) -> Loss:
    """The loss of this name. Only Huber's has a `delta`."""
    kind: Callable[..., Loss] = _LOSSES[name]
    return kind() if delta is None else kind(delta)
