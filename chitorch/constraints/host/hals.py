"""`Quadratic.descend_by_columns` for columns of a given shape, which may be penalised as rough."""

import numba
import numpy as np

from chitorch.constraints.host import Array, Shape, isotonic, smoothing
from chitorch.constraints.host.cache import cache_on_disk


@numba.njit(error_model="numpy", nogil=True)
def descend(
    new: Array,
    gram: Array,
    slope: Array,
    curvature: Array,
    smooth: Array,
    zeros: Array,
    shape: Shape,
    passes: int,
) -> None:
    """Overwrite `new`, which holds the origin. The arrays are those of a `Quadratic`."""
    runs, k, n = new.shape
    per_row = int(gram.shape[3] > 1)
    goal, old, w = np.empty(n), np.empty(n), np.empty(n)
    pools, work = np.empty((isotonic.WORK, n + 1)), np.empty((smoothing.WORK, n + 2))
    for run in range(runs):
        for visit in range(passes * k):
            s = visit % k
            column = new[run, s]
            for i in range(n):
                old[i], w[i] = column[i], curvature[run, s, i * per_row]
                goal[i] = -np.inf if zeros[s, i] else old[i] - slope[run, s, i] / w[i]
            if smooth[run, s, 0] > 0:
                smoothing.descend(column, goal, w, smooth[run, s, 0], shape, work, pools)
            else:
                isotonic.regress(goal, w, shape, pools)
                for i in range(n):
                    column[i] = goal[i]
            for t in range(k):
                for i in range(n):
                    slope[run, t, i] += gram[run, s, t, i * per_row] * (column[i] - old[i])


cache_on_disk(descend)
