"""The real data that the dependencies ship, and any that the user adds from a folder."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import sklearn.datasets
import tensorly.datasets


@cache
def shipped(name: str) -> Any:
    if name == "digits":
        return sklearn.datasets.load_digits().data
    if name == "digits cube":
        return shipped("digits").reshape(-1, 8, 8)
    if name == "Pines cube":
        cube = np.ascontiguousarray(tensorly.datasets.load_indian_pines().tensor, float)
        return cube / cube.max()
    if name == "Pines slice":
        return shipped("Pines cube")[::3, ::3, ::2].copy()
    if name == "Pines matrix":
        return shipped("Pines cube").reshape(-1, 200)
    loader = {"COVID": "load_covid19_serology", "IL-2": "load_IL2data"}[name]
    return np.ascontiguousarray(getattr(tensorly.datasets, loader)().tensor, float)


def from_folder(folder: Path | None) -> dict[str, Any]:
    """Each `.npz` by its stem, if it holds data that every peer can take."""
    found = {}
    for path in sorted(folder.glob("*.npz")) if folder else ():
        try:
            found[path.stem] = _for_every_peer(_read(path))
        except ValueError as error:
            print(f"left out: {path.name}: {error}")
    return found


def counts(path: Path) -> tuple[Any, Any]:
    """X, and the true signatures if they are known. X is then a Poisson draw from them."""
    with np.load(path) as archive:
        if "signatures" not in archive:
            return _read(path), None
        signatures, exposures = archive["signatures"], archive["exposures"]
    return np.random.default_rng(0).poisson(signatures @ exposures).astype(float), signatures


def variable_genes(path: Path) -> Any:
    """The columns of X that the file lists as `variable_genes`, or else all of them."""
    X = scipy.sparse.csr_array(_read(path))
    with np.load(path) as archive:
        return X[:, archive["variable_genes"]] if "variable_genes" in archive else X


def simulated_counts(shape: tuple[int, ...], rank: int, mean: float) -> tuple[Any, Any]:
    """A Poisson draw from skewed factors, and the first of those. It is sparse if mostly zeros."""
    generator = np.random.default_rng(0)
    factors = [generator.gamma(0.5, size=(n, rank)) for n in shape]
    factors[0] *= mean / np.prod([factor.mean(0) for factor in factors], axis=0).sum()
    others = tensorly.tenalg.khatri_rao(factors[1:])
    rows = (generator.poisson(others @ w).reshape(shape[1:]) for w in factors[0])
    if len(shape) == 2 and mean < 0.5:
        return scipy.sparse.vstack([scipy.sparse.csr_array([r], dtype=float) for r in rows]), None
    return np.array(list(rows), float), factors[0]


def _read(path: Path) -> Any:
    """An array `X`, a SciPy sparse matrix, or one whose `index_gaps` sum to its column indices."""
    with np.load(path) as archive:
        if "X" in archive:
            return archive["X"].astype(float)
        if "index_gaps" in archive:
            shape = tuple(archive["shape"].tolist())
            columns = np.cumsum(archive["index_gaps"], dtype=np.int64) % shape[1]
            parts = archive["data"], columns.astype(np.int32), archive["indptr"].astype(np.int32)
            return scipy.sparse.csr_array(parts, shape, float)
        if "format" not in archive:
            raise ValueError("it has neither an array X nor a sparse matrix")
    return scipy.sparse.load_npz(path).tocsr().astype(float)


def _for_every_peer(X: Any) -> Any:
    if X.ndim < 2 or not np.isfinite(X.sum()):
        raise ValueError("X must have two or more modes, and no NaN")
    if X.ndim == 2 and X.min() < 0:
        raise ValueError("scikit-learn takes no negative entries")
    return X


def planted(shape: tuple[int, ...], rank: int, seed: Any) -> Any:
    """The product of factors that are uniform in [0, 1]."""
    generator = np.random.default_rng(seed)
    return tensorly.cp_to_tensor((None, [generator.random((n, rank)) for n in shape]))
