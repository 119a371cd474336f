"""Which solver a problem gets."""

import math
from typing import NamedTuple

import torch

from chitorch.options import Settings
from chitorch.problems import CP, Problem, Residual, Symmetric
from chitorch.solvers.anls import ANLS
from chitorch.solvers.base import Solver
from chitorch.solvers.fading import Fade
from chitorch.solvers.lm import FIRST_DAMPING, LevenbergMarquardt
from chitorch.solvers.precision import reduced_precision
from chitorch.solvers.symmetric import SymmetricANLS
from chitorch.solvers.trust_region import TrustRegion


class SolverSpec(NamedTuple):
    """A solver before it has a problem: a plain value, for a worker or a checkpoint."""

    method: str
    dtype: torch.dtype
    fade: Fade | None = None
    damping: float = FIRST_DAMPING
    terms: int = 0
    """If not 0, it works on X compressed to this rank."""

    def build(self, problem: Problem) -> Solver:
        """The solver, for a problem in `dtype`."""
        if isinstance(problem, Residual):
            return TrustRegion(problem, exact=self.method != "differences")
        if self.method == "lm":
            return LevenbergMarquardt(problem, self.damping)
        if isinstance(problem, Symmetric):
            return SymmetricANLS(problem, problem.pair, greedy=self.method == "gcd")
        assert isinstance(problem, CP)
        return ANLS(problem, greedy=self.method == "gcd", fade=self.fade)

    def footprint(self, problem: Problem) -> int:
        """The bytes that one run needs while it advances."""
        numbers = 5 * math.prod(problem.shape) + problem.workspace(linearized=self.method == "lm")
        return numbers * self.dtype.itemsize


def main_solver(problem: Problem, options: Settings, device: torch.device) -> SolverSpec:
    """What the options ask for, in a precision that can tell when a run has converged."""
    if (cp := problem.factorization) is None:
        if options.solver not in ("auto", "lm"):
            raise ValueError(f"solver={options.solver!r} is for factorizations: use 'lm' or 'auto'")
        return SolverSpec("trust region", problem.result_dtype)
    method = "anls" if options.solver == "auto" else options.solver
    if method != "anls" and cp.entrywise:
        raise ValueError(
            f"solver={method!r} is for least squares: leave it out for {cp.loss.name!r}"
        )
    if method == "lm":
        _check_smooth(cp)
    trusted = None if reduced_precision(device) else options.dtype
    return SolverSpec(method, trusted or torch.float64)


def _check_smooth(problem: CP) -> None:
    if problem.penalty is None or not problem.penalised:
        return
    if any(
        problem.penalty.l1[mode] and not problem.model.nonnegative[mode]
        for mode in problem.model.free
    ):
        raise ValueError("solver='lm' cannot take l1 on a mode that is not nonnegative: use 'anls'")
    if problem.penalty.unit_modes:
        raise ValueError("solver='lm' needs l1 or l2 on all free modes or on none: use 'anls'")
