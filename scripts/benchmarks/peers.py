"""The other libraries, each as a function from one random start to its factors.

The tensor libraries stop when their relative error changes by less than 1e-8, which is looser than
chitorch's test of 1e-8 on f itself, or after 1000 iterations, as chitorch does.
"""

from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any

import numpy as np

Fit = tuple[list[Any], int]
"""Factors that carry the scale, and the iterations taken."""

Peer = Callable[[Any, int, int], Fit]

DefaultCall = Callable[[Any, int, int | None], list[Any]]
"""From X and the rank to factors. Nothing else is set, but for a limit on iterations if given."""

TOL, MAX_ITER = 1e-8, 1000


def scikit_learn(X: Any, rank: int, seed: int) -> Fit:
    from sklearn.decomposition import NMF

    model = NMF(rank, init="random", solver="cd", tol=1e-6, max_iter=MAX_ITER, random_state=seed)
    return [model.fit_transform(X), model.components_.T], model.n_iter_


def scikit_learn_default(X: Any, rank: int, max_iter: int | None) -> list[Any]:
    from sklearn.decomposition import NMF

    model = NMF(rank, max_iter=max_iter) if max_iter else NMF(rank)
    return [model.fit_transform(X), model.components_.T]


def nmf_torch_default(X: Any, rank: int, max_iter: int | None) -> list[Any]:
    from nmf import run_nmf

    with redirect_stdout(None):
        W, H, _ = run_nmf(X, rank, batch_max_iter=max_iter) if max_iter else run_nmf(X, rank)
    return [W, H.T]


def _tensortools(method: str) -> Peer:
    def fit(X: Any, rank: int, seed: int) -> Fit:
        import tensortools

        options = {"tol": TOL, "max_iter": MAX_ITER, "verbose": False}
        result = getattr(tensortools, method)(X, rank, random_state=seed, **options)
        return list(result.factors.factors), result.iterations

    return fit


def _tensorly(method: str, **settings: Any) -> Peer:
    def fit(X: Any, rank: int, seed: int) -> Fit:
        import tensorly.decomposition

        options = {"init": "random", "tol": TOL, "n_iter_max": MAX_ITER, "return_errors": True}
        if np.isnan(X.max()):
            X, options["mask"] = np.nan_to_num(X), 1.0 - np.isnan(X)
        decompose = getattr(tensorly.decomposition, method)
        (weights, factors), errors = decompose(X, rank, random_state=seed, **options, **settings)
        return [factors[0] * weights, *factors[1:]], len(errors)

    return fit


def pyttb_als(X: Any, rank: int, seed: int) -> Fit:
    import pyttb

    generator = np.random.default_rng(seed)
    start = pyttb.ktensor([generator.random((n, rank)) for n in X.shape])
    options: dict[str, Any] = {"stoptol": TOL, "maxiters": MAX_ITER, "printitn": 0}
    model, _, report = pyttb.cp_als(pyttb.tensor(X), rank, init=start, **options)
    first, *others = model.factor_matrices
    return [first * model.weights, *others], report["iters"] + 1


PEERS: dict[str, Peer] = {
    "scikit-learn cd": scikit_learn,
    "tensortools ncp_hals": _tensortools("ncp_hals"),
    "tensortools ncp_bcd": _tensortools("ncp_bcd"),
    "tensorly hals": _tensorly("non_negative_parafac_hals"),
    "tensorly parafac": _tensorly("parafac"),
    "tensorly parafac, line search": _tensorly("parafac", linesearch=True),
    "pyttb cp_als": pyttb_als,
}
