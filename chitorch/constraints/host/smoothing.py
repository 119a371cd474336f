"""The minimum of Σ w·(a − y)² + smooth·‖D a‖² over columns a of a given shape."""

import numba
import numpy as np

from chitorch.constraints.host import Array, Shape, isotonic
from chitorch.constraints.smoothness import CURVATURE

WORK = 8
"""The rows, each two longer than a column, of the work space that `descend` needs."""

_STENCIL = 1.0, -2.0, 1.0
_MOST_FACES = 8
_SHORT_STEPS = 2.0**-2, 2.0**-5, 2.0**-9
_ROUNDING = CURVATURE * float(np.finfo(float).eps)


@numba.njit(error_model="numpy")
def descend(
    a: Array, y: Array, w: Array, smooth: float, shape: Shape, work: Array, pools: Array
) -> None:
    """Lower the function by overwriting the feasible column `a`. It stays zero where y is −∞.

    A step of projected gradient frees the entries that should move. Exact steps on the face of the
    feasible set follow, each projected to give the next face (Moré and Toraldo 1991). The best of
    all these points is kept, so the function never rises. `pools` is the work space of `regress`.
    """
    n = len(a)
    point, trial, slope, bound = work[0, :n], work[1, :n], work[2, :n], work[3, :n]
    _half_gradient(a, y, w, smooth, slope)
    for i in range(n):
        bound[i] = w[i] + CURVATURE * smooth
        point[i] = a[i] - slope[i] / bound[i] if y[i] > -np.inf else y[i]
    isotonic.regress(point, bound, shape, pools)
    _keep_better(a, point, y, w, smooth)
    for face in range(_MOST_FACES):
        _half_gradient(point, y, w, smooth, slope)
        _to_newton_step(slope, point, w, smooth, work[4:])
        for tried in range(1 + len(_SHORT_STEPS) * (face == 0)):
            length = _SHORT_STEPS[tried - 1] if tried else 1.0
            out = work[4, :n] if tried else trial
            for i in range(n):
                out[i] = point[i] + length * slope[i] if y[i] > -np.inf else y[i]
            isotonic.regress(out, bound, shape, pools)
            _keep_better(a, out, y, w, smooth)
            was_feasible = not tried
            for i in range(n):
                was_feasible &= out[i] == point[i] + slope[i]
            if was_feasible:
                return
        point, trial = trial, point


@numba.njit(error_model="numpy")
def _half_gradient(a: Array, y: Array, w: Array, smooth: float, out: Array) -> None:
    for i in range(len(a)):
        out[i] = w[i] * (a[i] - y[i]) if y[i] > -np.inf else 0.0
    for i in range(len(a) - 2):
        bend = smooth * (a[i] - 2 * a[i + 1] + a[i + 2])
        for tap in range(3):
            out[i + tap] += _STENCIL[tap] * bend


@numba.njit(error_model="numpy")
def _keep_better(a: Array, b: Array, y: Array, w: Array, smooth: float) -> None:
    """Overwrite `a` with `b` if the function is lower there."""
    change = 0.0
    for i in range(len(a)):
        if a[i] != b[i]:
            change += w[i] * (b[i] - a[i]) * (a[i] + b[i] - 2 * y[i])
    for i in range(len(a) - 2):
        old, new = a[i] - 2 * a[i + 1] + a[i + 2], b[i] - 2 * b[i + 1] + b[i + 2]
        change += smooth * (new - old) * (new + old)
    for i in range(len(a) if change < 0 else 0):
        a[i] = b[i]


@numba.njit(error_model="numpy")
def _to_newton_step(slope: Array, a: Array, w: Array, smooth: float, work: Array) -> None:
    """Overwrite `slope` with Newton's step that keeps zeros at zero, and equal neighbours equal.

    With one unknown for each stretch of equal entries, the Hessian still has five diagonals. Its
    lower ones are the first three rows of `work`, and are solved by an LDLᵀ factorization.
    """
    n, rhs, last, before, second = len(a), work[3], -1, 0, 0
    work.fill(0)
    for i in range(n):
        second, before, last = before, last, last + (i == 0 or a[i] != a[i - 1])
        work[0, last] += w[i] + _ROUNDING * smooth
        rhs[last] -= slope[i] * (a[i] != 0)
        unknowns = second, before, last
        for p in range(3 * (i >= 2)):
            for q in range(3):
                if unknowns[p] >= unknowns[q] and a[i - 2 + p] != 0 and a[i - 2 + q] != 0:
                    band = unknowns[p] - unknowns[q]
                    work[band, unknowns[q]] += smooth * _STENCIL[p] * _STENCIL[q]
    for j in range(last + 1):
        near, far = work[1, j] / work[0, j], work[2, j] / work[0, j]
        work[0, j + 1] -= near * work[1, j]
        work[1, j + 1] -= near * work[2, j]
        work[0, j + 2] -= far * work[2, j]
        rhs[j + 1] -= near * rhs[j]
        rhs[j + 2] -= far * rhs[j]
    for j in range(last, -1, -1):
        rhs[j] = (rhs[j] - work[1, j] * rhs[j + 1] - work[2, j] * rhs[j + 2]) / work[0, j]
    for i in range(n - 1, -1, -1):
        slope[i] = rhs[last]
        last -= i > 0 and a[i] != a[i - 1]
