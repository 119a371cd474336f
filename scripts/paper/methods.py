"""The columns of the tables: SciPy's general methods, the paper's, and chitorch's default."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
import tensorly

import chitorch
from paper.problems import Problem

GENERAL = ("NM", "DE", "SA")
METHODS = (*GENERAL, "MS1", "MS2", "AD1", "AD2", "AD2 batched", "default")

_POPULATION = 50


@dataclass(frozen=True)
class Trial:
    """`iterations` counts evaluations of f for the general methods."""

    factors: list[Any]
    iterations: int
    seconds: float
    result: chitorch.Result | None = None


def run(
    problem: Problem, method: str, evaluations: int = 0, starts: int = 10, seed: int = 1
) -> Trial:
    began = time.perf_counter()
    if method in GENERAL:
        factors, count = _general(problem, method, evaluations, seed)
        return Trial(factors, count, time.perf_counter() - began)
    result = problem.fit(random_state=seed, **_options(problem, method, starts, seed))
    return Trial(result.factors, result.n_iter, result.elapsed, result)


def _options(problem: Problem, method: str, starts: int, seed: int) -> dict[str, Any]:
    tol = 1e-8 if method.endswith("1") else 1e-12
    if method == "default":
        return {"tol": tol}
    generator = np.random.default_rng([seed, 77])
    init = [_split(problem, generator.random(_unknowns(problem))) for _ in range(starts)]
    options = {"init": init, "n_init": starts, "tol": tol, "dtype": "float64"}
    options["solver"] = "lm" if problem.model == "cp" else "gcd"
    options["batch_size"] = None if method.endswith("batched") else 1
    if method.startswith("MS"):
        return options | {"discard": "none", "target": 0, "max_iter": 1000}
    return options | {"discard": "paper", "target": tol, "max_iter": 5000, "max_total_iter": 5000}


def _unknowns(problem: Problem) -> int:
    return problem.rank * sum(problem.sizes)


def _split(problem: Problem, x: Any) -> list[Any]:
    factors = np.split(x.reshape(-1, problem.rank), np.cumsum(problem.sizes)[:-1])
    return factors * 2 if problem.model == "symnmf" else factors


def _general(problem: Problem, method: str, evaluations: int, seed: int) -> tuple[list[Any], int]:
    """Each gets the same budget. As by default, DE and SA also polish by L-BFGS-B, here with the
    exact gradient and up to as many evaluations again."""
    count, size = 0, _unknowns(problem)

    def residual(x: Any) -> Any:
        nonlocal count
        count += 1
        first, *others = _split(problem, x)
        last = others[0] if len(others) == 1 else others[0][:, None] * others[1]
        return (first @ last.reshape(-1, problem.rank).T).reshape(problem.X.shape) - problem.X

    def value(x: Any) -> float:
        return float(np.square(residual(x)).sum())

    def with_gradient(x: Any) -> tuple[float, Any]:
        error, model = residual(x), (None, _split(problem, x))
        slopes = [
            tensorly.tenalg.unfolding_dot_khatri_rao(error, model, m) for m in range(error.ndim)
        ]
        gradient = sum(slopes) if problem.model == "symnmf" else np.concatenate(slopes)
        return float(np.square(error).sum()), 2 * np.ravel(gradient)

    signed, generator = problem.model == "cp", np.random.default_rng(seed)
    box = [(-2.0 if signed else 0.0, 2.0)] * size
    domain = None if signed else [(0, math.inf)] * size
    if method == "NM":
        settings: dict[str, Any] = {"maxfev": evaluations, "adaptive": True, "xatol": 0, "fatol": 0}
        start = generator.random(size)
        found = scipy.optimize.minimize(
            value, start, method="Nelder-Mead", bounds=domain, options=settings
        )
        return _split(problem, found.x), count
    if method == "DE":
        population, generations = generator.random((_POPULATION, size)), evaluations // _POPULATION
        found = scipy.optimize.differential_evolution(
            value, box, init=population, maxiter=generations, tol=0, polish=False, seed=generator
        )
    else:
        found = scipy.optimize.dual_annealing(
            value,
            box,
            x0=generator.random(size),
            maxfun=evaluations,
            no_local_search=True,
            seed=generator,
        )
    settings = {"maxfun": evaluations, "maxiter": evaluations, "ftol": 1e-15, "gtol": 1e-10}
    found = scipy.optimize.minimize(
        with_gradient, found.x, jac=True, method="L-BFGS-B", bounds=domain, options=settings
    )
    return _split(problem, found.x), count
