"""The checks that a loss can be used with the data and with the model."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from chitorch.api.inputs import Input
from chitorch.data import Data, Factored, in_blocks
from chitorch.data.base import is_tall
from chitorch.data.sparsity import thinned
from chitorch.errors import warn
from chitorch.kernels.interface.entries import Terms, least_model
from chitorch.kernels.reference.newton import values
from chitorch.losses import Loss
from chitorch.options import Settings
from chitorch.problems import CP
from chitorch.result import Matrix

_MOST_ENTRIES = 2**36  # of a sparse X whose zeros are visited: an iteration then takes minutes


def prepared(given: Input, loss: Loss, nonnegative: bool) -> Input:
    """Return the input in the form that suits the loss, or say why the loss cannot take it."""
    name, data = f"loss={loss.name!r}", given.data
    if not loss.entrywise:
        return given
    if isinstance(data, Factored):
        raise ValueError(f"{name} needs the entries of X: pass tensorly.cp_to_tensor(X)")
    if data.implicit_zeros and not loss.linear_at_zero:
        if not loss.allows_zeros or math.prod(data.shape) > _MOST_ENTRIES:
            advice = "use loss='kl'" if loss.for_counts else "pass it dense"
            raise ValueError(
                f"{name} must visit every entry, also the {math.prod(data.shape):.3g} of a sparse "
                f"X with its zeros: {advice}, or pass mask=X != 0 if they are missing"
            )
        given = replace(given, data=data.with_zeros())
    if loss.positive:
        if not nonnegative:
            raise ValueError(f"{name} needs a model that cannot be negative: use nmf or ncp")
        _check_entries(name, given, zeros=loss.allows_zeros)
    data = thinned(given.data) if loss.linear_at_zero else given.data
    return replace(given, data=in_blocks(data) if data.lists_zeros or is_tall(data.shape) else data)


def without_impossible_counts(
    given: Input, loss: Loss, fixed: Mapping[int, Matrix], rank: int
) -> Input:
    """Return the input without the counts in rows where a fixed factor is zero in every component.

    They would make f infinite, and tell nothing about the other factors. New cells have such counts
    in genes that were empty when the programs were learnt.
    """
    if not (loss.positive and loss.allows_zeros):
        return given
    for mode, factor in fixed.items():
        data, rows = given.data, given.survey.occupied[mode] & ~factor.any(1)
        if factor.shape[1] < rank or not rows.any() or not factor.any():
            continue
        data = data.rows_scaled(mode, torch.from_numpy(~rows))
        first = rows.argmax()
        label = f", labelled {given.axes[mode].labels[[first]].tolist()[0]!r}" if given.axes else ""
        warn(
            f"fixed[{mode}] is zero in {rows.sum()} of the rows in which X has counts, first in "
            f"row {first}{label}. No fit can explain those counts, so they are left out, also of f",
            UserWarning,
        )
        given = replace(given, data=data, survey=data.survey())
    return given


def check_problem(problem: CP, options: Settings) -> None:
    """Refuse a dtype, or fixed factors, with which the loss cannot be evaluated."""
    if options.dtype == torch.float32 and not problem.fits_float32:
        raise ValueError("X spans too many decades for this loss in float32: leave dtype out")
    if problem.loss.positive:
        _check_fixed(problem)
    if problem.loss.linear_at_zero and _l1_only_rescales(problem):
        warn(
            f"under loss={problem.loss.name!r}, with fixed components that have equal sums, l1 "
            "only scales every amount down and makes nothing sparse. To find the few components "
            "that each sample holds, use chitorch.attribute",
            UserWarning,
        )


def _l1_only_rescales(problem: CP) -> bool:
    """Return whether l1 is a multiple of the model's total, which the loss already holds."""
    model, penalty = problem.model, problem.penalty
    if len(model.free) > 1 or not (penalty and penalty.l1[model.free[0]]) or problem.data.weights:
        return False
    sums = np.prod([f.sum(0) for mode, f in model.fixed.items() if mode not in model.free], 0)
    return model.rank > 1 and bool(np.ptp(sums) <= 1e-3 * sums.max())


def _check_fixed(problem: CP) -> None:
    """Refuse fixed factors that keep the model from being positive where X is."""
    model, name = problem.model, f"loss={problem.loss.name!r}"
    for mode, factor in model.fixed.items():
        if (factor < 0).any():
            place = tuple(np.argwhere(factor < 0)[0].tolist())
            raise ValueError(f"fixed[{mode}] is negative at {place}, which {name} does not allow")
    gappy = [mode for mode, factor in model.fixed.items() if not factor.all()]
    if not gappy:
        return
    if len(gappy) == 1 and (gappy[0] in model.free or model.fixed[gappy[0]].any(1).all()):
        return
    support = torch.ones(1, *problem.shape, dtype=problem.dtype, device=problem.device)
    for mode in gappy:
        support[0, : model.held[mode], model.rows[mode]] = torch.from_numpy(model.fixed[mode].T > 0)
    count = partial(_count_uncovered, gappy[0])
    counts = problem.data.sum_blocks(count, model.factors(support), gappy[0])[0]
    if len(rows := counts.nonzero()[:, 0].tolist()):
        raise ValueError(
            f"X has a positive entry in row {rows[0]} of mode {gappy[0]}, where the fixed factors "
            f"make every component zero, so f is infinite under {name} (such rows: {len(rows)}). "
            "Raise the rank above their number of columns, add a small number to them, or leave "
            "those rows out"
        )


def _count_uncovered(mode: int, block: Data, support: list[Tensor]) -> Tensor:
    def uncovered(x: Tensor, m: Tensor, *_: object) -> Any:
        return ((x > 0) & (m <= least_model(m.dtype))).to(m.dtype)

    terms = Terms(uncovered, uncovered, uncovered, 0.0)
    return values(terms, replace(block.by_rows(mode), zeros_left_out=False), torch.cat(support, 2))


def _check_entries(name: str, given: Input, zeros: bool) -> None:
    """Refuse negative entries of X, and unless `zeros` is true also its zeros."""
    if given.survey.smallest > 0 or (zeros and given.survey.smallest == 0):
        return
    value, place = given.data.lowest()
    if value <= 0:
        where, (need, test) = str(place), ("nonnegative", ">=") if zeros else ("positive", ">")
        if given.axes:
            labels = (
                axis.labels[[at]].tolist()[0] for axis, at in zip(given.axes, place, strict=True)
            )
            where += f", labelled {tuple(labels)}"
        raise ValueError(
            f"X has {'a negative entry' if value < 0 else 'a zero'}, {value:g} at {where}, and "
            f"{name} needs {need} data: correct it, or with X in memory leave such entries out "
            f"with mask=X {test} 0"
        )
