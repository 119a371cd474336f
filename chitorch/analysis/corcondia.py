"""The core consistency diagnostic (Bro and Kiers 2003)."""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np
import torch

from chitorch.analysis.host_factors import factors_of, split_weights
from chitorch.api import inputs, slices
from chitorch.api.factors import is_factor_list
from chitorch.data import Data
from chitorch.data.slices import squared_error
from chitorch.engine.runner import quiet_torch
from chitorch.errors import warn
from chitorch.models.parafac2 import polar
from chitorch.options import Settings
from chitorch.result import Matrix, Result

_DEPENDENT = 1e-6  # columns are dependent below this ratio of singular values
_LARGEST_CORE = 1728  # with gaps, its entries are the unknowns of one dense system
_WORKSPACE = 2**23  # entries of temporary arrays


def core_consistency(result: object, X: object, *, mask: object = None) -> float:
    """Return the core consistency (CORCONDIA) of a CP model, a test for too high a rank.

    It fits a full Tucker core to X with the model's factors, and measures its distance from the
    diagonal of ones. Above 90 suggests a sound model; near or below 0, too many components. It
    warns where the number cannot tell that, and if X and `mask` are not those of the `Result`.
    It is defined for least squares, and warns of a `Result` with another loss.

    Args:
        result: a `Result`, a tensorly `CPTensor`, or a list of factors. The first mode gets the
            weights of a `CPTensor`, and the components' norms of the others. A PARAFAC2 model is
            judged as the CP model of its slices PₖᵀXₖ (Kamstrup-Nielsen, Johnsen and Bro 2013).
        X: the data. NaN means missing, and the core is fitted to the other entries.
        mask: the mask or weights with which the model was fitted.

    Returns:
        100·(1 − ‖core − identity‖² / rank), which is at most 100.

    See Also:
        `sweep_ranks`: chooses a rank by cross-validation, also for matrices and other losses.

    References:
        Bro and Kiers (2003). A new efficient method for determining the number of components in
        PARAFAC models. Journal of Chemometrics 17(5).

    Examples:
        >>> import chitorch, numpy
        >>> factors = list(numpy.random.default_rng(0).random((3, 5, 2)))
        >>> X = numpy.einsum("ir,jr,kr->ijk", *factors)
        >>> round(chitorch.core_consistency(factors, X))
        100
    """
    if slices.is_model(result):
        if mask is not None:
            raise TypeError("a PARAFAC2 model takes no mask: set missing entries to NaN")
        with quiet_torch():
            result, X = _projected(result, slices.read("X", X))
    with quiet_torch():
        given = inputs.read("X", X, Settings(mask=mask))
    factors = factors_of("result", result, given.axes)
    if is_factor_list(result):  # after alignment, which may reorder each factor's columns
        norms, factors = split_weights(factors)
        factors[0] *= norms
    alive = np.all([factor.any(0) for factor in factors], axis=0)
    if not alive.any():
        raise ValueError("result has only zero components")
    factors = [factor[:, alive] for factor in factors]
    with quiet_torch():
        data = given.data.on(torch.device("cpu"), torch.float64)
        if data.shape != (shape := tuple(len(factor) for factor in factors)):
            raise ValueError(f"X must have the model's shape {shape}, not {data.shape}")
        if isinstance(result, Result) and given.survey.norm2:
            misfit = float(data.residual([_batch(factor.T) for factor in factors]))
            _check_same_data(result, math.sqrt(misfit / given.survey.norm2))
        core, caveat = _core(data, factors)
    loss = result.loss if isinstance(result, Result) else "squared"
    if caveat := next(_limits(factors, len(alive), loss), caveat):
        warn(f"this core consistency cannot judge the rank: {caveat}", UserWarning)
    core[(np.arange(len(core)),) * core.ndim] -= 1
    return 100 * (1 - float(np.square(core).sum()) / len(core))


def _projected(model: object, given: slices.Slices) -> tuple[list[Matrix], Matrix]:
    """Return a PARAFAC2 model's factors, and the slices PₖᵀXₖ with its values in their gaps."""
    parts = given.fitting("result", model, len(slices.parts_of("result", model)[1]))
    A, B, C, *profiles = map(torch.from_numpy, parts)
    projected, misfit, norm2 = [], 0.0, 0.0
    for X, amounts, own in zip(given.matrices, A, profiles, strict=True):
        misfit += float(squared_error(X, (own * amounts).T[None], C.T[None]))
        norm2 += float((X.values() if X.is_sparse else X).square().nansum())
        filled = X if X.is_sparse else torch.where(X.isnan(), own * amounts @ C.T, X)
        projected.append((filled.T @ polar(B @ own.T).T).T)
    if isinstance(model, Result):
        _check_same_data(model, math.sqrt(misfit / norm2))
    return parts[:3], torch.stack(projected).numpy()


