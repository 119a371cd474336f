"""The losses, which measure the distance between the data and a model.

Each loss is one file. Importing that file here registers it under its name.
"""

from chitorch.losses import huber, itakura_saito, kl, negative_binomial, squared  # noqa: F401
from chitorch.losses.base import LOSSES, Loss, from_options, named
from chitorch.losses.entrywise import Entrywise
from chitorch.losses.squared import Squared

__all__ = ["LOSSES", "Entrywise", "Loss", "Squared", "from_options", "named"]
