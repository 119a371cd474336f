"""The other libraries under the Kullback–Leibler loss, each run until a referee stops it."""

import contextlib
import importlib.util
import io
import math
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
import scipy.special
import tensorly
import torch

SAME_F, MOST_UPDATES, MOST_SECONDS = 1 + 1e-4, 20_000, 300.0


def divergence(X: Any, factors: list[Any]) -> float:
    """f in NumPy, the same way for every library."""
    factors = [np.asarray(factor, float) for factor in factors]
    if not scipy.sparse.issparse(X):
        return float(scipy.special.kl_div(X, tensorly.cp_to_tensor((None, factors))).sum())
    X, (W, H) = X.tocoo(), factors
    model = sum(w[X.row] * h[X.col] for w, h in zip(W.T, H.T, strict=True))
    return float(scipy.special.kl_div(X.data, model).sum() + W.sum(0) @ H.sum(0) - np.sum(model))


class Referee:
    """Times one start of a peer. The clock stands still while it works out f."""

    def __init__(self, X: Any, goal: float, limit: float) -> None:
        self.X, self.goal, self.limit = X, goal, limit
        self.f, self.updates, self.seconds, self.end = math.inf, 0, 0.0, ""
        self.resume()

    def resume(self) -> None:
        self._since = time.perf_counter()

    def stride(self, least: int) -> int:
        """Updates until the next look: so few that a peer runs 5 % too long at most, or `least`."""
        return min(max(least, self.updates // 20), MOST_UPDATES - self.updates)

    def stops(self, factors: list[Any], updates: int) -> bool:
        """Whether the start is over, after these further updates."""
        self.seconds += time.perf_counter() - self._since
        self.f, self.updates = divergence(self.X, factors), self.updates + updates
        ends = {
            "our f": self.f <= self.goal * SAME_F,
            "NaN": math.isnan(self.f),
            "updates": self.updates >= MOST_UPDATES,
            "time": self.seconds >= self.limit,
        }
        self.end = next((name for name, met in ends.items() if met), "")
        self.resume()
        return bool(self.end)


Peer = Callable[[Any, int, int, Referee], None]
"""Of X, the rank, a seed and the referee."""


def scikit_learn(X: Any, rank: int, seed: int, referee: Referee) -> None:
    from sklearn.decomposition import non_negative_factorization

    options = {"solver": "mu", "beta_loss": 1, "tol": 0, "random_state": seed}
    W = H = None
    referee.resume()
    while not referee.end:
        start = {"init": "random" if W is None else "custom", "max_iter": referee.stride(100)}
        W, H, updates = non_negative_factorization(X, W, H, rank, **start, **options)
        referee.stops([W, H.T], updates)


def scikit_learn_default(X: Any, rank: int, seed: int, referee: Referee) -> None:
    """The call that its users make, to its own end."""
    from sklearn.decomposition import NMF

    model = NMF(rank, solver="mu", beta_loss="kullback-leibler", random_state=seed)
    referee.resume()
    referee.stops([model.fit_transform(X), model.components_.T], model.n_iter_)
    referee.end = "its own test"


def nmf_torch(X: Any, rank: int, seed: int, referee: Referee) -> None:
    """It cannot be resumed, so the referee replaces the test that it makes every ten updates."""
    import nmf

    def converged(model: Any, *_: object) -> bool:
        return referee.stops([model.H.numpy(), model.W.numpy().T], 10)

    options = {"init": "random", "beta_loss": "kullback-leibler", "algo": "mu"}
    with (
        mock.patch("nmf.nmf_models._nmf_base.NMFBase._is_converged", converged),
        contextlib.redirect_stdout(io.StringIO()),
        torch.random.fork_rng([]),
    ):
        referee.resume()
        nmf.run_nmf(X, rank, random_state=seed, batch_max_iter=MOST_UPDATES, **options)


def _pyttb(algorithm: Any, sparse: bool) -> Peer:
    def fit(X: Any, rank: int, seed: int, referee: Referee) -> None:
        import pyttb

        generator, tensor = np.random.default_rng(seed), pyttb.tensor(X)
        data = tensor.to_sptensor() if sparse else tensor
        model = pyttb.ktensor([generator.random((n, rank)) for n in X.shape])
        referee.resume()
        while not referee.end:
            left, most = referee.limit - referee.seconds, referee.stride(5)
            try:
                model, _, report = pyttb.cp_apr(
                    data, rank, algorithm, stoptime=left, maxiters=most, init=model, printitn=0
                )
            except AssertionError as error:  # how "pqnr" gives up on a row
                referee.end = f"failed: {error}"
            else:
                first, *others = model.factor_matrices
                done = len(report["times"])
                if not referee.stops([first * model.weights, *others], done) and done < most:
                    referee.end = "its own test"

    return fit


MATRIX: dict[str, Peer] = {"scikit-learn mu": scikit_learn}
if importlib.util.find_spec("nmf"):
    MATRIX["nmf-torch mu"] = nmf_torch
DEFAULT_CALL: dict[str, Peer] = {"scikit-learn's default call": scikit_learn_default}
TENSOR = {
    f"pyttb cp_apr {algorithm}, {form}": _pyttb(algorithm, form == "sparse")
    for algorithm in ("mu", "pdnr", "pqnr")
    for form in ("dense", "sparse")
}
