"""How far counts vary beyond Poisson's law, and the warning where that spoils a KL fit."""

import math

import numpy as np

from chitorch.api.inputs import Input
from chitorch.errors import warn
from chitorch.losses.negative_binomial import estimate_dispersion
from chitorch.losses.residuals import Residuals
from chitorch.models.cp import CPModel
from chitorch.result import Matrix, Result
from chitorch.result.file import float64_arrays

_SAMPLE = 2**14  # entries
_HARMLESS = 3.0  # times Poisson's variance; words and single cells stay below this
_LEAST_MARGIN, _MOST_MARGIN = 2.0, 8.0
"""By how much every component must explain more than the excess noise of one row.

Within this range the margin is α, since a very small α mostly shows that the rank is too low.
"""


def residuals_of(result: Result, given: Input, model: CPModel, count: int = _SAMPLE) -> Residuals:
    """Return about `count` entries of X, with the values that the result has for them."""
    factors = float64_arrays(result.factors)
    fitted = sum(np.count_nonzero(factors[mode][:, model.held[mode] :]) for mode in model.free)
    scales = sum((some.stop - some.start) * max(len(modes) - 1, 0) for some, modes in model.groups)
    return Residuals.of(given.data, factors, int(fitted - scales), count)


def overdispersion(result: Result, given: Input, model: CPModel, quiet: bool) -> float | None:
    """Return the counts' variance over Poisson's, and unless `quiet` warn if that costs components.

    It is None unless X holds whole numbers, with weights that only mark gaps.
    """
    residuals = residuals_of(result, given, model)
    if (residuals.x % 1).any() or has_weights(given):
        return None
    ratio = residuals.variance_over_poisson()
    if not quiet and ratio > _HARMLESS and len(model.free) > 1 and model.rank > 1:
        total, weakest = _largest_row_and_weakest_component(
            float64_arrays(result.factors), max(model.held)
        )
        alpha = estimate_dispersion(residuals)
        if weakest < np.clip(alpha, _LEAST_MARGIN, _MOST_MARGIN) * total / alpha:
            warn(
                f"the counts are overdispersed: they vary {ratio:.3g} times more than Poisson's "
                "law allows. Under loss='kl' the noise of the largest counts then outweighs the "
                "weakest components, and takes their place: use loss='negative-binomial'",
                UserWarning,
            )
    return ratio


def has_weights(given: Input) -> bool:
    """Return whether the input has weights that do more than mark gaps."""
    if given.weight_unit != 1:
        return True
    return given.data.weights is not None and bool((given.data.sample(_SAMPLE).weights < 1).any())


def _largest_row_and_weakest_component(factors: list[Matrix], known: int) -> tuple[float, float]:
    """Return the largest total of a row in any mode, and the least that a new component explains.

    A component that fitted only one row's excess noise would lower Pearson's statistic by that
    row's total over α. What a component explains is the rise of that statistic if it is dropped and
    the longest mode is refitted without bounds.
    """
    sums = np.array([factor.sum(0) for factor in factors])
    totals = [f @ np.delete(sums, mode, 0).prod(0) for mode, f in enumerate(factors)]
    grams = [
        np.einsum("is,it->st", f, f / np.where(total > 0, total, math.inf)[:, None])
        for f, total in zip(factors, totals, strict=True)
    ]
    longest = grams.pop(int(np.argmax([len(factor) for factor in factors])))
    others = np.prod(grams, 0) * totals[0].sum() ** len(grams)
    lengths = np.sqrt(others.diagonal()).clip(min=1e-150)
    cosines = others / lengths / lengths[:, None] + 1e-12 * np.eye(len(others))
    explained = longest.diagonal() * lengths**2 / np.linalg.inv(cosines).diagonal()
    return max(map(np.max, totals)), explained[known:].min(initial=math.inf)
