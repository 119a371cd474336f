"""The choice of a solver for a problem, as a plain value from which the solver can be built."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from chitorch.options import Settings
from chitorch.problems import Parafac2, Problem, Residual, Symmetric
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


class SolverSpec(NamedTuple):
    """The description of a solver, which can be sent to a worker or stored in a checkpoint.

    Attributes:
        method: what `Problem.method` returns, or a variant: `"differences"` is the trust region
            with finite differences, `"partial"` is ANLS in which zero components stay zero, and
            `"anchored"` is `AnchoredANLS`.
        fade: a ridge penalty that the first iterations add to f.
        damping: the first damping of Levenberg–Marquardt.
        terms: if it is not 0, the solver works on X compressed to this rank.
        rows: if it is not 0, the solver works on a sample of so many rows of X.
    """

    method: str
    dtype: torch.dtype
    fade: Fade | None = None
    damping: float = FIRST_DAMPING
    terms: int = 0
    rows: int = 0

    def build(self, problem: Any, single: Callable[[], Any] | None = None) -> Solver:
        """Return the solver, for a problem that is in `dtype` and has named this `method`.

        `single` returns the same problem in float32.
        """
        method = self.method
        if isinstance(problem, Parafac2):
            return DirectFit(problem)
        if isinstance(problem, Residual):
            return TrustRegion(problem, exact=method != "differences")
        if method == "lm":
            return LevenbergMarquardt(problem, self.damping)
        if method == "partial":
            problem = replace(problem, revives=False)
        if isinstance(problem, Symmetric):
            return SymmetricANLS(problem, method == "gcd")
        if method == "anchored" and single and problem.suits_anchors and not self.rows:
            return AnchoredANLS(problem, single())
        return ANLS(problem, method == "gcd", self.fade)

    def at(self, error: float) -> "SolverSpec":
        """Return the solver for a run at this relative error.

        Near an exact fit, even the rounding of a small difference to float32 is too much.
        """
        too_exact = self.method == "anchored" and error < _NEARLY_EXACT
        return self._replace(method="anls") if too_exact else self

    def footprint(self, problem: Problem) -> int:
        """Return the bytes that one run needs while it advances."""
        points = 8 if self.method == "anchored" else 5
        workspace = problem.workspace(linearized=self.method == "lm")
        return (points * math.prod(problem.shape) + workspace) * self.dtype.itemsize


def main_solver(problem: Problem, options: Settings, device: torch.device) -> SolverSpec:
    """Return the solver that the options ask for, in a precision that can detect convergence."""
    dtype = problem.result_dtype
    if problem.portable:
        dtype = options.dtype if options.dtype and not reduced_precision(device) else torch.float64
    exact = options.solver != "auto" or options.dtype or reduced_precision(device)
    if problem.suits_anchors and not exact:
        return SolverSpec("anchored", dtype)
    return SolverSpec(problem.method(options.solver), dtype)
