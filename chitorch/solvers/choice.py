"""The choice of a solver for a problem, as a plain value from which the solver can be built."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from chitorch.options import Settings
from chitorch.problems import CP, Parafac2, Problem, Symmetric
from chitorch.solvers.accelerated import Accelerated
from chitorch.solvers.anchored import AnchoredANLS
from chitorch.solvers.anls import ANLS
from chitorch.solvers.base import Solver
from chitorch.solvers.fading import Fade
from chitorch.solvers.lm import FIRST_DAMPING, LevenbergMarquardt
from chitorch.solvers.parafac2 import DirectFit
from chitorch.solvers.precision import reduced_precision
from chitorch.solvers.symmetric import SymmetricANLS
from chitorch.solvers.trust_region import TrustRegion

_NEARLY_EXACT = 1e-3  # a relative error
_ALTERNATING = {CP: ANLS, Symmetric: SymmetricANLS}
"""The alternating solver of each kind of factorization."""


class SolverSpec(NamedTuple):
    """The description of a solver, which can be sent to a worker or stored in a checkpoint.

    Attributes:
        method: what `Problem.method` returns, `"differences"`, `"accelerated"`, or `"anchored"`,
            which is accelerated too.
        fade: a ridge penalty that the first iterations add to f.
        damping: the first damping of Levenberg–Marquardt.
        terms: if it is not 0, the solver works on X compressed to this rank.
    """

    method: str
    dtype: torch.dtype
    fade: Fade | None = None
    damping: float = FIRST_DAMPING
    terms: int = 0

    def build(self, problem: Any, single: Callable[[], Any] | None = None) -> Solver:
        """Return the solver, for a problem that is in `dtype` and has named this `method`.

        `single` returns the same problem in float32.
        """
        if self.method in ("accelerated", "anchored") and not self.fade:
            if self.method == "anchored" and single and problem.suits_anchors:  # replicates may not
                return Accelerated(AnchoredANLS(problem, single()))
            return Accelerated(ANLS(problem, False))
        if isinstance(problem, Parafac2):
            return DirectFit(problem)
        if self.method == "partial":
            return _ALTERNATING[type(problem)](replace(problem, revives=False), False)
        if self.method in ("anls", "accelerated", "gcd"):
            return _ALTERNATING[type(problem)](problem, self.method == "gcd", self.fade)
        if self.method == "lm":
            return LevenbergMarquardt(problem, self.damping)
        return TrustRegion(problem, exact=self.method != "differences")

    def at(self, error: float) -> "SolverSpec":
        """Return the solver for a run at this relative error.

        Near an exact fit, even the rounding of a small difference to float32 is too much.
        """
        too_exact = self.method == "anchored" and error < _NEARLY_EXACT
        return self._replace(method="accelerated") if too_exact else self

    def footprint(self, problem: Problem) -> int:
        """Return the bytes that one run needs while it advances."""
        points = 8 if self.method in ("accelerated", "anchored") else 5
        numbers = points * math.prod(problem.shape) + problem.workspace(
            linearized=self.method == "lm"
        )
        return numbers * self.dtype.itemsize


def main_solver(problem: Problem, options: Settings, device: torch.device) -> SolverSpec:
    """Return the solver that the options ask for, in a precision that can detect convergence."""
    dtype = problem.result_dtype
    if problem.portable:
        dtype = options.dtype if options.dtype and not reduced_precision(device) else torch.float64
    if options.solver == "auto" and problem.suits_acceleration:
        anchored = problem.suits_anchors and not (options.dtype or reduced_precision(device))
        return SolverSpec("anchored" if anchored else "accelerated", dtype)
    return SolverSpec(problem.method(options.solver), dtype)
