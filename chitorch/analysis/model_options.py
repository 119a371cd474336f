"""The call of a model by name, for the functions that fit it many times."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

from chitorch.api.factorize import Schedule
from chitorch.api.factors import Modes
from chitorch.api.task import Task
from chitorch.checks import Integer, one_of
from chitorch.options import Options, Settings, SymmetricOptions, parse

Model: TypeAlias = Literal["nmf", "symnmf", "ncp", "cp"]

REPLICATE_TOL = 1e-5
"""A replicate differs from X by far more than this leaves of the way to its minimum."""

_OWN_OPTIONS = {"cp": "nonnegative", "symnmf": "schedule"}


class ModelOptions(Options, total=False):
    """The options of `bootstrap`: those of the model."""

    nonnegative: Modes
    schedule: Schedule


def settings_of(function: str, model: str, options: Mapping[str, object], taken: type) -> Settings:
    one_of(*get_args(Model))("model", model)
    shared = {name: value for name, value in options.items() if name != _OWN_OPTIONS.get(model)}
    settings = parse(function, shared, taken)
    if model == "symnmf":
        parse(model, shared | {"random_state": 0}, SymmetricOptions)
    return settings


def task_of(
    model: str, X: object, rank: Integer, settings: Settings, options: Mapping[str, Any]
) -> Task:
    if model == "symnmf":
        schedule = one_of(*get_args(Schedule))("schedule", options.get("schedule", "adaptive"))
        return Task.of(model, X, rank, True, settings, schedule)
    return Task.of(model, X, rank, model != "cp" or options.get("nonnegative", False), settings)


def for_replicates(task: Task, count: int, starts: int, seed: int, tol: float) -> Task:
    """The task with random starts of their own, and without the fit's `init` and `target`."""
    options = replace(
        task.options, n_init=count * starts, random_state=seed + 1, tol=tol, target=None
    )
    pair = replace(task.pair, model=replace(task.pair.model, init=()))
    return replace(task, pair=pair, options=options)
