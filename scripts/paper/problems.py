"""The rows of the paper's four tables, on instances drawn from seeds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from benchmarks.datasets import planted

import chitorch

EPS = 2.2e-16

PUBLISHED = {  # lerr of NM, DE, SA, MS1, MS2, AD1, AD2
    "20×10 (5, 3)": "14.1 13.7 13.4 12.9 13.0 12.9 13.0",
    "20×10 (5, 5)": "13.9 13.2 13.6 8.9 + 8.2 +",
    "40×30 (10, 5)": "12.1 12.4 12.5 6.6 10.8 6.6 10.8",
    "40×30 (10, 10)": "13.2 11.5 12.2 8.6 12.4 8.6 12.0",
    "C1, n = 10": "+ + + + + + +",
    "C1, n = 50": "8.6 8.6 8.6 + + + +",
    "C2, n = 50": "8.5 8.5 8.5 + + + +",
    "C1, n = 100": "8.2 8.3 8.2 + + + +",
    "C2, n = 100": "8.6 8.6 8.6 14.8 14.8 14.8 14.8",
    "C2, n = 200": "9.2 9.8 9.8 9.0 + 9.0 +",
    "10×5×15 (5, 3)": "11.3 9.6 9.8 7.1 11.1 7.1 10.9",
    "10×5×15 (5, 5)": "13.1 13.0 10.2 8.1 12.0 8.1 12.0",
    "10×20×30 (8, 4)": "7.8 8.7 9.3 5.3 9.3 5.2 9.1",
    "10×20×30 (5, 5)": "12.3 14.5 9.8 8.3 12.0 8.3 12.0",
    "TF3 (16)": "3.5 3.4 3.0 7.6 7.6 8.0 12.0",
    "TF3 (17)": "8.5 8.7 6.5 + + 8.2 +",
    "TF3 (18)": "7.6 8.1 9.6 + + + +",
    "FF3 (24)": "3.8 3.3 4.0 + + 13.1 13.1",
    "FF3 (25)": "7.8 6.9 – + + + +",
    "FF3 (26)": "7.8 8.1 8.2 + + 8.7 +",
    "FF3 (27)": "9.6 9.6 8.3 + + + +",
}

_CENTRES = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.5]])


@dataclass(frozen=True, eq=False)
class Problem:
    """`model` names the chitorch function. If `exact`, f* is 0."""

    table: int
    name: str
    model: str
    X: Any
    rank: int
    exact: bool

    @property
    def sizes(self) -> tuple[int, ...]:
        """The rows of each factor that is an unknown."""
        return tuple(self.X.shape[:1] if self.model == "symnmf" else self.X.shape)

    def fit(self, **options: Any) -> chitorch.Result:
        function = getattr(chitorch, self.model)
        return function(self.X, self.rank, device="cpu", progress=False, **options)

    def value(self, factors: list[Any]) -> Any:
        """f in extended precision, so that f − f* is not the rounding of the sum."""
        operands = [[f.astype(np.longdouble), [mode, 9]] for mode, f in enumerate(factors)]
        model = np.einsum(*(x for pair in operands for x in pair), list(range(len(factors))))
        return np.square(self.X - model).sum()

    @cached_property
    def lowest(self) -> Any:
        """f*, from 64 other starts, the best of which then takes 5000 iterations with no test of
        flatness, and is polished."""
        if self.exact:
            return 0.0
        options = {"tol": 0, "discard": "none", "dtype": "float64", "max_iter": 20000}
        search = self.fit(n_init=64, random_state=987654321, **options)
        finish = self.fit(init=search, n_init=1, segment=5000, **options | {"max_iter": 5000})
        polish = self.fit(init=finish, n_init=1, segment=100, **options)
        return min(self.value(result.factors) for result in (search, finish, polish))

    @property
    def limit(self) -> float:
        """The highest lerr that float64 can show."""
        return -math.log10(EPS * max(float(self.lowest), 1))

    def lerr(self, factors: list[Any]) -> float:
        excess = float(self.value(factors) - self.lowest)
        if excess < -1e-13 * self.lowest:
            raise AssertionError(f"{self.name}: f* is not the lowest value, by {-excess:.1e}")
        return min(-math.log10(max(excess, 1e-300)), self.limit)


def points(name: str, n: int) -> tuple[Any, Any]:
    """Five clusters in the plane, and their labels: C1 well separated, C2 unequal and touching."""
    if name == "C1":
        labels, spreads = np.arange(n) % 5, np.full(5, 0.06)
    else:
        labels = np.searchsorted([0.32, 0.56, 0.74, 0.88], (np.arange(n) + 0.5) / n)
        spreads = np.array([0.2, 0.17, 0.14, 0.11, 0.12])
    noise = np.random.default_rng([n, int(name[1])]).standard_normal((n, 2))
    return _CENTRES[labels] + spreads[labels, None] * noise, labels


def clustering(name: str, n: int) -> Problem:
    M = chitorch.similarity(points(name, n)[0], sigma=0.25)
    return Problem(2, f"{name}, n = {n}", "symnmf", M, 5, False)


def product(shape: tuple[int, ...], made: int, rank: int, seed: int = 0) -> Problem:
    table, model = (1, "nmf") if len(shape) == 2 else (3, "ncp")
    name = f"{'×'.join(map(str, shape))} ({made}, {rank})"
    return Problem(table, name, model, planted(shape, made, [seed, made]), rank, made == rank)


def problems() -> Iterator[Problem]:
    yield from (product((20, 10), 5, rank) for rank in (3, 5))
    yield from (product((40, 30), 10, rank) for rank in (5, 10))
    for name, n in (("C1", 10), ("C1", 50), ("C2", 50), ("C1", 100), ("C2", 100), ("C2", 200)):
        yield clustering(name, n)
    yield from (product((10, 5, 15), 5, rank) for rank in (3, 5))
    yield from (product((10, 20, 30), made, rank) for made, rank in ((8, 4), (5, 5)))
    for name, ranks in (("TF3", (16, 17, 18)), ("FF3", (24, 25, 26, 27))):
        T = chitorch.matmul.tensor(3, 3, 3, triangular=name == "TF3")
        yield from (Problem(4, f"{name} ({rank})", "cp", T, rank, True) for rank in ranks)
