"""The estimate of a loss's parameter, such as the dispersion of counts, before the search.

Runs can be compared only under one value of the parameter. So a short pilot search finds it, and
the search itself then holds it fixed.
"""

import math

from chitorch.api.count_noise import residuals_of
from chitorch.api.task import Task
from chitorch.api.wrap import as_one_step
from chitorch.engine.checkpoint import stored_header
from chitorch.losses import Loss

_FEWEST_STARTS, _MOST_STARTS = 4, 10
_PILOT = {"tol": 1e-4, "max_iter": 200, "random_state": 0, "progress": False, "discard": "trend"}
_UNWATCHED = dict.fromkeys(["checkpoint", "callback", "target", "max_total_iter", "batch_size"])
_ROUNDS = 6
_SETTLED = 0.05  # the change of the parameter's logarithm in one round
_SAMPLE = 2**17  # entries


def calibrated(task: Task, part: str = "") -> Task:
    """Return the task with its loss's parameter estimated, if the user has left it open.

    The estimate does not depend on the seed. If the checkpoint holds the search `part`, it is the
    one that was used there.
    """
    if not (task.loss.needs_estimate and (option := task.loss.option)):
        return task
    stored = stored_header(task.options.checkpoint, part).get(option)
    parameter = stored or _estimated(task, option).parameter
    return task.with_options(**{option: parameter})


def _estimated(task: Task, option: str) -> Loss:
    """Fit the model and the parameter in turn, from the best of several starts."""
    several = len(task.problem.model.free) > 1
    n_init = min(max(task.options.n_init, _FEWEST_STARTS), _MOST_STARTS) if several else 1
    pilot = task.with_options(n_init=n_init, n_moves=0, **_PILOT, **_UNWATCHED)
    for _ in range(_ROUNDS):
        with as_one_step():
            result = pilot.fit()
        loss = pilot.loss.estimated(residuals_of(result, task.given, task.problem.model, _SAMPLE))
        if abs(math.log((loss.parameter or 1) / (pilot.loss.parameter or 1))) < _SETTLED:
            break
        pilot = pilot.with_options(n_init=1, init=result.factors, **{option: loss.parameter})
    return loss
