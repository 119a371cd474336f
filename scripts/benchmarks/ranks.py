"""On planted problems: the suggested rank."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import chitorch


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
KINDS = {
    "matrix": Kind(MATRIX),
    "matrix, not unique": Kind(MATRIX, zeros=0),
    "matrix, unequal": Kind(MATRIX, unequal=5),
    "matrix with gaps": Kind(MATRIX, gaps=0.3),
    "sparse counts, squared": Kind((300, 150), "poisson", zeros=0.85, mean=0.4, sparse=True),
    "sparse counts": Kind((200, 100), "poisson", "kl", zeros=0.85, mean=0.4, sparse=True),
    "counts, unequal": Kind(MATRIX, "poisson", "kl", mean=30, unequal=30),
    "overdispersed counts": Kind(MATRIX, "overdispersed", "kl", unequal=3),
    "negative binomial": Kind(MATRIX, "overdispersed", "negative-binomial", mean=30, unequal=30),
    "tensor, unequal": Kind(TENSOR, zeros=0, unequal=3),
    "signed tensor with gaps": Kind(TENSOR, zeros=0, gaps=0.3, signed=True),
    "tensor of counts": Kind(TENSOR, "poisson", "kl", zeros=0.3, mean=3),
}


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
    """Each figure is a share, or a mean, over problems of ranks 4 and 8."""
    ranks = [2] if quick else [4, 8]
    small = {"matrix": Kind((20, 10))}
    figures: dict[str, float] = {}
    with warnings.catch_warnings(action="ignore"):
        for name, kind in (small if quick else KINDS).items():
            figures |= _means(name, [_sweep(kind, rank, device) for rank in ranks])
    return figures


def _means(name: str, rows: list[dict[str, float]]) -> dict[str, float]:
    return {f"{name}: {key}": float(np.mean([row[key] for row in rows])) for key in rows[0]}


def _sweep(kind: Kind, rank: int, device: str) -> dict[str, float]:
    """Try every rank from 1 to twice the true one, on shuffled rows."""
    X, _ = planted(kind, rank, 0)
    X = X[np.random.default_rng(0).permutation(kind.shape[0])]
    sweep = chitorch.sweep_ranks(
        X, range(1, 2 * rank + 1), n_init=2, **options_of(kind, rank, device)
    )
    return {
        "true rank suggested": sweep.suggested_rank == rank,
        "true rank plausible": rank in sweep.plausible_ranks,
        "plausible ranks": len(sweep.plausible_ranks),
    }
