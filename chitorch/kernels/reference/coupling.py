"""The change of f and of the penalty ‖W − H‖² in symmetric NMF, in plain torch."""

import torch
from torch import Tensor

from chitorch.kernels.interface.coupling import Coupling, Snapshot


def couple(coupling: Coupling, old: Snapshot, new: Snapshot, change: Tensor) -> None:
    """See `Backend.couple`."""
    factor, gram, product = map(torch.add, old, new)
    if gram.shape[3] == 1:
        slope = torch.baddbmm(product, gram[..., 0], factor, beta=-2)
    else:
        slope = gram.mul_(factor[:, None]).sum(2).sub_(product, alpha=2)
    if coupling.l1 or coupling.l2:
        slope += 2 * (coupling.l1 + coupling.l2 * factor)
    step = new.factor - old.factor
    change += (step * slope).sum((1, 2), dtype=torch.float64)
    coupling.excess.add_(change).clamp_(min=0)

    gap = torch.sub(*coupling.pair.chunk(2, 2)).square_().sum((1, 2))
    coupling.promise = (coupling.alpha[:, 0, 0] * gap).double()
    coupling.beta, coupling.least = coupling.rule(
        coupling.beta, coupling.least, gap, step.square_().sum((1, 2))
    )
    coupling.follow_beta()
