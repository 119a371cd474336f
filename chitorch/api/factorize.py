"""The four public factorizations: `nmf`, `ncp`, `cp` and `symnmf`."""

# mypy: disable-error-code="overload-overlap"

from typing import Literal, TypeAlias, Unpack, get_args, overload

from torch import Tensor

from chitorch.api.calibration import calibrated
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
    """Search for the best nonnegative matrix factorization X ≈ W Hᵀ, from many starts.

    The objective is ‖X − W Hᵀ‖², the sum of the squared errors, over W ≥ 0 and H ≥ 0. It has local
    minima, so `n_init` starts (10 by default) run together, those that cannot catch up are dropped,
    and the best is returned. That need not be the global minimum.

    H has one row for each column of X, so it is the transpose of scikit-learn's `components_`. The
    keyword options, which include other losses, weights and penalties, are those of `Options`.

    Args:
        X: an `[m, n]` array, tensor, DataFrame, xarray, sparse matrix, `CPTensor` or Dask array.
            NaN means missing. Negative entries, as from noise, are allowed.
        rank: the number of components.

    Returns:
        A `Result`, whose `factors` are W, `[m, rank]`, and H, `[n, rank]`. They are tensors if X
            is one, and otherwise NumPy arrays.

    See also:
        `ncp` takes more than two modes. `sweep_ranks` helps to choose the rank, and `bootstrap`
        tells how stable the components are. `chitorch.estimators.NMF` has scikit-learn's interface.

    References:
        - Lee and Seung (1999), "Learning the parts of objects by non-negative matrix
          factorization".
        - Cichocki and Phan (2009), "Fast local algorithms for large scale nonnegative matrix and
          tensor factorizations".
        - Favati, Lotti, Menchi and Romani (2019), "An adaptive procedure for the global
          minimization of a class of polynomial functions".

    Examples:
        >>> import chitorch
        >>> result = chitorch.nmf([[1, 2, 3], [2, 4, 6], [1, 0, 1]], 2, random_state=0)
        >>> W, H = result.factors
        >>> W.shape, H.shape, result.relative_error < 1e-8
        ((3, 2), (3, 2), True)
        >>> (W @ H.T).round(3).tolist()
        [[1.0, 2.0, 3.0], [2.0, 4.0, 6.0], [1.0, 0.0, 1.0]]
    """
    return _factorize("nmf", X, rank, True, parse("nmf", options))


@overload
def ncp(X: Tensor, rank: Integer, **options: Unpack[Options]) -> Result[Tensor]: ...
@overload
def ncp(X: object, rank: Integer, **options: Unpack[Options]) -> Result[Floats]: ...
@documented
def ncp(X: object, rank: Integer, **options: Unpack[Options]) -> Result:
    """Search for the best nonnegative CP (PARAFAC) decomposition of a tensor, from many starts.

    The objective is ‖X − Σ_r A_1[:, r] ∘ … ∘ A_N[:, r]‖² over factors A_k ≥ 0, where ∘ is the outer
    product. It has local minima, so `n_init` starts (10 by default) run together, those that cannot
    catch up are dropped, and the best is returned. That need not be the global minimum.

    The keyword options, which include other losses, weights and penalties, are those of `Options`.

    Args:
        X: data of shape `[n_1, …, n_N]` with N ≥ 2: an array, tensor, DataFrame, xarray, sparse
            array, `CPTensor` or Dask array. NaN means missing.
        rank: the number of components.

    Returns:
        A `Result`, whose `factors` are A_1, …, A_N, with A_k of shape `[n_k, rank]`. They are
            tensors if X is one, and otherwise NumPy arrays.

    See also:
        `nmf` is the case of a matrix, and `cp` allows negative factors. `sweep_ranks` and
        `core_consistency` help to choose the rank.

    References:
        - Kolda and Bader (2009), "Tensor decompositions and applications".
        - Cichocki and Phan (2009), "Fast local algorithms for large scale nonnegative matrix and
          tensor factorizations".
        - Favati, Lotti, Menchi and Romani (2019), "An adaptive procedure for the global
          minimization of a class of polynomial functions".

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
    """Search for the best CP (PARAFAC) decomposition of a tensor, from many starts.

    The objective is ‖X − Σ_r A_1[:, r] ∘ … ∘ A_N[:, r]‖² over the factors A_k, where ∘ is the outer
    product. It has local minima, so `n_init` starts (10 by default) run together, those that cannot
    catch up are dropped, and the best is returned. That need not be the global minimum.

    A best fit need not exist: components may grow without bound and cancel each other. Then
    `Result.degenerate` is set, with a warning. The keyword options, which include other losses,
    weights and penalties, are those of `Options`.

    Args:
        X: data of shape `[n_1, …, n_N]` with N ≥ 2: an array, tensor, DataFrame, xarray, sparse
            array, `CPTensor` or Dask array. NaN means missing.
        rank: the number of components.
        nonnegative: the modes whose factors must be nonnegative, or True for all.

    Returns:
        A `Result`, whose `factors` are A_1, …, A_N, with A_k of shape `[n_k, rank]`. They are
            tensors if X is one, and otherwise NumPy arrays.

    Warns:
        DegeneracyWarning: if the best fit should not be interpreted.

    See also:
        `ncp` makes every factor nonnegative. `sweep_ranks` and `core_consistency` help to choose
        the rank, and `match_score` compares two decompositions.

    References:
        - Kolda and Bader (2009), "Tensor decompositions and applications".
        - de Silva and Lim (2008), "Tensor rank and the ill-posedness of the best low-rank
          approximation problem".
        - Favati, Lotti, Menchi and Romani (2019), "An adaptive procedure for the global
          minimization of a class of polynomial functions".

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
    """Search for the best symmetric nonnegative factorization M ≈ W Wᵀ, from many starts.

    The objective is ‖M − W Wᵀ‖² over W ≥ 0. It has local minima, so `n_init` starts (10 by default)
    run together, and the best is returned. That need not be the global minimum. Each run fits
    M ≈ W Hᵀ, with a penalty on ‖W − H‖² that draws the two factors together.

    For a matrix from `similarity`, a point's cluster is the largest entry of its row of W. The
    keyword options are those of `SymmetricOptions`. The penalties `l1` and `l2` count for each of
    the two `factors`.

    Args:
        M: a symmetric `[n, n]` matrix, dense, sparse or factored. A mask must be symmetric too.
        rank: the number of components, or of clusters.
        schedule: how the weight β of the penalty on ‖W − H‖² changes: `"adaptive"`, or
            `"geometric"`, which is 1.01 to the power of the iteration.

    Returns:
        A `Result`, whose `factors` are `[W, W]`, with W of shape `[n, rank]`. They are tensors if
            M is one, and otherwise NumPy arrays.

    See also:
        `similarity` makes M from points. `chitorch.estimators.SymNMFClustering` goes from points
        to cluster labels, with scikit-learn's interface.

    References:
        - Kuang, Yun and Park (2015), "SymNMF: nonnegative low-rank approximation of a similarity
          matrix for graph clustering".
        - Favati, Lotti, Menchi and Romani (2019), "An adaptive procedure for the global
          minimization of a class of polynomial functions".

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
        return calibrated(Task.of(model, X, rank, nonnegative, options, schedule)).fit()
