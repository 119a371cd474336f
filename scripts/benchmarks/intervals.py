"""On planted problems: the coverage of `bootstrap`'s intervals, and the stability of noise."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import chitorch
from chitorch.analysis.matching import matched, rescaled

_NEGATIVE_BINOMIAL = "negative-binomial"


class Kind(NamedTuple):
    """How to plant a problem.

    Attributes:
        loss: under least squares the noise is normal, and otherwise the data are counts.
        dispersion: of negative binomial counts. Without it they are Poisson's.
        zeros: the share of zeros in the factors, which makes those of a matrix unique.
        mean: of the entries.
        gaps: the share of entries that are missing.
        uneven: the standard deviation of the weights' logarithm, which has a part from the column
            and a part from the entry. Under least squares, the weights are 1 / variance.
        mode: of the samples.
    """

    shape: tuple[int, ...] = (150, 60)
    loss: str = "squared"
    dispersion: float | None = None
    zeros: float = 0.6
    mean: float = 10.0
    gaps: float = 0.0
    uneven: float = 0.0
    sparse: bool = False
    mode: int = 0


_TENSOR, _COUNTS = Kind((30, 20, 15), zeros=0.3), Kind(loss="kl")
_REAL = Kind(loss=_NEGATIVE_BINOMIAL, dispersion=10)
SIMPLE = {
    "least squares": Kind(),
    "least squares, tensor": _TENSOR,
    "KL": _COUNTS,
    "KL, tensor": _TENSOR._replace(loss="kl", mean=3),
}
KINDS = SIMPLE | {
    "least squares, gaps": Kind(gaps=0.3),
    "least squares, weights": Kind(uneven=1.5),
    "least squares, very uneven weights": Kind((300, 30), zeros=0.5, uneven=4),
    "least squares, tensor, weights": _TENSOR._replace(uneven=2),
    "KL, weights and gaps": _COUNTS._replace(uneven=1.5, gaps=0.2),
    "negative binomial": _REAL,
    "negative binomial, large counts, samples as columns": _REAL._replace(
        shape=(60, 150), mean=3000, mode=1
    ),
    "negative binomial, dispersion 1": _REAL._replace(dispersion=1, mean=30),
    "negative binomial, sparse": _REAL._replace(
        shape=(200, 100), dispersion=2, zeros=0.8, mean=0.6, sparse=True
    ),
    "negative binomial, tensor": _TENSOR._replace(loss=_NEGATIVE_BINOMIAL, dispersion=5),
    "negative binomial, weights and gaps": _REAL._replace(uneven=1.5, gaps=0.2),
}


def planted(kind: Kind, rank: int) -> tuple[Any, np.ndarray | None, list[np.ndarray]]:
    """Return the data, its weights, and the factors of its mean."""
    random = np.random.default_rng([0, rank, *kind.shape])
    factors = [
        random.random((n, rank)) * (random.random((n, rank)) >= kind.zeros) for n in kind.shape
    ]
    X = np.einsum(",".join(f"{i}r" for i in "ijk"[: len(factors)]), *factors)
    scale = kind.mean / X.mean()
    X, factors[0] = scale * X, scale * factors[0]
    weights = np.ones(X.shape)
    if kind.uneven:
        parts = random.normal(size=X.shape) + random.normal(size=X.shape[-1])
        weights = np.exp(kind.uneven * parts / 2**0.5)
    if kind.dispersion:
        X *= random.gamma(kind.dispersion, 1 / kind.dispersion, X.shape)
    spread = X.std() / 5 / np.sqrt(weights)
    X = random.normal(X, spread) if kind.loss == "squared" else 1.0 * random.poisson(X)
    X[random.random(X.shape) < kind.gaps] = np.nan
    return (
        scipy.sparse.csr_array(X) if kind.sparse else X,
        weights if kind.uneven else None,
        factors,
    )


def measure(device: str, quick: bool) -> dict[str, float]:
    """Return shares, each the mean over problems of ranks 3, 4 and 5."""
    ranks, count = ([2], 4) if quick else ([3, 4, 5], 60)
    small = {"least squares": Kind((20, 10))}
    figures: dict[str, float] = {}
    with warnings.catch_warnings(action="ignore"):
        for name, kind in (small if quick else KINDS).items():
            others = ["halves"] + ["rows"] * (kind.loss == "kl") if name in SIMPLE else []
            for resample in ["auto", *others]:
                found = [coverage(kind, rank, resample, count, device) for rank in ranks]
                figures |= _means(f"{name}, by {resample}", found)
        for name, kind in (small if quick else SIMPLE).items():
            found = [_noise(kind, rank, device) for rank in (ranks if quick else range(3, 13))]
            figures |= _means(name, found)
    return figures


def _means(name: str, rows: list[dict[str, float]]) -> dict[str, float]:
    return {f"{name}: {key}": float(np.mean([row[key] for row in rows])) for key in rows[0]}


def _bootstrap(kind: Kind, X: Any, rank: int, count: int, **options: Any) -> chitorch.Bootstrap:
    shared: dict[str, Any] = {"loss": kind.loss, "random_state": rank, "progress": False}
    return chitorch.bootstrap(X, rank, "ncp", count, mode=kind.mode, **shared, **options)


def coverage(kind: Kind, rank: int, resample: str, count: int, device: str) -> dict[str, float]:
    """Return the shares of the true nonzero entries, on the fit's scale, in 90 % intervals."""
    X, mask, true = planted(kind, rank)
    found = _bootstrap(kind, X, rank, count, resample=resample, mask=mask, device=device)
    fit, modes, free = [np.asarray(f) for f in found.result.factors], range(X.ndim), [0] * X.ndim
    true = rescaled(matched(true, fit, modes), fit, kind.mode, free)
    inside = [
        ((lower <= factor) & (factor <= upper))[factor != 0]
        for factor, (lower, upper) in zip(true, map(found.interval, modes), strict=True)
    ]
    samples = inside.pop(kind.mode)
    return {"samples covered": samples.mean(), "others covered": np.hstack(inside).mean()}


def _noise(kind: Kind, rank: int, device: str) -> dict[str, float]:
    """Return whether the surplus component, which is no true one's partner, is the least stable."""
    X, _, true = planted(kind, rank)
    found = _bootstrap(kind, X, rank + 1, 10, device=device)
    fit = [np.asarray(factor) for factor in found.result.factors]
    padded = [np.pad(factor, [(0, 0), (0, 1)]) for factor in true]
    *_, stability = matched([*fit, found.stability[None]], padded, range(X.ndim))
    return {"noise least stable": stability.argmin() == rank}
