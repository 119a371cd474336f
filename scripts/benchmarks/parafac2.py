"""Ten starts of PARAFAC2 against tensorly's, and with nonnegative profiles against MatCoupLy's."""

import importlib.util
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorly.decomposition
from tensorly.parafac2_tensor import parafac2_to_slices

import chitorch

_RANK, _STARTS = 4, 10
_MAX_ITER = 2000  # as tensorly's default


def shifted_peaks(count: int) -> list[np.ndarray]:
    """Return noisy chromatograms of four overlapping peaks that shift together."""
    random, slices = np.random.default_rng(0), []
    amounts, spectra = random.uniform(0.2, 1.2, (count, _RANK)), random.random((40, _RANK)) ** 3
    for own in amounts:
        times = np.arange(random.integers(78, 91))[:, None] - random.uniform(-8, 8)
        X = np.exp(-0.5 * ((times - np.linspace(28, 52, _RANK)) / 5) ** 2) * own @ spectra.T
        slices.append(X + random.normal(0, 0.02, X.shape))
    return slices


def _problems(folder: Path | None, quick: bool) -> Iterator[tuple[str, list[np.ndarray], bool]]:
    """Yield names, slices, and whether the profiles are nonnegative."""
    has_matcouply = importlib.util.find_spec("matcouply") is not None
    sets = {"peaks": shifted_peaks(4 if quick else 20)}
    if folder and not quick:
        sets["goldenrod"] = list(np.load(folder / "goldenrod.npz")["X"][:, 100:200].astype(float))
        trips = np.load(folder / "bike_cities.npz")
        yield "bicycles", [trips[c].astype(float) for c in ("oslo", "bergen", "trondheim")], False
    for name, slices in sets.items():
        yield name, slices, False
        if has_matcouply:
            yield f"{name}-nonnegative", slices, True


def _peer(slices: list[np.ndarray], profiles: bool, seed: int, quick: bool) -> float:
    """Return f after one start of the peer, with its own default budget and tolerance."""
    options = {"random_state": seed} | ({"n_iter_max": 5} if quick else {})
    if profiles:
        fit = importlib.import_module("matcouply.decomposition").parafac2_aoadmm
        models = fit(slices, _RANK, non_negative=True, **options).to_matrices()
    else:
        found = tensorly.decomposition.parafac2(slices, _RANK, nn_modes=[0, 2], **options)
        models = parafac2_to_slices(found)
    return float(sum(np.square(X - M).sum() for X, M in zip(slices, models, strict=True)))


def measure(
    folder: Path | None, names: list[str] | None, device: str, peer_starts: int, quick: bool
) -> Iterator[dict[str, Any]]:
    """Yield a row for each problem. The peer's time is scaled from `peer_starts` to ten."""
    for name, slices, profiles in _problems(folder, quick):
        if names and name not in names:
            continue
        options: dict[str, Any] = {"nonnegative": profiles or [0, 2], "device": device}
        chitorch.parafac2(slices, _RANK, max_iter=2, **options)  # loads the kernels
        options |= {"n_init": _STARTS, "max_iter": 20 if quick else _MAX_ITER, "random_state": 0}
        ours, began = chitorch.parafac2(slices, _RANK, **options), time.perf_counter()
        theirs = min(_peer(slices, profiles, seed, quick) for seed in range(peer_starts))
        seconds = (time.perf_counter() - began) * _STARTS / peer_starts
        yield {
            "problem": name,
            "peer": "MatCoupLy" if profiles else "tensorly",
            "seconds": round(ours.elapsed, 2),
            "peer's seconds": round(seconds, 1),
            "ratio": round(seconds / ours.elapsed, 1),
            "f": f"{ours.objective:.7g}",
            "peer's f": f"{theirs:.7g}",
            "converged": ours.converged,
        }
