"""The paper's four figures."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from paper.methods import METHODS, run
from paper.problems import points, product


def histories() -> Figure:
    problem = product((10, 5, 15), 5, 3)
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for ax, method in zip(
        figure.subplots(1, 2, sharex=True, sharey=True), ("MS2", "AD2"), strict=True
    ):
        result = run(problem, method, starts=5).result
        assert result is not None
        for one in result.runs:
            excess = np.maximum(one.history - float(problem.lowest), 1e-16)
            ax.semilogy(np.arange(1, one.n_iter + 1), excess, label=one.status)
        ax.set(title=f"{method}: {result.n_iter} iterations", xlabel="iteration", ylabel="f − f*")
        ax.legend(fontsize=8)
    return figure


def point_sets() -> Figure:
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    for ax, name in zip(figure.subplots(1, 2, sharex=True, sharey=True), ("C1", "C2"), strict=True):
        places, labels = points(name, 50)
        ax.scatter(*places.T, c=labels, cmap="tab10", vmax=9, s=18)
        ax.set(title=f"{name}, n = 50", aspect="equal")
    return figure


def accuracy_against_time(rows: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    ax = figure.subplots()
    for method, marker in zip(METHODS, "^<>ssooD*", strict=True):
        seconds, lerr = (np.mean([row[method][key] for row in rows]) for key in ("seconds", "lerr"))
        ax.scatter(seconds, lerr, 60, marker=marker, label=method)
    ax.set(xscale="log", xlabel="mean time, s", ylabel="mean lerr")
    figure.legend(loc="outside right center")
    return figure


def time_against_size(timings: dict[str, dict[int, float]]) -> Figure:
    """A slope is fitted to the three largest sizes, since the others show only overhead."""
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    ax = figure.subplots()
    for method, times in timings.items():
        ns, seconds = list(times), list(times.values())
        slope = np.polyfit(np.log(ns[-3:]), np.log(seconds[-3:]), 1)[0]
        ax.loglog([10 * n for n in ns], seconds, "o-", label=f"{method}, slope {slope:.1f}")
    ax.set(xlabel="N = 2nk", ylabel="time, s")
    figure.legend(loc="outside right center")
    return figure
