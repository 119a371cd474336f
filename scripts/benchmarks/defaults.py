"""Default against default: our ten starts, and the one start that each peer makes unasked."""

import importlib.util
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import tables
from matplotlib.figure import Figure
from sklearn.feature_extraction.text import TfidfTransformer

import chitorch
from benchmarks import datasets, peers
from benchmarks.race import objective

JOBS = {
    "digits": [16, 10],
    "leukemia": [5],
    "pbmc": [10],
    "classic": [20, 16, 10],
    "classic, TF-IDF": [20, 16, 10],
    "Pines matrix": [12],
    "Pines, lower half": [8],
    "30×20": [3],
}
_REST = 0.2  # seconds for one library's idle threads to stop spinning
_SLOW = 2.0  # a call is not repeated once it has had this many seconds
_CUTS = (10, 20, 40, 80)  # iterations, for the curves; nmf-torch fails with fewer than ten
_COLORS = {"chitorch": "#d55e00", "scikit-learn": "#0072b2", "nmf-torch": "#009e73"}


class Point(NamedTuple):
    seconds: float
    f: float


Curve = list[Point]
"""Its last point is the whole call."""


def measure(
    folder: Path | None, names: list[str] | None, device: str, quick: bool
) -> Iterator[dict[str, Any]]:
    for name, X, rank in _jobs(folder, names, quick):
        _ours(X, rank, device)  # compile before the clock starts
        curves = {"chitorch": _fastest(partial(_ours, X, rank, device), quick)}
        for library, peer in _peers(X).items():
            peer(np.eye(3) + 1, 2, None)  # load before the clock starts
            whole = _fastest(partial(_theirs, peer, X, rank, None), quick)
            curves[library] = _on_the_way(peer, X, rank, whole[0]) + whole
        yield {"job": f"{name}, rank {rank}", "curves": curves}


def _jobs(
    folder: Path | None, names: list[str] | None, quick: bool
) -> Iterator[tuple[str, Any, int]]:
    if quick:
        yield "some digits", datasets.shipped("digits")[:100], 3
        return
    for name, ranks in JOBS.items():
        if (not names or name in names) and (X := _data(name, folder)) is not None:
            yield from ((name, X, rank) for rank in ranks)


def _data(name: str, folder: Path | None) -> Any:
    if name in ("digits", "Pines matrix"):
        return datasets.shipped(name)
    if name == "Pines, lower half":
        return datasets.shipped("Pines matrix")[10_000:]
    if name == "30×20":
        return np.random.default_rng(0).random((30, 20))
    if name == "classic, TF-IDF":
        X = _data("classic", folder)
        return None if X is None else TfidfTransformer().fit_transform(X)
    if folder and (path := folder / f"{name}.npz").exists():
        return _variable_genes(path) if name == "pbmc" else datasets.counts(path)[0]
    return None


def _variable_genes(path: Path) -> Any:
    """Dense, each divided by its deviation."""
    X = datasets.variable_genes(path).toarray()
    return X / X.std(0)


def _peers(X: Any) -> dict[str, peers.DefaultCall]:
    """nmf-torch takes no sparse matrix."""
    found: dict[str, peers.DefaultCall] = {"scikit-learn": peers.scikit_learn_default}
    if importlib.util.find_spec("nmf") and not scipy.sparse.issparse(X):
        found["nmf-torch"] = peers.nmf_torch_default
    return found


def _fastest(call: Callable[[], Curve], quick: bool) -> Curve:
    curves: list[Curve] = []
    while len(curves) < (1 if quick else 3) and sum(c[-1].seconds for c in curves) < _SLOW:
        time.sleep(0 if quick else _REST)
        curves.append(call())
    return min(curves, key=lambda curve: curve[-1].seconds)


def _ours(X: Any, rank: int, device: str) -> Curve:
    curve: Curve = []

    def note(state: chitorch.SearchState) -> None:
        curve.append(Point(state.elapsed, state.objective))

    began = time.perf_counter()
    result = chitorch.nmf(X, rank, random_state=0, device=device, progress=False, callback=note)
    curve.append(Point(time.perf_counter() - began, objective(X, list(result.factors))))
    # On the way f is a running sum, which rounding can take below its later, exact values.
    return [Point(p.seconds, max(later.f for later in curve[at:])) for at, p in enumerate(curve)]


def _theirs(peer: peers.DefaultCall, X: Any, rank: int, max_iter: int | None) -> Curve:
    began = time.perf_counter()
    factors = peer(X, rank, max_iter)
    return [Point(time.perf_counter() - began, objective(X, [A.astype(float) for A in factors]))]


def _on_the_way(peer: peers.DefaultCall, X: Any, rank: int, end: Point) -> Curve:
    """The peers take no callback, so each point is a call of its own that is cut short."""
    curve: Curve = []
    for max_iter in _CUTS:
        curve += _theirs(peer, X, rank, max_iter)
        if curve[-1].seconds > max(end.seconds / 8, _SLOW / 8):
            break
    curve = sorted(point for point in curve if point.seconds < end.seconds and point.f > end.f)
    # Noise can make a longer call the quicker one, and the shorter then tells nothing.
    return [p for p in curve if not any(q.seconds < p.seconds and q.f <= p.f for q in curve)]


def table(rows: list[dict[str, Any]]) -> str:
    lines = []
    for row in rows:
        ends = {library: Point(*curve[-1]) for library, curve in row["curves"].items()}
        ours = ends.pop("chitorch")
        for library, theirs in ends.items():
            seconds = (f"{s:.3g}" for s in (theirs.seconds, ours.seconds))
            ratios = f"{ours.seconds / theirs.seconds:.2f}", f"{ours.f / theirs.f:.5f}"
            lines.append([row["job"], library, *seconds, *ratios])
    header = ["job", "peer", "peer (one start), s", "ours (ten starts), s"]
    return tables.table([*header, "our time / peer's", "our f / peer's"], lines)


def draw(rows: list[dict[str, Any]]) -> Figure:
    """Draw the first job on each data set, for up to five."""
    names = [row["job"].split()[0].strip(",") for row in rows]
    rows = [rows[names.index(name)] for name in dict.fromkeys(names)][:5]
    figure = Figure(figsize=(0.6 + 2.9 * len(rows), 3.4), layout="constrained")
    lines = {}
    for ax, row in zip(np.ravel(figure.subplots(1, len(rows))), rows, strict=True):
        lowest = min(curve[-1][1] for curve in row["curves"].values())
        for library, curve in row["curves"].items():
            seconds, values = np.transpose(curve)
            excess = np.maximum(values / lowest - 1, 1e-6)
            style = {"color": _COLORS[library], "marker": "o", "markevery": [-1]}
            (lines[library],) = ax.plot(seconds, excess, **style)
        ax.set(xscale="log", yscale="log", xlabel="seconds")
        ax.tick_params(which="minor", labelbottom=False)
        ax.set_title(row["job"], fontsize=9)
    figure.axes[0].set_ylabel("f / lowest f − 1, down to 1e-6")
    place: dict[str, Any] = {"loc": "outside upper center", "ncols": 3, "frameon": False}
    figure.legend(lines.values(), lines.keys(), fontsize=8, columnspacing=1, **place)
    return figure
