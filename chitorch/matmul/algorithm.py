"""A bilinear algorithm for the matrix product, verified exactly."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from chitorch.matmul.tensors import tensor

COEFFICIENTS = np.array([0, 1, -1, 2, -2, 0.5, -0.5])


def is_exact(shape: tuple[int, int, int], factors: Sequence[NDArray[np.float64]]) -> bool:
    """Return whether the factors satisfy Brent's equations (Brent 1970) exactly.

    The check is in integers, since every coefficient is a whole number of halves.
    """
    if not all(np.isin(factor, COEFFICIENTS).all() for factor in factors):
        return False
    halves = [(2 * factor).astype(np.int64) for factor in factors]
    return np.array_equal(np.einsum("ar,br,cr->abc", *halves), 8 * tensor(*shape).astype(np.int64))


@dataclass(frozen=True, eq=False, repr=False)
class Algorithm:
    """A way to multiply an m×k by a k×n matrix with `rank` multiplications.

    `(A @ B).ravel() == W @ ((U.T @ A.ravel()) * (V.T @ B.ravel()))` holds exactly, and is checked
    when the algorithm is made. `print` shows the formulas, and calling it applies them.

    Attributes:
        shape: (m, k, n).
        U: `[m·k, rank]`, with entries in {0, ±1, ±½, ±2}.
        V: `[k·n, rank]`, likewise.
        W: `[m·n, rank]`, likewise.

    See also:
        `chitorch.matmul.search`, which finds one.

    Examples:
        >>> from chitorch.matmul import Algorithm
        >>> print(Algorithm((1, 2, 1), [[1, 0], [0, 1]], [[1, 0], [0, 1]], [[1, 1]]))
        m1 = a11 * b11
        m2 = a12 * b21
        c11 = m1 + m2
    """

    shape: tuple[int, int, int]
    U: NDArray[np.float64]
    V: NDArray[np.float64]
    W: NDArray[np.float64]

    def __post_init__(self) -> None:
        for name in "UVW":
            factor = np.array(getattr(self, name), float) + 0.0  # no negative zeros
            factor.flags.writeable = False
            object.__setattr__(self, name, factor)
        if not is_exact(self.shape, [self.U, self.V, self.W]):
            raise ValueError(f"U, V and W are not an exact algorithm for the {self.shape} product")

    @property
    def rank(self) -> int:
        """The number of multiplications."""
        return int(self.U.shape[1])

    @property
    def additions(self) -> int:
        """The additions and subtractions in the formulas as printed, with no sum used twice."""
        sums = (*self.U.T, *self.V.T, *self.W)
        return sum(max(int(np.count_nonzero(terms)) - 1, 0) for terms in sums)

    def __call__(self, A: Any, B: Any) -> Any:
        """Return `A @ B`, computed from `rank` products of blocks.

        Args:
            A: a matrix that cuts into m×k equal blocks, which may be single numbers; or an array
                `[m, k, rows, inner]` of the blocks themselves.
            B: likewise, with k×n blocks.

        Returns:
            The product, in the same form. Integers stay integers, and exact.
        """
        (m, k, n), library = self.shape, torch if isinstance(A, torch.Tensor) else np
        if isinstance(A, torch.Tensor):
            B = torch.asarray(B, device=A.device)
        else:
            A, B = np.asarray(A), np.asarray(B)
        a, b = _blocks("A", A, m, k), _blocks("B", B, k, n)
        if A.ndim != B.ndim or a[0].shape[1] != b[0].shape[0]:
            raise ValueError(f"A and B cannot be multiplied: {tuple(A.shape)} and {tuple(B.shape)}")
        # Doubled coefficients are whole, so that integers need only one exact division at the end.
        scales = [1 + bool((factor % 1).any()) for factor in (self.U, self.V, self.W)]
        u, v, w = (f * scale for f, scale in zip((self.U.T, self.V.T, self.W), scales, strict=True))
        products = [_combine(x, a) @ _combine(y, b) for x, y in zip(u, v, strict=True)]
        C = library.stack([_combine(row, products) for row in w]).reshape(m, n, *products[0].shape)
        if (divisor := int(np.prod(scales))) > 1:
            whole = (C // divisor * divisor == C).all()
            C = C // divisor if whole else C / divisor
        return C if A.ndim == 4 else C.swapaxes(1, 2).reshape(len(A), -1)

    def __repr__(self) -> str:
        m, k, n = self.shape
        cost = f"{self.rank} multiplications, {self.additions} additions"
        return f"<Algorithm for {m}×{k} by {k}×{n}: {cost}>"

    def __str__(self) -> str:
        m, k, n = self.shape
        a, b, c = _names("a", m, k), _names("b", k, n), _names("c", m, n)
        products = [f"m{r + 1}" for r in range(self.rank)]
        lines = [
            f"{name} = {_formula(u, a, True)} * {_formula(v, b, True)}"
            for name, u, v in zip(products, self.U.T, self.V.T, strict=True)
        ]
        lines += [f"{name} = {_formula(w, products)}" for name, w in zip(c, self.W, strict=True)]
        return "\n".join(lines)


def _blocks(name: str, matrix: Any, rows: int, columns: int) -> list[Any]:
    """Cut a matrix into `rows` × `columns` equal blocks, and list them row by row."""
    shape = tuple(matrix.shape)
    if isinstance(matrix, np.ndarray) and matrix.dtype.kind in "biu":
        matrix = matrix.astype(np.int64)  # the sums of blocks have signs, and are larger
    if len(shape) == 2 and not (shape[0] % rows or shape[1] % columns):
        matrix = matrix.reshape(rows, shape[0] // rows, columns, shape[1] // columns).swapaxes(1, 2)
    elif len(shape) != 4 or shape[:2] != (rows, columns):
        raise ValueError(
            f"{name} must cut into {rows}×{columns} equal blocks, but has shape {shape}"
        )
    return [matrix[i, j] for i in range(rows) for j in range(columns)]


def _combine(coefficients: NDArray[np.float64], blocks: Sequence[Any]) -> Any:
    """Return the linear combination of blocks with these whole coefficients."""
    terms = [
        block if c == 1 else int(c) * block
        for c, block in zip(coefficients, blocks, strict=True)
        if c
    ]
    return reduce(operator.add, terms) if terms else 0 * blocks[0]


def _names(letter: str, rows: int, columns: int) -> list[str]:
    gap = "_" if max(rows, columns) > 9 else ""
    return [f"{letter}{i + 1}{gap}{j + 1}" for i in range(rows) for j in range(columns)]


def _formula(coefficients: NDArray[np.float64], names: Sequence[str], bracket: bool = False) -> str:
    """Write a linear combination of the names as text."""
    forms = {1: "{}", 2: "2*{}", 0.5: "{}/2"}
    terms = sorted(
        ((c, name) for c, name in zip(coefficients, names, strict=True) if c),
        key=lambda t: t[0] < 0,
    )
    text = " ".join(f"{'-' if c < 0 else '+'} {forms[abs(c)].format(name)}" for c, name in terms)
    text = text.removeprefix("+ ") if text.startswith("+") else text.replace("- ", "-", 1) or "0"
    return f"({text})" if bracket and not text.isalnum() else text
