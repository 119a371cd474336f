"""The kernels in plain torch: what the fast ones are tested against, and the path without them."""

from chitorch.kernels.reference.newton import newton_update, total
from chitorch.kernels.reference.nnls import adapt, update
from chitorch.kernels.reference.sparse import sparse_mttkrp

__all__ = [
    "NAME",
    "adapt",
    "newton_update",
    "segment",
    "segment_pays",
    "sparse_mttkrp",
    "total",
    "update",
]

NAME = "torch"


def segment_pays(*_: object, **__: object) -> bool:
    return False


def segment(*_: object, **__: object) -> None:
    return None
