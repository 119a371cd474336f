"""The four factorizations. A tensor gives tensors, and anything else NumPy arrays."""

# mypy: disable-error-code="overload-overlap"

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, TypeAlias, Unpack, get_args, overload

import torch
from torch import Tensor

from chitorch.api import domain, factors, inputs, soundness
from chitorch.api.factors import Modes
from chitorch.api.wrap import wrap
from chitorch.checks import Integer, one_of, whole_number
from chitorch.data import Chunked
from chitorch.engine import minimise
from chitorch.engine.runner import quiet_torch
from chitorch.errors import warn
from chitorch.losses import Loss
from chitorch.options import Options, Settings, SymmetricOptions, documented, parse
from chitorch.problems import CP, Problem, Symmetric
from chitorch.result import Axis, Floats, Result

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
    began, rank = time.monotonic(), whole_number("rank", rank)
    symmetric = model == "symnmf"
    name = "M" if symmetric else "X"
    with quiet_torch():
        given = inputs.read(name, X, options, symmetric)
        if model in ("nmf", "symnmf") and len(given.data.shape) != 2:
            raise ValueError(f"{name} must be a matrix, not of shape {given.data.shape}: see ncp")
        if symmetric:
            _check_symmetric(given, options)
        device = inputs.work_device(options, given.home)
        signs = factors.nonnegative_modes(nonnegative, len(given.data.shape))
        loss, given = domain.loss_of(given, options, all(signs))
        pair, names = _cp_problem(name, given, rank, signs, loss, options, symmetric)
        domain.check_fixed(pair)
        if options.dtype == torch.float32 and not pair.suits_float32:
            raise ValueError(f"{name} spans too many decades for this loss in float32: omit dtype")
        problem: Problem = Symmetric(pair, schedule) if symmetric else pair
        options = replace(options, n_init=max(options.n_init, len(pair.model.init)))
        if isinstance(given.data, Chunked):  # the data is spread, so the starts stay here
            options = replace(options, client=None)
        parts = _parts(given, pair, options, schedule)
        outcome = minimise(problem, options, device, model, began, parts)
        result = wrap(model, outcome, options, given.home, given.axes, began, names)
        soundness.check(result, given, options, pair)
        return result


def _cp_problem(
    name: str,
    given: inputs.Input,
    rank: int,
    signs: list[bool],
    loss: Loss,
    options: Settings,
    symmetric: bool,
) -> tuple[CP, Axis | None]:
    """The problem, and the names of its components."""
    shape, survey = given.data.shape, given.survey
    layout = factors.Layout(shape, given.axes, owner=name)
    fixed, layout = factors.fixed_factors(options.fixed, layout, rank)
    init = factors.starts(options.init, layout, rank, symmetric)
    factors.check_signs(init, signs, fixed)
    if all(signs) and survey.largest <= 0 and not any((f < 0).any() for f in fixed.values()):
        message = f"{name} has no positive entry, so its best nonnegative model is zero"
        if survey.smallest < 0:
            raise ValueError(f"{message}: change its sign, or use cp")
        warn(message, UserWarning)
    problem = CP.of(
        given.data,
        survey,
        rank,
        signs,
        result_dtype=options.dtype or given.data.dtype,
        loss=loss,
        init=init,
        fixed=fixed,
        l1=factors.per_mode("l1", options.l1, len(shape)),
        l2=factors.per_mode("l2", options.l2, len(shape)),
        weight_unit=given.weight_unit,
    )
    return problem, layout.components


def _parts(given: inputs.Input, pair: CP, options: Settings, schedule: str) -> Iterator[object]:
    model, shape, fixed = pair.model, given.data.shape, sorted(pair.model.fixed)
    own_starts = len(model.init)
    yield [shape, model.rank, model.nonnegative, fixed, own_starts, given.weight_unit, schedule]
    yield [factors.per_mode(name, getattr(options, name), len(shape)) for name in ("l1", "l2")]
    if options.loss != "squared":
        yield [options.loss, options.delta]
    yield from (model.fixed[mode] for mode in fixed)
    yield from (factor for start in model.init for factor in start)
    yield from given.data.contents()


def _check_symmetric(given: inputs.Input, options: Settings) -> None:
    data, size = given.data, max(given.survey.largest, -given.survey.smallest)
    if data.shape[0] != data.shape[1]:
        raise ValueError(f"M must be square, not of shape {data.shape}")
    rounding = torch.finfo(data.dtype).eps ** (2 / 3)
    if data.weights is not None and (gap := data.weights.asymmetry()) > rounding:
        raise ValueError(
            f"mask, and the NaN in M, must be symmetric, but weights differ by up to {gap:.3g} of "
            "the largest"
        )
    if (gap := data.asymmetry()) > rounding * size:
        raise ValueError(
            f"M is not symmetric: the asymmetry M − Mᵀ reaches {gap:.3g}, against entries of up to "
            f"{size:.3g}. If that is noise, pass (M + M.T) / 2"
        )
    for name, value in (("l1", options.l1), ("l2", options.l2)):
        if len(set(factors.per_mode(name, value, 2))) > 1:
            raise ValueError(f"{name} must be one number for symnmf, whose two modes are the same")
