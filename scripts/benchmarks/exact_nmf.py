"""The benchmark of exact NMF of Vandaele, Gillis, Glineur and Tuyttens (2016)."""

import itertools

import numpy as np

_GOLDEN = (1 + 5**0.5) / 2


def distances(n: int) -> np.ndarray:
    """Return the linear Euclidean distance matrix (i − j)²."""
    return np.subtract.outer(np.arange(n), np.arange(n)) ** 2.0


def polygon(n: int) -> np.ndarray:
    """Return the slack matrix of the regular n-gon."""
    steps = np.subtract.outer(np.arange(n), np.arange(n))
    return (np.cos(np.pi / n) - np.cos((2 * steps + 1) * np.pi / n)).round(15).clip(min=0)


def _slack(vertices: np.ndarray, normals: np.ndarray) -> np.ndarray:
    heights = vertices @ normals.T
    return np.asarray((heights.max(0) - heights).round(14))


def _signed(*patterns: tuple[float, ...]) -> np.ndarray:
    """Return the patterns with every choice of signs."""
    signs = list(itertools.product((1, -1), repeat=len(patterns[0])))
    return np.unique([np.multiply(p, s) + 0.0 for p in patterns for s in signs], axis=0)


def _cyclic(*pattern: float) -> list[tuple[float, ...]]:
    return [pattern[k:] + pattern[:k] for k in range(len(pattern))]


def matrices() -> dict[str, tuple[np.ndarray, int]]:
    """Return the thirteen matrices by name, each with its nonnegative rank."""
    dodecahedron = _slack(
        _signed((1, 1, 1), *_cyclic(0, 1 / _GOLDEN, _GOLDEN)), _signed(*_cyclic(0, _GOLDEN, 1))
    )
    cell = _slack(
        _signed(*itertools.permutations((1, 1, 0, 0))), _signed((1, 1, 1, 1), *_cyclic(2, 0, 0, 0))
    )
    lines, polygons = {6: 5, 8: 6, 12: 7, 16: 8, 32: 10}, {6: 5, 7: 6, 8: 6, 9: 7, 16: 8, 32: 10}
    return (
        {f"distances {n}": (distances(n), rank) for n, rank in lines.items()}
        | {f"{n}-gon": (polygon(n), rank) for n, rank in polygons.items()}
        | {"dodecahedron": (dodecahedron, 9), "24-cell": (cell, 12)}
    )
