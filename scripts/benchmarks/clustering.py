"""`SymNMFClustering` with its defaults, against `SpectralClustering` at several settings."""

import json
import subprocess
import sys
from collections.abc import Callable
from statistics import mean
from typing import Any

from sklearn import datasets
from sklearn.cluster import SpectralClustering
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

from chitorch.estimators import SymNMFClustering

_CENTRES = [[0, 0], [6, 0], [0, 6]]
_SETTINGS: dict[str, dict[str, Any]] = {
    **{f"n_neighbors={n}": {"affinity": "nearest_neighbors", "n_neighbors": n} for n in (10, 20)},
    **{f"gamma={gamma}": {"gamma": gamma} for gamma in (0.1, 1, 10, 50)},
}
_PROCESS = """
import json, re, time
from sklearn.datasets import make_blobs, make_moons
from sklearn.metrics import adjusted_rand_score
from chitorch.estimators import SymNMFClustering
X, y = {data}, random_state=0)
began = time.perf_counter()
labels = SymNMFClustering(y.max() + 1, random_state=0, device={device!r}).fit_predict(X)
seconds = time.perf_counter() - began
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1000
print(json.dumps([seconds, peak, adjusted_rand_score(y, labels)]))
"""
_LARGE = {
    "moons, noise 0.08": "make_moons(100_000, noise=0.08",
    "10 blobs in 5 dimensions": "make_blobs(100_000, 5, centers=10, cluster_std=1.5",
}


def _blobs(seed: int, spread: Any = 1.0) -> tuple[Any, Any]:
    sizes = [300, 60, 20]
    return datasets.make_blobs(sizes, centers=_CENTRES, cluster_std=spread, random_state=seed)


def _sheared(seed: int) -> tuple[Any, Any]:
    X, y = datasets.make_blobs(400, centers=_CENTRES, random_state=seed)
    return X @ [[0.6, -0.6], [-0.4, 0.8]], y


def _standardised(load: Callable[..., Any]) -> tuple[Any, Any]:
    X, y = load(return_X_y=True)
    return scale(X), y


_DATA: dict[str, Callable[[int], tuple[Any, Any]]] = {
    "blobs of 300, 60 and 20": _blobs,
    "the same, spreads 1.5, 1 and 0.5": lambda seed: _blobs(seed, [1.5, 1, 0.5]),
    "sheared blobs": _sheared,
    "moons, noise 0.05": lambda seed: datasets.make_moons(400, noise=0.05, random_state=seed),
    "moons, noise 0.1": lambda seed: datasets.make_moons(400, noise=0.1, random_state=seed),
    "circles, noise 0.05": lambda seed: datasets.make_circles(
        400, noise=0.05, factor=0.5, random_state=seed
    ),
    "circles, noise 0.08": lambda seed: datasets.make_circles(
        400, noise=0.08, factor=0.5, random_state=seed
    ),
    "digits": lambda _: datasets.load_digits(return_X_y=True),
    "iris": lambda _: datasets.load_iris(return_X_y=True),
    "iris, standardised": lambda _: _standardised(datasets.load_iris),
    "wine, standardised": lambda _: _standardised(datasets.load_wine),
    "breast cancer, standardised": lambda _: _standardised(datasets.load_breast_cancer),
}


def measure(device: str, quick: bool) -> dict[str, Any]:
    """Mean adjusted Rand indices, and for large jobs the seconds, the peak MB and the index."""
    names, seeds = (["iris"], [0]) if quick else (list(_DATA), list(range(10, 15)))
    large = {}
    for name in _LARGE if sys.platform == "linux" and not quick else ():
        code = _PROCESS.format(data=_LARGE[name], device=device)
        large[name] = json.loads(subprocess.check_output([sys.executable, "-c", code]))
    return {"scores": [_row(name, seeds, device) for name in names], "large": large}


def _row(name: str, seeds: list[int], device: str) -> dict[str, Any]:
    def score(estimator: type, **settings: Any) -> float:
        indices = []
        for seed in seeds:
            X, y = _DATA[name](seed)
            labels = estimator(y.max() + 1, random_state=seed, **settings).fit_predict(X)
            indices.append(adjusted_rand_score(y, labels))
        return mean(indices)

    # On many features a width must suit the data, or the eigensolver stalls for minutes.
    X = _DATA[name](seeds[0])[0]
    unit = 1 if X.shape[1] < 10 else 1 / (X.shape[1] * X.var())
    theirs = {}
    for label, settings in _SETTINGS.items():
        width = {"gamma": unit * settings.get("gamma", 1)}
        theirs[label] = score(SpectralClustering, **settings | width)
    return {"data": name, "ours": score(SymNMFClustering, device=device), "theirs": theirs}
