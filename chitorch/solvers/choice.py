"""Which solvers a search uses, and in which precision."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from chitorch.options import Options
from chitorch.problems import CP, Problem, Symmetric
from chitorch.solvers.anls import ANLS
from chitorch.solvers.base import Solver
from chitorch.solvers.fading import Fade
from chitorch.solvers.lm import FIRST_DAMPING, LevenbergMarquardt
from chitorch.solvers.precision import reduced_precision
from chitorch.solvers.symmetric import SymmetricANLS

_WORTH_FLOAT32 = 4e5  # entries × rank: below this the calls cost more than the arithmetic
_DEMANDING_TOL = 1e-10
_FADE = Fade(first=3e-3, rate=0.972, length=200)


class Stage(NamedTuple):
    """A solver in a precision, by name: a checkpoint and a worker get it as text."""

    solver: str
    dtype: str
    fade: Sequence[float] = ()
    damping: float = FIRST_DAMPING


def choose(problem: Problem, options: Options, device: torch.device) -> dict[str, Stage]:
    """The stages of a search, in the order in which a run may go through them.

    `"main"` is always there. `"coarse"` comes before it: the same solver in float32, or with a
    fading ridge. `"exact"` is Levenberg–Marquardt for a run that crawls toward an exact fit,
    and `"last"` is the same for the winner's last digits, in valleys too flat for the others.
    """
    precision = str(problem.result_dtype).removeprefix("torch.")
    model = problem.pair if isinstance(problem, Symmetric) else problem
    if not isinstance(model, CP):
        if options.solver not in ("auto", "lm"):
            raise ValueError(f"solver={options.solver!r} is for factorizations: use 'lm' or 'auto'")
        return {"main": Stage("lm", precision)}

    solver = "anls" if options.solver == "auto" else options.solver
    if solver == "lm":
        _check_smooth(model)
    if options.dtype is None:
        large = device.type != "cpu" or model.data.cost * model.rank >= _WORTH_FLOAT32
        first, last = "float32" if large else "float64", "float64"
    else:  # with TF32, float32 cannot tell that a run has converged
        first, last = precision, "float64" if reduced_precision(device) else precision
    stages = {"coarse": Stage(solver, first)} if first != last else {}
    if options.solver == "auto" and _overcomplete(model) and options.max_iter >= 2 * _FADE.length:
        stages["coarse"] = Stage(solver, first, _FADE)
    stages["main"] = Stage(solver, last)
    if options.solver == "auto" and model.direct and model.penalty is None:
        stages["exact"] = Stage("lm", "float64")
        if options.tol <= _DEMANDING_TOL:
            stages["last"] = Stage("lm", "float64", damping=1e-6)
    return stages


def build(stage: Stage, problem: Problem) -> Solver:
    """The stage's solver, for a problem in the stage's precision."""
    if stage.solver == "lm":
        return LevenbergMarquardt(problem, stage.damping)
    if isinstance(problem, Symmetric):
        return SymmetricANLS(problem, problem.pair, greedy=stage.solver == "gcd")
    assert isinstance(problem, CP)
    fade = Fade(stage.fade[0], stage.fade[1], int(stage.fade[2])) if stage.fade else None
    return ANLS(problem, greedy=stage.solver == "gcd", fade=fade)


def footprint(stage: Stage, problem: Problem) -> int:
    """The bytes that one run needs while it advances."""
    numbers = 5 * math.prod(problem.shape) + problem.workspace(linearized=stage.solver == "lm")
    return numbers * int(getattr(torch, stage.dtype).itemsize)


def _overcomplete(problem: CP) -> bool:
    """With more components than any mode has rows, most random starts diverge if they can."""
    plain = not (problem.penalty or problem.fixed or problem.init)
    shape = problem.data.shape
    return plain and problem.can_cancel and len(shape) > 2 and problem.rank > max(shape)


def _check_smooth(problem: CP) -> None:
    if problem.penalty is None or not problem.penalised:
        return
    if any(problem.penalty.l1[mode] and not problem.nonnegative[mode] for mode in problem.free):
        raise ValueError("solver='lm' cannot take l1 on a mode that is not nonnegative: use 'anls'")
    if problem.penalty.unit_modes:
        raise ValueError("solver='lm' needs l1 or l2 on all free modes or on none: use 'anls'")
