"""The NNDSVD starts for NMF, which scikit-learn's `init` names."""

from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.utils.extmath import randomized_svd

from chitorch.result import Matrix


def nndsvd(X: Any, rank: int, variant: str, seed: int) -> list[Matrix]:
    """Return the start `[W, H]` by nonnegative double SVD (Boutsidis and Gallopoulos 2008).

    Each singular pair gives the larger of its two nonnegative parts. `"nndsvda"` fills the zeros
    with X's mean, and `"nndsvdar"` with small random numbers.
    """
    if rank > min(X.shape):
        raise ValueError(f"init={variant!r} needs n_components ≤ {min(X.shape)}: use 'random'")
    left, values, right = randomized_svd(X, rank, random_state=seed % 2**32)
    parts = [np.stack([vectors, -vectors]).clip(min=0) for vectors in (left, right.T)]
    norms = np.array([np.linalg.norm(part, axis=1) for part in parts])  # [side, sign, rank]
    sign, component = norms.prod(0).argmax(0), np.arange(rank)
    norms = norms[:, sign, component]
    scales = np.sqrt(values * norms.prod(0)) / np.where(norms > 0, norms, 1)
    factors = [
        part[sign, :, component].T * scale for part, scale in zip(parts, scales, strict=True)
    ]
    mean = (X.data if issparse(X) else X).sum(dtype=float) / X.shape[0] / X.shape[1]
    generator = np.random.default_rng(seed)
    for factor in factors:
        zeros = factor == 0
        if variant == "nndsvda":
            factor[zeros] = mean
        elif variant == "nndsvdar":
            factor[zeros] = mean * generator.random(zeros.sum()) / 100
    return factors
