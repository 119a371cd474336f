"""`attribute` on the benchmark of Jiang, Wu and Rozen (2025), and on simulated catalogues."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tables import table

import chitorch


class Cohort(NamedTuple):
    """Counts with their true amounts. All but the catalogue have the samples as rows."""

    X: np.ndarray
    catalogue: np.ndarray
    truth: np.ndarray
    allowed: np.ndarray
    groups: np.ndarray


def score(truth: np.ndarray, found: np.ndarray) -> float:
    """Return the mean of precision + recall + 1 − Σ|true − found| / Σ true, which is at most 3."""
    present, held = truth >= 0.5, found >= 0.5
    both = (present & held).sum(1)
    error = np.abs(truth - found).sum(1) / truth.sum(1)
    return float(np.mean(both / np.maximum(held.sum(1), 1) + both / present.sum(1) + 1 - error))


def simulated(samples: int, channels: int, dispersion: float | None, size: float) -> Cohort:
    """Return four groups, each allowed 13 of 30 components that range from peaked to flat."""
    rng = np.random.default_rng(channels)
    common, flatness = rng.dirichlet(np.full(channels, 2)), np.geomspace(0.05, 8, 30)
    catalogue = np.stack([rng.dirichlet(common * channels * f + 0.01) for f in flatness], 1)
    groups, allowed = np.arange(samples) % 4, rng.random((4, 30)).argsort(1) < 13
    chance = rng.beta(0.5, 1, allowed.shape) * allowed
    chance[np.arange(4), chance.argmax(1)] = 1
    amounts = rng.lognormal(0, 0.9, (4, 30))[groups] * rng.lognormal(0, 0.7, (samples, 30))
    truth = amounts * (rng.random(amounts.shape) < chance[groups])
    truth *= size / np.median(truth.sum(1))
    means = truth @ catalogue.T
    noise = rng.gamma(dispersion, 1 / dispersion, means.shape) if dispersion else 1
    return Cohort(rng.poisson(means * noise), catalogue, truth, allowed[groups], groups)


def _jobs(folder: Path | None, quick: bool) -> Iterator[tuple[str, Cohort, list[str]]]:
    """Yield each job's name, its data, and which of `allowed` and `groups` it is given."""
    both = ["allowed", "groups"]
    if quick:
        yield "78 channels", simulated(40, 78, 15, 300), both
        return
    if folder and (folder / "attribution.npz").exists():
        with np.load(folder / "attribution.npz") as file:
            X, truth, allowed = (file[name].T for name in ("X", "exposures", "allowed"))
            cohort = Cohort(X, file["signatures"], truth * 1.0, allowed, file["cancer_type"])
        yield "benchmark", cohort, both
        yield "without groups", cohort, ["allowed"]
        yield "without allowed", cohort, ["groups"]
        yield "without either", cohort, []
        poisson = np.random.default_rng(0).poisson(cohort.truth @ cohort.catalogue.T)
        yield "Poisson noise", cohort._replace(X=poisson), both
    yield "78 channels, α = 15, 300 counts", simulated(400, 78, 15, 300), both
    yield "83 channels, Poisson, 1000 counts", simulated(400, 83, None, 1000), both
    yield "1536 channels, α = 20, 10 000 counts", simulated(400, 1536, 20, 10_000), both
    for samples in (1000, 10_000):
        yield f"96 channels, α = 20, {samples} samples", simulated(samples, 96, 20, 5000), both


def measure(folder: Path | None, device: str, quick: bool) -> list[dict[str, Any]]:
    """Return for each job the score, the coverage, and the time beside that of a plain KL fit."""
    rows: list[dict[str, Any]] = []
    for name, cohort, given in _jobs(folder, quick):
        X, catalogue, truth, *_ = cohort
        options = {option: getattr(cohort, option) for option in given}
        seconds = []
        for _ in range(1 if rows else 2):  # the first calls import and compile
            began = time.perf_counter()
            found = chitorch.attribute(X, catalogue, device=device, **options)
            between = time.perf_counter()
            chitorch.nmf(X, truth.shape[1], fixed={1: catalogue}, loss="kl", device=device)
            seconds = [between - began, time.perf_counter() - between]
        lower, upper = found.interval(0.9)
        covered = (lower <= truth) & (truth <= upper)
        rows.append(
            {
                "job": name,
                "score": score(truth, found.amounts),
                "covered, of present": covered[truth > 0].mean(),
                "of all": covered.mean(),
                "flagged": found.unexplained.mean(),
                "seconds": seconds[0],
                "over the plain fit": seconds[0] / seconds[1],
            }
        )
    return rows


def as_table(rows: list[dict[str, Any]]) -> str:
    cells = [[v if isinstance(v, str) else f"{v:.3f}" for v in row.values()] for row in rows]
    return table(list(rows[0]), cells)
