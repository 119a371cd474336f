"""On planted problems: the coverage of `bootstrap`'s intervals, and the stability of noise."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import chitorch
from chitorch.analysis.matching import matched, rescaled


class Kind(NamedTuple):
    """How to plant a problem.

    Attributes:
        noise: `"normal"`, a fifth of the model's spread; `"poisson"`; or `"overdispersed"`, which
            multiplies each mean by a gamma variate with a spread of 0.3.
        zeros: the share of zeros in the factors. Without any, those of a matrix are not unique.
        mean: of the entries.
        unequal: the largest component over the smallest.
        gaps: the share of entries that are missing.
    """

    shape: tuple[int, ...]
    noise: str = "normal"
    loss: str = "squared"
    zeros: float = 0.6
    mean: float = 10.0
    unequal: float = 1.0
    gaps: float = 0.0
    sparse: bool = False
    signed: bool = False


MATRIX, TENSOR = (150, 60), (30, 20, 15)
SIMPLE = {
    "matrix": Kind(MATRIX),
    "tensor": Kind(TENSOR, zeros=0.3),
    "counts": Kind(MATRIX, "poisson", "kl"),
    "tensor of counts": Kind(TENSOR, "poisson", "kl", zeros=0.3, mean=3),
}
OVERDISPERSED = {"overdispersed counts": Kind(MATRIX, "overdispersed", "kl", unequal=3)}


def planted(kind: Kind, rank: int, seed: int) -> tuple[Any, list[np.ndarray]]:
    """The data, and the factors of its mean."""
    random = np.random.default_rng([seed, rank, *kind.shape])
    draw = random.standard_normal if kind.signed else random.random
    factors = [draw((n, rank)) * (random.random((n, rank)) >= kind.zeros) for n in kind.shape]
    factors[0] *= np.geomspace(1, kind.unequal, rank)
    X = np.einsum(",".join(f"{i}r" for i in "ijk"[: len(factors)]), *factors)
    scale = kind.mean / np.abs(X).mean()
    X, factors[0] = scale * X, scale * factors[0]
    if kind.noise == "overdispersed":
        X *= random.gamma(0.3**-2, 0.3**2, X.shape)
    X = random.normal(X, X.std() / 5) if kind.noise == "normal" else 1.0 * random.poisson(X)
    X[random.random(X.shape) < kind.gaps] = np.nan
    return scipy.sparse.csr_array(X) if kind.sparse else X, factors


def options_of(kind: Kind, seed: int, device: str) -> dict[str, Any]:
    model = "cp" if kind.signed else "ncp"
    shared = {"random_state": seed, "device": device, "progress": False}
    return {"model": model, "loss": kind.loss} | shared


def measure(device: str, quick: bool) -> dict[str, float]:
    """Each figure is a share, or a mean, over ten problems of ranks 3 to 12."""
    ranks, replicates = ([2], 4) if quick else (list(range(3, 13)), 100)
    small = {"matrix": Kind((20, 10))}
    figures: dict[str, float] = {}
    with warnings.catch_warnings(action="ignore"):
        for name, kind in (small if quick else SIMPLE | OVERDISPERSED).items():
            for resample in ["rows", "halves"] + ["counts"] * (kind.loss == "kl"):
                found = [_coverage(kind, rank, resample, replicates, device) for rank in ranks]
                figures |= _means(f"{name}, by {resample}", found)
        for name, kind in (small if quick else SIMPLE).items():
            figures |= _means(name, [_noise(kind, rank, replicates, device) for rank in ranks])
    return figures


def _means(name: str, rows: list[dict[str, float]]) -> dict[str, float]:
    return {f"{name}: {key}": float(np.mean([row[key] for row in rows])) for key in rows[0]}


def _coverage(kind: Kind, rank: int, resample: Any, count: int, device: str) -> dict[str, float]:
    """Of the true entries that are not zero, on the scale of the fit."""
    X, true = planted(kind, rank, 0)
    options = options_of(kind, rank, device)
    found = chitorch.bootstrap(X, rank, n_replicates=count, resample=resample, **options)
    fit, modes, free = [np.asarray(f) for f in found.result.factors], range(X.ndim), [0] * X.ndim
    true = rescaled(matched(true, fit, modes, free), fit, 0, free)
    inside = [
        ((lower <= factor) & (factor <= upper))[factor != 0]
        for factor, (lower, upper) in zip(true, map(found.interval, modes), strict=True)
    ]
    return {"samples covered": inside[0].mean(), "others covered": np.hstack(inside[1:]).mean()}


def _noise(kind: Kind, rank: int, count: int, device: str) -> dict[str, float]:
    """In a fit with one component too many, that which is no true one's partner."""
    X, true = planted(kind, rank, 0)
    found = chitorch.bootstrap(X, rank + 1, n_replicates=count, **options_of(kind, rank, device))
    fit = [np.asarray(factor) for factor in found.result.factors]
    padded = [np.pad(factor, [(0, 0), (0, 1)]) for factor in true]
    *_, stability = matched([*fit, found.stability[None]], padded, range(X.ndim), [0])
    return {"noise least stable": stability.argmin() == rank}
