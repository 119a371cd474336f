"""The search for an algorithm: fit, make sparse, make discrete, verify."""

import itertools
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Unpack

import numpy as np
import torch

from chitorch.api import cp
from chitorch.api.inputs import factorizing_device
from chitorch.api.wrap import as_one_step
from chitorch.checks import Integer, whole_number
from chitorch.constraints import UNCONSTRAINED
from chitorch.data import Dense
from chitorch.engine.progress import Bar
from chitorch.engine.runner import quiet_torch
from chitorch.matmul.algorithm import Algorithm, is_exact
from chitorch.matmul.discrete import Factors, discretise
from chitorch.matmul.tensors import tensor
from chitorch.options import BasicOptions, Options, parse
from chitorch.problems import CP
from chitorch.result import Floats, Result

_DEFAULTS: BasicOptions = {"n_init": 64, "time_limit": 600.0}

_FIT_ITERATIONS = 400  # the ridge fades over the first half
_PROMISING = 1e-5  # f; runs that diverge are still at 1e-3 by then
_SPARSITY = 0.01  # l1
_CANDIDATES = 8  # made discrete together


class NotFoundError(RuntimeError):
    """No exact algorithm was found in the time allowed.

    Attributes:
        residual: the lowest ‖T − model‖² of any start.
        diverging: whether that start's coefficients were growing without bound.
    """

    residual: float
    diverging: bool


def search(
    m: Integer, k: Integer, n: Integer, rank: Integer, **options: Unpack[BasicOptions]
) -> Algorithm:
    """Find an exact way to multiply an m×k by a k×n matrix with `rank` multiplications.

    It minimises ‖T − model‖² over CP models of this rank, where T is `tensor(m, k, n)`.
    Batches of random starts go through `chitorch.cp`. Those that fit exactly are made sparse by an
    l1 penalty, and then discrete by Levenberg–Marquardt with one coefficient after another pinned.
    The first batch to give exact algorithms ends the search, with the one of fewest additions.

    Args:
        m: the rows of A.
        k: the columns of A, and rows of B.
        n: the columns of B.
        rank: the number of multiplications.
        **options: `random_state`, `device` and `progress`, as for `chitorch.cp`; `time_limit`,
            600 seconds unless given, or `None` for no limit; and `n_init`, the starts in a
            batch, 64 unless given.

    Returns:
        An `Algorithm`, which has been verified in integers.

    Raises:
        NotFoundError: when time is up. An approximate algorithm is never returned.

    See also:
        `chitorch.matmul.tensor` and `chitorch.cp`, for approximate decompositions.

    References:
        Strassen (1969), for the first such algorithm. Smirnov (2013) and Tichavský, Phan and
        Cichocki (2017), for finding them numerically.

    Examples:
        >>> import chitorch
        >>> chitorch.matmul.search(2, 2, 2, 7, random_state=0)([[1, 2], [3, 4]], [[5, 6], [7, 8]])
        array([[19, 22],
               [43, 50]])
    """
    settings = parse("matmul.search", _DEFAULTS | options, BasicOptions)
    T = tensor(m, k, n)
    rank = whole_number("rank", rank)
    device = factorizing_device(settings, None)
    shape = int(m), int(k), int(n)
    limit = math.inf if settings.time_limit is None else settings.time_limit
    deadline, seeds = time.monotonic() + limit, np.random.default_rng(settings.random_state)
    fit = partial(_fit, T, rank, deadline, device=device)
    data = Dense(torch.from_numpy(T))
    problem = CP.of(data, data.survey(), rank, [UNCONSTRAINED] * 3, result_dtype=torch.float64)
    problem = problem.on(device, torch.float64)

    best, exact_fits = None, 0
    with Bar(settings.progress, None, f"⟨{m},{k},{n}⟩:{rank}", "start") as bar:
        for batch in itertools.count(1):
            result = fit(n_init=settings.n_init, random_state=seeds, max_iter=_FIT_ITERATIONS)
            best = result if best is None or result.objective < best.objective else best
            fits = [run.factors for run in result.runs if run.objective < _PROMISING]
            exact_fits += len(fits)
            bar.update(batch * settings.n_init, f"best f = {best.objective:.2g}, {exact_fits} fits")
            if fits and (found := _algorithms(shape, problem, fits, fit, deadline)):
                return min(found, key=lambda algorithm: algorithm.additions)
            if time.monotonic() > deadline:
                break
    assert best is not None
    raise _not_found(
        f"⟨{m},{k},{n}⟩ at rank {rank}", limit, batch * settings.n_init, exact_fits, best
    )


def _fit(T: Floats, rank: int, deadline: float, **options: Unpack[Options]) -> Result:
    """Run `cp` on T without discarding, since any start may be the one that can be rounded."""
    options |= {"discard": "none", "target": 0, "tol": 1e-7, "progress": False}
    options["time_limit"] = max(deadline - time.monotonic(), 0)
    with as_one_step():
        return cp(T, rank, **options)


def _algorithms(
    shape: tuple[int, int, int],
    problem: CP,
    fits: list[Factors],
    fit: Callable[..., Result],
    deadline: float,
) -> list[Algorithm]:
    """Make the fits sparse, round the sparsest, and return those that are exact."""
    runs = fit(init=fits, n_init=1, l1=_SPARSITY, solver="anls").runs
    sparsest = sorted(runs, key=lambda run: run.objective)[:_CANDIDATES]
    with quiet_torch():
        rounded = discretise(problem, [run.factors for run in sparsest], deadline)
        return [Algorithm(shape, *factors) for factors in rounded if is_exact(shape, factors)]


def _not_found(what: str, limit: float, starts: int, fits: int, best: Result) -> NotFoundError:
    """Build the error that says how near the search came."""
    if best.degenerate:
        verdict = "the best runs were diverging, so the rank may be reached only in the limit"
    else:
        verdict = "the best runs were not diverging"
    if fits:
        verdict += f"; {fits} of them fitted, but none could be made discrete: raise time_limit"
    error = NotFoundError(
        f"found no exact algorithm for {what} in {limit:g} s, from {starts} starts. The best "
        f"residual ‖T − model‖² was {best.objective:.3g}, and {verdict}"
    )
    error.residual, error.diverging = best.objective, best.degenerate
    return error
