"""How the distance between the data and a model is measured. Each loss is one file."""

from chitorch.losses.base import Loss
from chitorch.losses.squared import Squared

__all__ = ["Loss", "Squared"]
