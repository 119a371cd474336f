"""The rule that sets β, the length of the extrapolation after each block's solve.

Going past each block's solution by a fraction β of the step is successive over-relaxation
(Young 1954; for NMF, Ang and Gillis 2019). Slow directions want β near 1, so β grows as k/(k + 4).
Once it is too large, every direction decays at the rate β and no faster. So when the gain of one
window of iterations, against the window before, has shrunk about as fast as that, the extrapolation
restarts with k halved.
"""

import torch
from torch import Tensor

from chitorch.kernels.elementwise import sqrt

WINDOW = 5.0
LAG = 4.0
FIELDS = 6


def initial_momentum(runs: int, device: torch.device) -> Tensor:
    """Return the first state, `[runs, FIELDS]`: the arguments of `next_momentum` after `change`."""
    return torch.zeros(runs, FIELDS, dtype=torch.float64, device=device)


def next_momentum(
    change: Tensor,
    beta: Tensor,
    streak: Tensor,
    tick: Tensor,
    gain: Tensor,
    last_gain: Tensor,
    decay: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Return the state after an iteration that has changed f by `change`.

    It has no branch, so that every backend can run it.
    """
    gain = gain - change / (1 - beta * beta)  # what the step would have gained without β
    decay = decay * (beta * sqrt(beta))
    full = tick + 1 >= WINDOW
    within = tick + 1 < WINDOW
    restart = full & (gain < last_gain * decay)
    streak = (streak + 1) * (1 - 0.5 * restart)
    return (
        streak / (streak + LAG),
        streak,
        (tick + 1) * within,
        gain * within,
        last_gain * within + gain * full,
        decay * within + full,
    )