def _check_same_data(result: Result, error: float) -> None:
    """Warn if the model's error on this data differs from the one that it was fitted with."""
    if not math.isclose(error, result.relative_error, rel_tol=1e-3, abs_tol=1e-5):
        warn(
            f"the model has a relative error of {error:.4g} on this X, but was fitted with "
            f"{result.relative_error:.4g}: pass the X and the mask of the fit",
            UserWarning,
        )


def _limits(factors: list[Matrix], asked: int, loss: str) -> Iterator[str]:
    """Yield each reason why the diagnostic does not apply to this model."""
    rank = factors[0].shape[1]
    if loss != "squared":
        yield f"its core is fitted by least squares, but the model has {loss=}. Use sweep_ranks"
    if sum(len(factor) > 1 for factor in factors) < 3:
        yield "it is about 100 for any good fit of a matrix. Use sweep_ranks"
    if rank < asked:
        yield f"only {rank} of the {asked} components are not zero, and it is of those alone"
    if rank == 1:
        yield "it is about 100 for any fit of rank 1. Compare higher ranks"
    for mode, factor in enumerate(split_weights(factors)[1]):
        if (span := np.linalg.matrix_rank(factor, _DEPENDENT)) < rank:
            yield (
                f"the {rank} columns of mode {mode} (of length {len(factor)}) span only {span} "
                "dimensions, so the core is not unique. Use sweep_ranks"
            )


def _core(data: Data, factors: list[Matrix]) -> tuple[Matrix, str | None]:
    """Return the weighted least-squares Tucker core, and any reason to distrust it."""
    if (weights := data.weights) is None:
        return _project(data, [np.linalg.pinv(f).astype(float) for f in factors]), None
    # Solve for the core's departure from the model, in orthonormal bases.
    bases = [np.linalg.qr(factor)[0].T for factor in factors]
    rank, caveat = factors[0].shape[1], None
    step = _project(data, bases)
    for component in range(rank):
        pairs = zip(bases, factors, strict=True)
        step -= _project(weights, [basis * factor[:, component] for basis, factor in pairs])
    if step.size > _LARGEST_CORE:
        step /= _project(weights, [np.full((1, n), 1 / n) for n in data.shape])
        caveat = "with gaps, a core this large is only estimated. Use sweep_ranks"
    else:
        solution, _, span, _ = np.linalg.lstsq(_gram(weights, bases), step.ravel(), _DEPENDENT**2)
        step[...] = solution.reshape(step.shape)
        if span < step.size:
            caveat = "too few entries are observed to determine the core. Use sweep_ranks"
    backs = (np.linalg.pinv(basis @ factor) for basis, factor in zip(bases, factors, strict=True))
    core = reduce(lambda core, back: np.tensordot(core, back, (0, 1)), backs, step)
    core[(np.arange(rank),) * core.ndim] += 1
    return core, caveat


def _gram(weights: Data, bases: list[Matrix]) -> Matrix:
    """Return the weighted inner products of all outer products of the bases' rows."""
    products = [(basis[:, None] * basis).reshape(-1, basis.shape[1]) for basis in bases]
    gram = _project(weights, products).reshape(np.repeat([len(basis) for basis in bases], 2))
    gram = gram.transpose(*range(0, gram.ndim, 2), *range(1, gram.ndim, 2))
    return gram.reshape(math.isqrt(gram.size), -1)


def _project(data: Data, matrices: list[Matrix]) -> Matrix:
    """Return X multiplied by a `[k, n]` matrix in each mode.

    It is computed as MTTKRPs over all combinations of their rows, which any kind of data offers.
    """
    first, *others = matrices
    combinations = np.indices([len(matrix) for matrix in others]).reshape(len(others), -1)
    width, parts = max(1, _WORKSPACE // data.workspace()), []
    for some in np.split(combinations, range(width, combinations.shape[1], width), axis=1):
        rows = [_batch(matrix[at]) for matrix, at in zip(others, some, strict=True)]
        unused = rows[0].new_zeros(1, some.shape[1], data.shape[0])
        parts.append(first @ data.plan([unused, *rows], [0])[0]()[0].numpy().T)
    return np.hstack(parts).reshape([len(matrix) for matrix in matrices])


def _batch(rows: Matrix) -> torch.Tensor:
    """Return a `[rank, n]` matrix as a batch of one run."""
    return torch.from_numpy(rows.copy())[None]
