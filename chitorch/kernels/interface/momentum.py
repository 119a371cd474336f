"""How far to extrapolate: the rule for β.

Going past each block's solution by a fraction β of the step is successive over-relaxation. Slow
directions want β near 1, so β grows as k/(k + 4). Once it is too large, every direction decays
at the rate β and no faster. So when the gain of one window of iterations, against the window
before, has shrunk about as fast as that, the extrapolation restarts with k halved.
"""

from typing import Any

import torch
from torch import Tensor

WINDOW = 5
LAG = 4.0
FIELDS = 6


def initial_momentum(runs: int, device: torch.device) -> Tensor:
    """`[runs, FIELDS]`: the arguments of `next_momentum` after `change`, for a first iteration."""
    return torch.zeros(runs, FIELDS, dtype=torch.float64, device=device)


def next_momentum(
    change: Any, beta: Any, streak: Any, tick: Any, gain: Any, last_gain: Any, decay: Any
) -> tuple[Any, Any, Any, Any, Any, Any]:
    """Advance the rule by an iteration. It has no branch, so it takes numbers or tensors alike."""
    gain = gain - change / (1 - beta * beta)  # what the step would have gained without β
    decay = decay * beta**1.5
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
