"""Symmetric NMF by alternating least squares on ‖M − W Hᵀ‖² + α‖W − H‖², with α = β·max M.

The run's point, and its f, are those of H, whose product with M the update of W needs anyway.
"""

import torch
from torch import Tensor

from chitorch.kernels.momentum import initial_momentum
from chitorch.problems import Symmetric
from chitorch.problems.symmetric import twice
from chitorch.solvers.anls import Alternating
from chitorch.solvers.base import State, choose_runs, common_state
from chitorch.solvers.updates import Updates, empty_changes

_GEOMETRIC = 1.01
_RAISE, _LOWER = 1.25, 0.9
_OPEN, _CLOSED = 4.0, 1.0
_LEAST, _MOST = 1e-3, 1e9


class SymmetricANLS(Alternating):
    """f may rise under the penalty, so `excess` says how far `value` is above that of `point`."""

    problem: Symmetric

    def start(self, points: Tensor) -> State:
        pair, both = self.problem.pair, twice(points)
        state = common_state(points, self.problem.measure(points))
        return state | {
            "pair": both,
            "grams": pair.model.grams(both),
            "product": pair.data.plan(pair.model.factors(both), [0])[0](),
            "momentum": initial_momentum(len(points), points.device),
            "age": points.new_zeros(len(points), dtype=torch.int64),
            "beta": torch.ones_like(state["value"]),
            "least_beta": torch.full_like(state["value"], _LEAST),
            "quiet": torch.zeros_like(state["value"]),
            "excess": torch.zeros_like(state["value"]),
        }

    def advance(self, state: State, iterations: int) -> tuple[State, Tensor]:
        with self.updating(state | {"point": state["pair"]}) as updates:
            return self._advance(updates, state, iterations)

    def _advance(self, updates: Updates, state: State, iterations: int) -> tuple[State, Tensor]:
        pair, both, grams = self.problem.pair, updates.point, updates.grams
        best, product, excess = state["point"], state["product"], state["excess"]
        beta, least = state["beta"], state["least_beta"]
        w, h = updates.factors
        changes, descents = empty_changes(iterations, both), empty_changes(iterations, both)
        for iteration, (change, descent) in enumerate(zip(changes, descents, strict=True)):
            updates.ration_revivals(self.spare, state["age"] + iteration)
            alpha = (beta * (pair.survey.largest / pair.scale)).to(both.dtype)[:, None, None]
            penalty = self._penalty(alpha)
            old = h.clone(), grams[:, 1].clone(), product
            for place, other in enumerate((w, h)):
                block = updates.prepare(place)
                product = block.rhs
                block.rhs, block.penalty = torch.addcmul(product, alpha, other), penalty
                updates.update(block, descent)
            product = product.clone()
            updates.adapt(descent)

            change += self._change(old, (h, grams[:, 1], product))
            excess = (excess + change).clamp(min=0)
            best = choose_runs(excess == 0, h, best)
            gap = (w - h).square().sum((1, 2))
            beta, least = self._next_beta(beta, least, gap, (h - old[0]).square().sum((1, 2)))

        new = state | updates.unload() | self.account(state, changes)
        new |= {"pair": new["point"], "product": product, "beta": beta, "least_beta": least}
        new["age"] = state["age"] + iterations
        promise = (alpha[:, 0, 0] * gap).double()  # f is not flat while the gap is open
        return new | {"point": best, "excess": excess, "promise": promise}, changes.T

    def refresh(self, state: State) -> State:
        latest = self.problem.pair.model.factors(state["pair"])[1]
        value, best = self.problem.measure(latest), self.problem.measure(state["point"])
        point, excess = (
            choose_runs(value < best, latest, state["point"]),
            (value - best).clamp(min=0),
        )
        return state | {"value": value, "drift": 0 * value, "point": point, "excess": excess}

    def _penalty(self, alpha: Tensor) -> Tensor:
        pair = self.problem.pair
        l1, l2 = (pair.penalty.l1[0], pair.penalty.l2[0]) if pair.penalty else (0.0, 0.0)
        return torch.cat([torch.full_like(alpha, l1), alpha + l2], 1).repeat(1, 1, pair.model.rank)

    def _change(self, old: tuple[Tensor, ...], new: tuple[Tensor, ...]) -> Tensor:
        """f(new) − f(old) from the factor, its Gram matrix and its product with M."""
        pair = self.problem.pair
        if pair.data.weights is not None:
            return self.problem.value(new[0]) - self.problem.value(old[0])
        factor, gram, product = (a + b for a, b in zip(old, new, strict=True))
        slope = torch.baddbmm(product, gram, factor, beta=-2)
        if pair.penalty:
            slope += 2 * (pair.penalty.l1[0] + pair.penalty.l2[0] * factor)
        return ((new[0] - old[0]) * slope).sum((1, 2), dtype=torch.float64)

    def _next_beta(
        self, beta: Tensor, least: Tensor, gap: Tensor, step: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A gap ‖W − H‖² no larger than the step only shows that the run is moving. One that is
        much larger will not close by itself, and would open again if β came back below here."""
        if self.problem.schedule == "geometric":
            return (beta * _GEOMETRIC).clamp(max=_MOST), least
        lowered = torch.where(gap < _CLOSED * step, torch.maximum(_LOWER * beta, least), beta)
        stuck = gap > _OPEN * step
        raised = (_RAISE * beta).clamp(max=_MOST)
        return torch.where(stuck, raised, lowered), torch.where(stuck, beta, least)
