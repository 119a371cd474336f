"""The kernels in plain torch: what the fast ones are tested against, and the path without them."""

from chitorch.kernels.reference.nnls import adapt, update
from chitorch.kernels.reference.sparse import sparse_mttkrp

__all__ = ["NAME", "adapt", "segment", "segment_pays", "sparse_mttkrp", "update"]

NAME = "torch"


def segment_pays(*_: object, **__: object) -> bool:
    return False


def segment(*_: object, **__: object) -> None:
    return None
