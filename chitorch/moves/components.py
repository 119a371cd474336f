"""What the moves share: choosing components to drop, and making new ones from the residual."""

import numpy as np
import torch
from torch import Tensor

from chitorch.losses import Entrywise
from chitorch.problems import Factorization, Parafac2

Movable = Factorization | Parafac2

_MOST_DROPPED = 3
_FLOOR = 0.3  # of a random column, added where the model must be positive


def to_drop(problem: Movable, point: Tensor, generator: np.random.Generator) -> list[int]:
    """Return one to three components that are not known, the least useful most often.

    A component's usefulness is the rise of f if it goes and the longest mode is refitted without
    bounds: its squared norm in that mode, over its diagonal entry of G⁻¹.
    """
    grams = list(grams_between(problem, point, point))
    longest = grams.pop(int(np.argmax(problem.model.sizes[: len(grams)])))
    others = np.prod(grams, 0)
    others += np.diag(1e-9 * others.diagonal() + 1e-150)
    known = max(problem.model.held)
    usefulness = (longest.diagonal() / np.linalg.inv(others).diagonal())[known:]
    odds = 1 / (1.0 + usefulness.argsort().argsort())
    count = generator.integers(1, min(_MOST_DROPPED, len(odds)), endpoint=True)
    return (known + generator.choice(len(odds), count, False, odds / odds.sum())).tolist()


def grams_between(problem: Movable, one: Tensor, other: Tensor) -> np.ndarray:
    """Return each mode's inner products between the components of two points, on the host.

    Under a loss such as KL, rows are weighted as that loss weighs their entries.
    """
    if isinstance(problem, Parafac2):  # as the two factors of the stacked slices
        sides = zip(*(problem.model.as_matrix(point[None]) for point in (one, other)), strict=True)
        return torch.cat([a @ b.mT for a, b in sides]).cpu().numpy()
    weights = problem.untied.row_metric
    left, right = (problem.untie(point[None]) * weights for point in (one, other))
    pairs = zip(*map(problem.model.factors, (left.double(), right.double())), strict=True)
    return torch.cat([a @ b.mT for a, b in pairs]).cpu().numpy()


def from_residual(
    problem: Movable, point: Tensor, count: int, generator: np.random.Generator
) -> Tensor:
    """Return `count` new components, each made of the residual's fibres through one entry.

    The entries are drawn by their loss, from a sample of the data. A fibre is one MTTKRP with unit
    vectors, so the residual is never built.
    """
    if isinstance(problem, Parafac2):
        return problem.from_residual(point, count, generator)
    model, data = problem.model, problem.data
    factors = [factor[0] for factor in model.factors(problem.untie(point[None]))]
    at, heights = _entries_by_loss(problem, factors, count, generator)
    units = [
        torch.nn.functional.one_hot(rows, n)[None].to(point)
        for rows, n in zip(at, model.sizes, strict=True)
    ]
    steps = data.plan(units, model.distinct)
    weights = data.weights.plan(units, model.distinct) if data.weights else None
    columns = []
    for place, mode in enumerate(model.distinct):
        others = [factor[:, at[m]] for m, factor in enumerate(factors) if m != mode]
        fitted = torch.stack(others).prod(0).T @ factors[mode]
        fibres = steps[place]()[0] - (weights[place]()[0] * fitted if weights else fitted)
        if mode not in model.signed[:1]:  # only one mode carries the sign of the error
            fibres *= heights.sign()[:, None]
        columns.append(fibres.clamp(min=0) if model.constraints[mode].nonnegative else fibres)
    new = torch.cat(columns, 1) * heights.abs()[:, None] ** (1 / len(model.sizes) - 1)
    if problem.loss.positive:
        new += _FLOOR * problem.untied.spare[0, :count]
    return new.nan_to_num(0, 0, 0)


def _entries_by_loss(
    problem: Factorization, factors: list[Tensor], count: int, generator: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Return the `[modes, count]` indices of entries that the model misses, and its errors."""
    indices, x, times, weights = problem.sampled_entries
    m = torch.stack([f.index_select(1, at) for f, at in zip(factors, indices, strict=True)])
    m = m.prod(0).sum(0)
    losses = weights * (x - m) ** 2
    if isinstance(problem.loss, Entrywise):
        terms = problem.loss.terms
        losses = terms.value(x, m + 1e-12 * x * problem.loss.positive, weights, terms.parameter)
    losses = losses if problem.model.signed else losses * (x > m)
    odds = (times * losses).double().nan_to_num(0).cpu().numpy().clip(min=1e-300)
    chosen = torch.from_numpy(generator.choice(len(odds), count, p=odds / odds.sum())).to(x.device)
    return indices[:, chosen], (x - m)[chosen]


def replaced(problem: Movable, point: Tensor, places: list[int], new: Tensor) -> Tensor:
    """Return a feasible copy of the point, with `new` components in these places."""
    point = point.clone()
    point[places] = new
    return (problem if isinstance(problem, Parafac2) else problem.untied).feasible(point[None])[0]
