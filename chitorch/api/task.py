"""A call of a factorization: its input is checked once, and can then be fitted or replicated."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from typing import Any, TypeVar

import torch

from chitorch import losses
from chitorch.api import (
    constraints,
    count_noise,
    degeneracy,
    distances,
    factors,
    inputs,
    loss_checks,
)
from chitorch.api.factors import Modes
from chitorch.api.wrap import is_one_step, wrap
from chitorch.checks import Integer, whole_number
from chitorch.engine import Outcome, minimise
from chitorch.engine.checkpoint import stored_header
from chitorch.errors import TooLargeError, warn
from chitorch.gpus import CPU, warn_of_full
from chitorch.options import Settings
from chitorch.problems import CP, Factorization, Symmetric
from chitorch.problems.merged import Merged
from chitorch.problems.replicates import Replicates
from chitorch.result import Axis, Result

Found = TypeVar("Found")


@dataclass(frozen=True)
class Task:
    """The checked arguments of a factorization. Make it and use it under `quiet_torch`.

    Attributes:
        function: the name of the public function.
        loss: the loss in the user's units. That of `problem` is in the problem's.
        components: the names of the components, if they have any.
        began: the `time.monotonic()` of the call.
    """

    function: str
    given: inputs.Input
    problem: Factorization
    loss: losses.Loss
    components: Axis | None
    options: Settings
    device: torch.device
    began: float

    @staticmethod
    def of(
        function: str,
        X: object,
        rank: Integer,
        nonnegative: Modes,
        options: Settings,
        schedule: str = "",
    ) -> "Task":
        """Check a call's arguments. X may be the `given` of another task, to save reading it."""
        began, rank, symmetric = time.monotonic(), whole_number("rank", rank), function == "symnmf"
        name, loss = "M" if symmetric else "X", losses.from_options(options)
        given = X if isinstance(X, inputs.Input) else inputs.read(name, X, options, symmetric)
        shape = given.data.shape
        if function in ("nmf", "symnmf") and len(shape) != 2:
            raise ValueError(f"{name} must be a matrix, not of shape {shape}: see ncp")
        if symmetric:
            _check_symmetric(given, options)
            if given is not X:
                distances.warn_if_distances(given.data)
        device = inputs.factorizing_device(options, given.home)
        sets = constraints.of_modes(nonnegative, options.constraints, given.axes, len(shape))
        all_nonnegative = all(constraint.nonnegative for constraint in sets)
        given = loss_checks.prepared(given, loss, all_nonnegative)
        layout = factors.Layout(shape, given.axes, owner=name)
        fixed, layout = factors.fixed_factors(options.fixed, layout, rank)
        allowed, layout = constraints.allowed_entries(options.allowed, layout, rank)
        given = loss_checks.without_impossible_counts(given, loss, fixed, rank)
        init = factors.starts(options.init, layout, rank, symmetric)
        factors.check_signs(init, sets, fixed)
        if all_nonnegative and not any((factor < 0).any() for factor in fixed.values()):
            _check_positive(name, given)
        l1, l2, smooth = _penalties(options, len(shape))
        pair = CP.of(
            given.data,
            given.survey,
            rank,
            sets,
            result_dtype=options.dtype or given.data.dtype,
            loss=loss,
            init=init,
            fixed=fixed,
            allowed=allowed,
            l1=l1,
            l2=l2,
            smooth=smooth,
            weight_unit=given.weight_unit,
        )
        constraints.check(pair, l1)
        loss_checks.check_problem(pair, options)
        options = replace(options, n_init=max(options.n_init, len(init)))
        if given.data.remote:  # the data is spread, so the starts stay here
            options = replace(options, client=None)
        problem = Symmetric.of(pair, schedule) if symmetric else pair
        return Task(function, given, problem, loss, layout.components, options, device, began)

    def with_options(self, **changes: Any) -> "Task":
        """Return the task of the same model, data and loss, with other options."""
        model, options = self.problem.model, replace(self.options, **changes)
        nonnegative = [
            m for m, constraint in enumerate(model.constraints) if constraint.nonnegative
        ]
        other = Task.of(self.function, self.given, model.rank, nonnegative, options, model.variant)
        return replace(other, components=self.components, began=self.began)

    def search(self, part: str = "", replicates: Replicates | None = None) -> Outcome:
        """Run the search. `part` names it in a checkpoint that holds several."""
        call = self.function, self.began, self._identity(replicates), part
        merged = None if replicates else Merged.of(self.problem, self.given.data)
        stored = merged and stored_header(self.options.checkpoint, part)
        if not merged or (stored and stored.get("shape") != list(merged.problem.shape)):
            return minimise(self.problem, self.options, self.device, *call, replicates)
        outcome = minimise(merged.problem, self.options, self.device, *call)
        return replace(outcome, solutions=list(map(merged.split, outcome.solutions)))

    def fit(self, part: str = "") -> Result:
        """Run the search, and return its result."""
        return self.result(self.search(part))

    def falling_back_to_cpu(self, work: Callable[["Task"], Found]) -> Found:
        """Return `work(task)`, done on the CPU if the GPU has no room for it."""
        if self.device == CPU:
            return work(self)
        with suppress(torch.cuda.OutOfMemoryError, TooLargeError):
            return work(self)
        warn_of_full(self.device)
        return work(replace(self, device=CPU, options=replace(self.options, device=CPU)))

    def result(self, outcome: Outcome) -> Result:
        """Return the result of this task's search, with any warnings about it."""
        given, fields = self.given, {"components": self.components, **self.loss.result_fields}
        result = wrap(
            self.function, outcome, self.options, given.home, given.axes, self.began, **fields
        )
        if self.loss.assumes_poisson:
            ratio = count_noise.overdispersion(result, given, self.problem.model, is_one_step())
            result = replace(result, overdispersion=ratio)
        degeneracy.check(result, given, self.options, self.problem)
        return result

    def _identity(self, replicates: Replicates | None) -> Iterator[object]:
        """Yield what a checkpoint's fingerprint is made of. Released files depend on its form."""
        model, given, options = self.problem.model, self.given, self.options
        shape, fixed, starts = given.data.shape, sorted(model.fixed), len(model.init)
        signs = [constraint.nonnegative for constraint in model.constraints]
        yield [shape, model.rank, signs, fixed, starts, given.weight_unit, model.variant]
        *l1_l2, smooth = _penalties(options, len(shape))
        yield [*l1_l2, smooth] if any(smooth) else l1_l2
        if self.loss.entrywise:
            yield [self.loss.name, self.loss.parameter]
        yield from constraints.identity(model)
        if replicates:
            yield [replicates.name, *astuple(replicates)]
        yield from (model.fixed[mode] for mode in fixed)
        yield from (factor for start in model.init for factor in start)
        yield from (given.contents or given.data.contents)()


def _penalties(options: Settings, order: int) -> list[list[float]]:
    """Return `l1`, `l2` and `smooth`, each with one number for each mode."""
    return [
        factors.per_mode(name, getattr(options, name), order) for name in ("l1", "l2", "smooth")
    ]


def _check_positive(name: str, given: inputs.Input) -> None:
    if given.survey.largest <= 0:
        message = f"{name} has no positive entry, so its best nonnegative model is zero"
        if given.survey.smallest < 0:
            raise ValueError(f"{message}: change its sign, or use cp")
        warn(message, UserWarning)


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
