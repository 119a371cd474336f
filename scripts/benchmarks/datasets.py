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
    """Each `.npz` by its stem: a SciPy sparse matrix, or an archive with an array `X`."""
    found = {}
    for path in sorted(folder.glob("*.npz")) if folder else ():
        with np.load(path) as archive:
            array = archive["X"] if "X" in archive else scipy.sparse.load_npz(path).tocsr()
        found[path.stem] = array.astype(float)
    return found


def planted(shape: tuple[int, ...], rank: int, seed: Any) -> Any:
    """The product of factors that are uniform in [0, 1]."""
    generator = np.random.default_rng(seed)
    return tensorly.cp_to_tensor((None, [generator.random((n, rank)) for n in shape]))
