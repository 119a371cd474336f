"""The measurements behind the tables. Each is one task for a single-threaded process."""

import math
import warnings
from statistics import median
from typing import Any

import threadpoolctl
import torch

from paper.methods import METHODS, run
from paper.problems import EPS, PUBLISHED, Problem, clustering, product

FULL = -math.log10(EPS)


def prepare() -> None:
    """Problems this small gain more from a process for each core than from threads."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1, user_api="blas")
    for method in ("AD1", "default"):  # compiles
        run(product((20, 10), 5, 3), method, starts=2)


def row(problem: Problem, evaluations: int, starts: int) -> dict[str, Any]:
    found: dict[str, Any] = {"table": problem.table, "name": problem.name, "limit": problem.limit}
    for method in METHODS:
        trial = run(problem, method, evaluations, starts)
        found[method] = {
            "lerr": problem.lerr(trial.factors),
            "iterations": trial.iterations,
            "seconds": trial.seconds,
            "degenerate": bool(trial.result and trial.result.degenerate),
        }
    goal = PUBLISHED[problem.name].split()[-1]
    reached = found["default"]["lerr"] >= min(FULL if goal == "+" else float(goal), problem.limit)
    return found | {"reached": reached}


def main_claim(instances: int, shape: tuple[int, ...], made: int, rank: int) -> dict[str, str]:
    """Does AD reach MS's accuracy in fewer iterations? Five starts at ε₂, as in Figure 1."""
    some = [product(shape, made, rank, seed) for seed in range(1, instances + 1)]
    trials = [[run(problem, method, starts=5) for method in ("MS2", "AD2")] for problem in some]
    counts = [[trial.iterations for trial in pair] for pair in trials]
    lerrs = [[p.lerr(t.factors) for t in pair] for p, pair in zip(some, trials, strict=True)]
    return {
        "problem": some[0].name,
        "MS2 iterations": f"{median(ms for ms, _ in counts):.0f}",
        "AD2 iterations": f"{median(ad for _, ad in counts):.0f}",
        "MS2 lerr": f"{median(ms for ms, _ in lerrs):.1f}",
        "AD2 lerr": f"{median(ad for _, ad in lerrs):.1f}",
        "AD has fewer": f"{sum(ad < ms for ms, ad in counts)} of {instances}",
        "AD within one digit": f"{sum(ad >= ms - 1 for ms, ad in lerrs)} of {instances}",
    }


def times_by_size(method: str, sizes: list[int], evaluations: int) -> dict[int, float]:
    """Seconds on C2 for each n. Nelder–Mead, whose simplex has N² numbers, stops at 200."""
    ns = [n for n in sizes if method != "NM" or n <= 200]
    calls = range(2 if method == "default" else 1)  # its first call at a size may load a kernel
    problems = {n: clustering("C2", n) for n in ns}
    return {n: min(run(problems[n], method, evaluations).seconds for _ in calls) for n in ns}
