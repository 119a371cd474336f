"""The four factorizations. A tensor gives tensors, and anything else NumPy arrays."""

# mypy: disable-error-code="overload-overlap"

from typing import Literal, TypeAlias, Unpack, get_args, overload

from torch import Tensor

from chitorch.api.factors import Modes
from chitorch.api.task import Task
from chitorch.checks import Integer, one_of
from chitorch.engine.runner import quiet_torch
from chitorch.options import Options, Settings, SymmetricOptions, documented, parse
from chitorch.result import Floats, Result

Schedule: TypeAlias = Literal["adaptive", "geometric"]


@overload
def nmf(X: Tensor, rank: Integer, **options: Unpack[Options]) -> Result[Tensor]: ...
@overload
def nmf(X: object, rank: Integer, **options: Unpack[Options]) -> Result[Floats]: ...
@documented
def nmf(X: object, rank: Integer, **options: Unpack[Options]) -> Result:
    """Nonnegative matrix factorization: minimise ‖X − W Hᵀ‖² over W, H ≥ 0.

    Args:
        X: an `[m, n]` array, tensor, DataFrame, xarray, sparse matrix, `CPTensor` or Dask array.
            NaN means missing. Negative entries, as from noise, are allowed.
        rank: the number of components.

    Returns:
        A `Result`, whose `factors` are W, `[m, rank]`, and H, `[n, rank]`.

    Examples:
        >>> import chitorch
        >>> result = chitorch.nmf([[1, 2, 3], [2, 4, 6], [1, 0, 1]], 2, random_state=0)
        >>> W, H = result.factors
        >>> W.shape, H.shape, result.relative_error < 1e-8
        ((3, 2), (3, 2), True)
    """
    return _factorize("nmf", X, rank, True, parse("nmf", options))


@overload
def ncp(X: Tensor, rank: Integer, **options: Unpack[Options]) -> Result[Tensor]: ...
@overload
def ncp(X: object, rank: Integer, **options: Unpack[Options]) -> Result[Floats]: ...
@documented
def ncp(X: object, rank: Integer, **options: Unpack[Options]) -> Result:
    """Nonnegative CP decomposition: fit X by a sum of `rank` nonnegative outer products.

    Args:
        X: data with two or more modes, of any kind that `nmf` takes.
        rank: the number of components.

    Returns:
        A `Result`, with one `[n_mode, rank]` factor for each mode.

    Examples:
        >>> import chitorch, numpy
        >>> result = chitorch.ncp(numpy.ones((2, 3, 4)), 1, random_state=0)
        >>> [factor.shape for factor in result.factors]
        [(2, 1), (3, 1), (4, 1)]
    """
    return _factorize("ncp", X, rank, True, parse("ncp", options))


@overload
def cp(
    X: Tensor, rank: Integer, *, nonnegative: Modes = False, **options: Unpack[Options]
) -> Result[Tensor]: ...
@overload
def cp(
    X: object, rank: Integer, *, nonnegative: Modes = False, **options: Unpack[Options]
) -> Result[Floats]: ...
@documented
def cp(
    X: object, rank: Integer, *, nonnegative: Modes = False, **options: Unpack[Options]
) -> Result:
    """CP decomposition: fit X by a sum of `rank` outer products.

    A best fit need not exist. Then `Result.degenerate` is set, with a warning.

    Args:
        X: data with two or more modes, of any kind that `nmf` takes.
        rank: the number of components.
        nonnegative: the modes whose factors must be nonnegative, or True for all.

    Returns:
        A `Result`, with one `[n_mode, rank]` factor for each mode.

    Examples:
        >>> import chitorch, numpy
        >>> X = numpy.einsum("i,j,k->ijk", [1, 2], [1, -1, 2], [3, 1])
        >>> chitorch.cp(X, 1, nonnegative=[0, 2], random_state=0).relative_error < 1e-8
        True
    """
    return _factorize("cp", X, rank, nonnegative, parse("cp", options))


@overload
def symnmf(
    M: Tensor,
    rank: Integer,
    *,
    schedule: Schedule = "adaptive",
    **options: Unpack[SymmetricOptions],
) -> Result[Tensor]: ...
@overload
def symnmf(
    M: object,
    rank: Integer,
    *,
    schedule: Schedule = "adaptive",
    **options: Unpack[SymmetricOptions],
) -> Result[Floats]: ...
@documented
def symnmf(
    M: object,
    rank: Integer,
    *,
    schedule: Schedule = "adaptive",
    **options: Unpack[SymmetricOptions],
) -> Result:
    """Symmetric NMF: minimise ‖M − W Wᵀ‖² over W ≥ 0.

    For a matrix from `similarity`, a point's cluster is the largest entry of its row of W. The
    penalties `l1` and `l2` count for each of the two `factors`.

    Args:
        M: a symmetric matrix, dense, sparse or factored. A mask must be symmetric too.
        rank: the number of components.
        schedule: for the weight β of the penalty that draws the two factors together:
            `"adaptive"`, or `"geometric"`, which is 1.01 to the power of the iteration.

    Returns:
        A `Result`, whose `factors` are `[W, W]`.

    Examples:
        >>> import chitorch
        >>> M = chitorch.similarity([[0, 0], [0, 1], [1, 0], [9, 9], [9, 8]], sigma=2)
        >>> chitorch.symnmf(M, 2, random_state=0).factors[0].argmax(1).tolist() in (
        ...     [0, 0, 0, 1, 1], [1, 1, 1, 0, 0])
        True
    """
    one_of(*get_args(Schedule))("schedule", schedule)
    return _factorize("symnmf", M, rank, True, parse("symnmf", options, SymmetricOptions), schedule)


def _factorize(
    model: str, X: object, rank: Integer, nonnegative: Modes, options: Settings, schedule: str = ""
) -> Result:
    with quiet_torch():
        return Task.of(model, X, rank, nonnegative, options, schedule).fit()
