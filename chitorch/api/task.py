"""A factorization from the door to its result: checked once, and then fitted or replicated."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from typing import TypeVar

import torch

from chitorch.api import degeneracy, factors, inputs, loss_checks
from chitorch.api.factors import Modes
from chitorch.api.wrap import wrap
from chitorch.checks import Integer, whole_number
from chitorch.data import Chunked
from chitorch.engine import Outcome, minimise
from chitorch.errors import TooLargeError, warn
from chitorch.gpus import CPU, warn_of_full
from chitorch.options import Settings
from chitorch.problems import CP, Problem, Symmetric
from chitorch.problems.replicates import Replicates
from chitorch.result import Axis, Result

Found = TypeVar("Found")


@dataclass(frozen=True)
class Task:
    """What a call asks for. Make it and use it under `quiet_torch`.

    Attributes:
        pair: the CP problem. For `symnmf`, which has a `schedule`, that of two separate factors.
        components: their names, if they have any.
        began: the `time.monotonic()` of the call.
    """

    model: str
    given: inputs.Input
    pair: CP
    schedule: str
    components: Axis | None
    options: Settings
    device: torch.device
    began: float

    @staticmethod
    def of(
        model: str,
        X: object,
        rank: Integer,
        nonnegative: Modes,
        options: Settings,
        schedule: str = "",
    ) -> "Task":
        began, rank, symmetric = time.monotonic(), whole_number("rank", rank), model == "symnmf"
        name = "M" if symmetric else "X"
        given = X if isinstance(X, inputs.Input) else inputs.read(name, X, options, symmetric)
        shape = given.data.shape
        if model in ("nmf", "symnmf") and len(shape) != 2:
            raise ValueError(f"{name} must be a matrix, not of shape {shape}: see ncp")
        if symmetric:
            _check_symmetric(given, options)
        device = inputs.factorizing_device(options, given.home)
        signs = factors.nonnegative_modes(nonnegative, len(shape))
        loss, given = loss_checks.loss_of(given, options, all(signs))
        layout = factors.Layout(shape, given.axes, owner=name)
        fixed, layout = factors.fixed_factors(options.fixed, layout, rank)
        init = factors.starts(options.init, layout, rank, symmetric)
        factors.check_signs(init, signs, fixed)
        if all(signs) and not any((factor < 0).any() for factor in fixed.values()):
            _check_positive(name, given)
        pair = CP.of(
            given.data,
            given.survey,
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
        loss_checks.check_problem(pair, options)
        options = replace(options, n_init=max(options.n_init, len(init)))
        if isinstance(given.data, Chunked):  # the data is spread, so the starts stay here
            options = replace(options, client=None)
        return Task(model, given, pair, schedule, layout.components, options, device, began)

    @property
    def problem(self) -> Problem:
        return Symmetric(self.pair, self.schedule) if self.schedule else self.pair

    def search(self, part: str = "", replicates: Replicates | None = None) -> Outcome:
        """`part` names the search in a checkpoint that holds several."""
        call = self.model, self.began, self._identity(replicates), part
        return minimise(self.problem, self.options, self.device, *call, replicates)

    def fit(self, part: str = "") -> Result:
        return self.result(self.search(part))

    def finishing(self, work: Callable[["Task"], Found]) -> Found:
        """Do what remains after a search: on the host, if the GPU has no room for it."""
        if self.device == CPU:
            return work(self)
        with suppress(torch.cuda.OutOfMemoryError, TooLargeError):
            return work(self)
        warn_of_full(self.device)
        return work(replace(self, device=CPU, options=replace(self.options, device=CPU)))

    def result(self, outcome: Outcome) -> Result:
        given, labels = self.given, (self.given.axes, self.began, self.components)
        result = wrap(self.model, outcome, self.options, given.home, *labels)
        degeneracy.check(result, given, self.options, self.pair)
        return result

    def _identity(self, replicates: Replicates | None) -> Iterator[object]:
        model, given, options = self.pair.model, self.given, self.options
        shape, fixed, starts = given.data.shape, sorted(model.fixed), len(model.init)
        yield [
            shape,
            model.rank,
            model.nonnegative,
            fixed,
            starts,
            given.weight_unit,
            self.schedule,
        ]
        yield [factors.per_mode(name, getattr(options, name), len(shape)) for name in ("l1", "l2")]
        if options.loss != "squared":
            yield [options.loss, options.delta]
        if replicates:
            yield [replicates.name, *astuple(replicates)]
        yield from (model.fixed[mode] for mode in fixed)
        yield from (factor for start in model.init for factor in start)
        yield from given.data.contents()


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
