"""The public function `parafac2`."""

# mypy: disable-error-code="overload-overlap"

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Unpack, overload

import numpy as np
from torch import Tensor

from chitorch.api import constraints, inputs
from chitorch.api.factors import Modes
from chitorch.api.slices import Slices, read, starts
from chitorch.api.wrap import is_one_step, wrap
from chitorch.checks import Integer, whole_number
from chitorch.engine import minimise
from chitorch.engine.runner import quiet_torch
from chitorch.errors import ConvergenceWarning, warn
from chitorch.options import SearchOptions, Settings, documented, parse
from chitorch.problems import Parafac2
from chitorch.result import Floats, Matrix, Result
from chitorch.result.file import to_numpy

_UNEQUAL = 1e-3  # a difference between two slices' cosines of profiles that is worth a warning
_REFUSED = {
    "mask": "it has no weights. Set missing entries to NaN",
    "layer": "pass each AnnData's layer as a slice",
    "fixed": "it fits all of its factors",
    **dict.fromkeys(["loss", "delta", "dispersion"], "its polar factors need least squares"),
    **dict.fromkeys(["l1", "l2", "smooth"], "it has no penalties"),
    **dict.fromkeys(["constraints", "allowed"], "its only constraint is nonnegative"),
}


class Parafac2Options(SearchOptions, total=False):
    """The options of `parafac2`: `SearchOptions`, with `n_moves`."""

    n_moves: Integer


@overload
def parafac2(
    slices: Tensor | Sequence[Tensor],
    rank: Integer,
    *,
    nonnegative: Modes = (0,),
    **options: Unpack[Parafac2Options],
) -> Result[Tensor]: ...
@overload
def parafac2(
    slices: object, rank: Integer, *, nonnegative: Modes = (0,), **options: Unpack[Parafac2Options]
) -> Result[Floats]: ...
@documented
def parafac2(
    slices: object, rank: Integer, *, nonnegative: Modes = (0,), **options: Unpack[Parafac2Options]
) -> Result:
    """Search for the best PARAFAC2 decomposition, in which profiles may shift, from many starts.

    The objective is Σₖ ‖Xₖ − Pₖ·B·diag(A[k])·Cᵀ‖² with PₖᵀPₖ = I. So each slice has its own
    profiles Pₖ·B, all with the same inner products, while C is shared. It has many local minima,
    so `n_init` starts (10 by default) run together, and the best is returned.

    The keyword options are those of `Parafac2Options`. `init` takes a `Result` of this function,
    tensorly's `Parafac2Tensor`, or a list of those. The work is in float64 whatever the `dtype`.

    Args:
        slices: two or more matrices with the same columns and at least `rank` rows each, or a
            three-way array. They may be arrays, tensors, sparse, or DataFrames, whose columns are
            aligned by label. NaN means missing.
        rank: the number of components.
        nonnegative: the modes that must be nonnegative, or True for all: 0 is the slices' amounts
            A, 1 each slice's profiles, and 2 the shared factor C.

    Returns:
        A `Result`, whose `factors` are A, `[slices, rank]`, B, `[rank, rank]`, and C,
            `[columns, rank]`, and whose `profiles` are `[height, rank]` for each slice. A carries
            the scale. They are tensors if the slices are, and otherwise NumPy arrays.

    See also:
        `cp` is the model in which all slices have the same profiles.

    References:
        - Kiers, ten Berge and Bro (1999), "PARAFAC2, part I: a direct fitting algorithm for the
          PARAFAC2 model".
        - Roald, Schenker, Calhoun, Adalı, Bro, Cohen and Acar (2022), "An AO-ADMM approach to
          constraining PARAFAC2 on all modes".

    Examples:
        >>> import chitorch, numpy
        >>> slices = [numpy.outer(peak, [3, 4]) for peak in ([0, 1, 0], [0, 0, 2, 0])]
        >>> result = chitorch.parafac2(slices, 1, random_state=0)
        >>> result.factors[0].round(6).tolist(), result.profiles[1].shape
        ([[5.0], [10.0]], (4, 1))
    """
    began, settings = time.monotonic(), checked_options("parafac2", options)
    with quiet_torch():
        return fit(read("slices", slices), rank, nonnegative, settings, began=began)


def checked_options(function: str, options: Mapping[str, object]) -> Settings:
    """Return the settings of a PARAFAC2 fit, or say why it cannot take one of these options."""
    own = {name: value for name, value in options.items() if name != "nonnegative"}
    for name, reason in _REFUSED.items():
        value = own.pop(name, None)
        if value is not None and not (name == "loss" and value in ("squared", "frobenius")):
            raise TypeError(f"parafac2 does not take the option {name!r}: {reason}")
    return parse(function, own, Parafac2Options)


def fit(
    slices: Slices,
    rank: Integer,
    nonnegative: Modes,
    options: Settings,
    *,
    refit: Sequence[Matrix] = (),
    began: float | None = None,
) -> Result:
    """Search for the best model. With `refit`, which is a start's A, B and C, hold B and C."""
    began, rank, matrices = began or time.monotonic(), whole_number("rank", rank), slices.matrices
    if len(matrices) < 2 and not refit:
        raise ValueError("a single slice does not determine a PARAFAC2 model: use nmf or cp for it")
    for place, X in enumerate(matrices):
        if len(X) < rank:
            raise ValueError(
                f"slices[{place}] has {len(X)} rows, but needs at least rank={rank} for "
                "independent profiles: lower the rank, or leave it out"
            )
    signs = [mode.nonnegative for mode in constraints.of_modes(nonnegative, None, None, 3)]
    init = [refit] if refit else starts(options.init, slices, rank)
    for mode in (0, 2):
        if signs[mode] and any((start[mode] < 0).any() for start in init):
            raise ValueError(f"init has negative entries in mode {mode}, which is nonnegative")
    if all(signs) and not any(((X.values() if X.is_sparse else X) > 0).any() for X in matrices):
        raise ValueError("slices have no positive entry, so their best nonnegative model is zero")
    problem = Parafac2.of(matrices, rank, signs, options.dtype or slices.dtype)
    problem = problem.starting_from(init, bool(refit))
    options = replace(options, n_init=max(options.n_init, len(init)), dtype=None)
    device = inputs.factorizing_device(options, slices.home)
    outcome = minimise(problem, options, device, "parafac2", began, _identity(problem))
    result = wrap("parafac2", outcome, options, slices.home, slices.axes(rank), began)
    if signs[1] and not is_one_step():
        _warn_if_unequal(result)
    return result


def _identity(problem: Parafac2) -> Iterator[object]:
    """Yield what a checkpoint's fingerprint is made of."""
    yield ["parafac2", problem.model.rank, problem.model.nonnegative, len(problem.model.init)]
    yield from problem.model.init
    for X in problem.slices:
        yield list(X.shape)
        yield from (part.numpy() for part in ((X.indices(), X.values()) if X.is_sparse else [X]))


def _warn_if_unequal(result: Result) -> None:
    """Warn if nonnegative profiles are still far from having the same inner products."""
    products = [own.T @ own for own in map(to_numpy, result.profiles)]
    if (gap := np.ptp(products, axis=0).max()) > _UNEQUAL:
        warn(
            f"the inner products of the nonnegative profiles still differ by {gap:.2g} between "
            "slices, so this is not yet a PARAFAC2 model: raise max_iter",
            ConvergenceWarning,
        )
