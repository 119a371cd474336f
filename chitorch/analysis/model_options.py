"""The options of a model that is chosen by name, for the functions that fit it many times."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

from chitorch.api.factorize import Schedule
from chitorch.api.factors import Modes
from chitorch.api.task import Task
from chitorch.checks import Integer, one_of
from chitorch.options import Options, Settings, SymmetricOptions, parse

Model: TypeAlias = Literal["nmf", "symnmf", "ncp", "cp", "parafac2"]

REPLICATE_TOL = 1e-5
"""The default `tol` of a replicate, whose noise far exceeds the error that this leaves."""

_OWN_OPTIONS = {"cp": "nonnegative", "symnmf": "schedule"}


class ModelOptions(Options, total=False):
    """The options of `bootstrap`: `Options`, with `nonnegative` and `schedule`."""

    nonnegative: Modes
    schedule: Schedule


def settings_of(function: str, model: str, options: Mapping[str, object], taken: type) -> Settings:
    """Check the options that `function` was given for this model."""
    one_of(*get_args(Model))("model", model)
    shared = {name: value for name, value in options.items() if name != _OWN_OPTIONS.get(model)}
    settings = parse(function, shared, taken)
    if model == "symnmf":
        parse(model, shared | {"random_state": 0}, SymmetricOptions)
    return settings


def task_of(
    model: str, X: object, rank: Integer, settings: Settings, options: Mapping[str, Any]
) -> Task:
    """Return the task that a call of this model's function would make."""
    if model == "symnmf":
        schedule = one_of(*get_args(Schedule))("schedule", options.get("schedule", "adaptive"))
        return Task.of(model, X, rank, True, settings, schedule)
    return Task.of(model, X, rank, model != "cp" or options.get("nonnegative", False), settings)


def for_replicates(task: Task, count: int, starts: int, seed: int, tol: float) -> Task:
    """Return the task for replicates, which have random starts and no `init` or `target`."""
    options = replace(
        task.options, n_init=count * starts, random_state=seed + 1, tol=tol, target=None, n_moves=0
    )
    problem = replace(task.problem, model=replace(task.problem.model, init=()))
    return replace(task, problem=problem, options=options)
