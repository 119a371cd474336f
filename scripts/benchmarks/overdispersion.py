"""Counts that vary more than Poisson's law allows: the negative binomial loss against KL."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

import chitorch

_FOUND = 0.9  # the cosine with the true signature
_COMMON = 10  # tumours that must hold a signature for it to count

Job = tuple[str, np.ndarray, np.ndarray, int]
"""A name, the counts, the signatures that count, and the rank."""


def _jobs(folder: Path | None, quick: bool) -> Iterator[Job]:
    random = np.random.default_rng(0)
    for channels, rank, tumours in [(12, 2, 20)] if quick else [(78, 8, 200), (1536, 6, 100)]:
        signatures = random.dirichlet([0.3] * channels, rank).T
        means = signatures @ random.lognormal(6, 2, (rank, tumours))
        X = random.negative_binomial(15, 15 / (15 + means))
        yield f"simulated, {channels} channels, α = 15", X, signatures, rank
    if folder is None or quick:
        return
    data = np.load(folder / "attribution.npz")
    for kind in np.unique(data["cancer_type"]):
        own = data["cancer_type"] == kind
        holders = (data["exposures"][:, own] > 0).sum(1)
        common = data["signatures"][:, holders >= _COMMON]
        yield str(kind), data["X"][:, own].astype(float), common, common.shape[1]
    data = np.load(folder / "signatures_pancreas.npz")
    means, signatures = data["signatures"] @ data["exposures"][:, :300], data["signatures"]
    X = random.negative_binomial(20, 20 / (20 + means))
    yield "pancreas, 300 tumours, α = 20", X, signatures, signatures.shape[1]


def found(signatures: np.ndarray, factor: np.ndarray) -> int:
    unit = [a / np.linalg.norm(a, axis=0).clip(min=1e-300) for a in (signatures, factor)]
    cosines = unit[0].T @ unit[1]
    return int((cosines[linear_sum_assignment(cosines, maximize=True)] > _FOUND).sum())


def measure(folder: Path | None, device: str, quick: bool) -> list[dict[str, Any]]:
    """Return a row for each catalogue: the signatures that each loss finds, and its seconds."""
    rows: list[dict[str, Any]] = []
    for name, X, signatures, rank in _jobs(folder, quick):
        row: dict[str, Any] = {"job": name, "true": signatures.shape[1]}
        for loss in ("kl", "negative-binomial"):
            options: dict[str, Any] = {"loss": loss, "device": device, "random_state": 0}
            if not rows and not quick:
                chitorch.nmf(X, rank, **options)  # compiles the kernels
            result = chitorch.nmf(X, rank, **options)
            row[f"{loss}, found"] = found(signatures, result.factors[0])
            row[f"{loss}, s"] = round(result.elapsed, 2)
        rows.append(row | {"dispersion": result.dispersion})
    return rows
