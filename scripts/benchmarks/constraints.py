"""What constraints cost, and how a unimodal fit compares with tensorly's."""

import time
import warnings
from typing import Any

import numpy as np
import tensorly.decomposition

import chitorch

_RANK = 4
_PEER_COLUMNS = "speed-up over tensorly", "our f over tensorly's"


def _planted(shape: tuple[int, ...], fractions: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return counts whose first mode holds overlapping peaks or fractions, and that factor."""
    random, t = np.random.default_rng(0), np.linspace(0, 1, shape[0])[:, None]
    first = np.exp(-0.5 * ((t - np.linspace(0.3, 0.7, _RANK)) / 0.07) ** 2)
    first = random.dirichlet([0.5] * _RANK, shape[0]) if fractions else first
    factors = [first, *(random.random((n, _RANK)) ** 2 for n in shape[1:])]
    return random.poisson(500 * tensorly.cp_to_tensor((None, factors))).astype(float), first


def _timed(X: np.ndarray, device: str, **options: Any) -> tuple[float, float]:
    """Return the lesser time of two calls, and f."""
    fits = [chitorch.ncp(X, _RANK, random_state=0, device=device, **options) for _ in range(2)]
    return min(fit.elapsed for fit in fits), fits[0].objective


def _against_tensorly(X: np.ndarray, seconds: float, objective: float) -> tuple[float, float]:
    """Return the speed-up over ten of its default starts, scaled from one, and the ratio of f."""
    began, others = time.monotonic(), dict.fromkeys(range(1, X.ndim), True)
    with warnings.catch_warnings(action="ignore"):
        model = tensorly.decomposition.constrained_parafac(
            X, _RANK, init="random", random_state=0, unimodality={0: True}, non_negative=others
        )
    peer = 10 * (time.monotonic() - began)
    f = float(np.square(X - tensorly.cp_to_tensor(model)).sum())
    return peer / seconds, objective / f


def measure(device: str, quick: bool) -> list[dict[str, Any]]:
    """Return a row for each shape of data and each constraint."""
    rows = []
    for shape in [(20, 6)] if quick else [(100, 40), (100, 40, 20)]:
        (X, peaks), fractions = _planted(shape, False), _planted(shape, True)[0]
        jobs: dict[str, tuple[np.ndarray, str, dict[str, Any]]] = {
            "unimodal": (X, "squared", {"constraints": {0: "unimodal"}}),
            "allowed": (X, "squared", {"allowed": {0: peaks > 1e-4}}),
            "sum-to-one": (fractions, "squared", {"constraints": {0: "sum-to-one"}}),
            "smooth": (X, "squared", {"smooth": [1.0] + [0.0] * (len(shape) - 1)}),
            "unimodal, KL": (X, "kl", {"constraints": {0: "unimodal"}}),
        }
        for name, (data, loss, options) in list(jobs.items())[: 1 if quick else None]:
            seconds, objective = _timed(data, device, loss=loss, **options)
            plain = _timed(data, device, loss=loss)[0]
            row = {"X": shape, "constraint": name, "seconds": seconds, "slowdown": seconds / plain}
            with_peer = name == "unimodal" and not quick
            figures = _against_tensorly(data, seconds, objective) if with_peer else ("", "")
            rows.append(row | dict(zip(_PEER_COLUMNS, figures, strict=True)))
    return rows
