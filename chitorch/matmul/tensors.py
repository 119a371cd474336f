"""The tensor of a matrix product."""

import numpy as np
from numpy.typing import NDArray

from chitorch.checks import Integer, flag, whole_number


def tensor(m: Integer, k: Integer, n: Integer, *, triangular: bool = False) -> NDArray[np.float64]:
    """Return the tensor T of the product of an m×k matrix A and a k×n matrix B.

    It satisfies `(A @ B).ravel()[c] = Σ T[a, b, c] · A.ravel()[a] · B.ravel()[b]`.
    An exact CP decomposition of rank ρ is a way to form the product with ρ multiplications.

    Args:
        m: the rows of A.
        k: the columns of A, and rows of B.
        n: the columns of B.
        triangular: A is upper triangular, and its entries below the diagonal are left out.

    Returns:
        An array of zeros and ones, `[m·k, k·n, m·n]` unless A is triangular.

    See also:
        `chitorch.matmul.search`, which finds such a decomposition.

    Examples:
        >>> import chitorch
        >>> chitorch.matmul.tensor(3, 3, 3, triangular=True).shape
        (6, 9, 9)
    """
    m, k, n = whole_number("m", m), whole_number("k", k), whole_number("n", n)
    full = np.einsum("ip,jq,lr->ijqlpr", *map(np.eye, (m, k, n))).reshape(m * k, k * n, m * n)
    return full[np.triu(np.ones((m, k), bool)).ravel()] if flag("triangular", triangular) else full
