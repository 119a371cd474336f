"""Symmetric NMF by alternating least squares on ‖M − W Hᵀ‖² + α‖W − H‖², with α = β·max M.

The method is that of Kuang, Ding and Park (2012), with the rules for β of Favati et al. (2019).
The run's point, and its f, are those of H, whose product with M the update of W needs anyway.
"""

import torch
from torch import Tensor

from chitorch.kernels.interface.coupling import Coupling, Snapshot, adaptive, geometric
from chitorch.kernels.interface.momentum import initial_momentum
from chitorch.problems import Symmetric
from chitorch.problems.normal import plan_row_grams
from chitorch.problems.symmetric import twice
from chitorch.solvers.anls import Alternating
from chitorch.solvers.base import State, choose_runs, common_state
from chitorch.solvers.updates import Updates, empty_changes

_LEAST = 1e-3


class SymmetricANLS(Alternating):
    """The alternating solver of symmetric NMF.

    f may rise while the penalty draws W and H together. So the state's `point` is the best so far,
    and `excess` says how far the latest `value` is above its f.
    """

    problem: Symmetric

    def start(self, points: Tensor) -> State:
        pair, both = self.problem.untied, twice(points)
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
        updates = Updates(self.problem.untied, state | {"point": state["pair"]}, self.greedy)
        (w, h), gram, best = updates.factors, updates.grams[:, 1, :, :, None], state["point"]
        coupling = self._coupling(updates.point, state)
        old = Snapshot(h, gram, state["product"]).copy()
        if weights := self.problem.untied.data.weights:  # row Grams are too large to store
            old = old._replace(gram=plan_row_grams(weights, updates.factors, [0])[0]())
        changes, descents = empty_changes(iterations, h), empty_changes(iterations, h)
        rhs = h.new_empty(h.shape)
        each_change = updates.with_rare_restarts(state["age"], changes)
        for change, descent in zip(each_change, descents, strict=True):
            for update, other in zip(updates.modes, (w, h), strict=True):
                block = update.prepare()
                product, block.penalty = block.rhs, coupling.penalty
                block.rhs = torch.addcmul(product, coupling.alpha, other, out=rhs)
                update.solve(updates.momentum, descent)
            updates.adapt(descent)
            new = Snapshot(h, gram if block.row_grams is None else block.row_grams, product).copy()
            updates.kernels.couple(coupling, old, new, change)
            old, best = new, choose_runs(coupling.excess == 0, h, best)

        after = state | updates.state | self.running_sum(state, changes)
        after |= {"pair": after["point"], "product": old.product, "age": state["age"] + iterations}
        after |= {"beta": coupling.beta, "least_beta": coupling.least, "excess": coupling.excess}
        # While W and H still differ, the penalty that remains counts as a decrease to come.
        return after | {"point": best, "promise": coupling.promise}, changes.T

    def refresh(self, state: State) -> State:
        latest = self.problem.untied.model.factors(state["pair"])[1]
        value, best = self.problem.measure(latest), self.problem.measure(state["point"])
        point = choose_runs(value < best, latest, state["point"])
        excess = (value - best).clamp(min=0)
        return state | {"value": value, "drift": 0 * value, "point": point, "excess": excess}

    def _coupling(self, both: Tensor, state: State) -> Coupling:
        pair = self.problem.untied
        rule = geometric if self.problem.model.schedule == "geometric" else adaptive
        l1, l2 = (pair.penalty.l1[0], pair.penalty.l2[0]) if pair.penalty else (0.0, 0.0)
        own = (state[name].clone() for name in ("beta", "least_beta", "excess"))
        return Coupling(both, rule, pair.survey.largest / pair.scale, l1, l2, *own)
