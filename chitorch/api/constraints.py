"""The checks of the options that restrict factors: `nonnegative`, `constraints` and `allowed`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from chitorch.api import arrays
from chitorch.api.factors import Layout, mode_number, named_mode, with_new_components
from chitorch.api.labels import Axes, Labelled
from chitorch.checks import one_of
from chitorch.constraints import CONSTRAINTS, NONNEGATIVE, UNCONSTRAINED, Constraint, Custom
from chitorch.models.cp import CPModel
from chitorch.problems import CP

_TOLERANCE = 1e-5  # of a fixed factor's largest entry


def of_modes(
    nonnegative: object, given: Mapping[Any, object] | None, axes: Axes | None, order: int
) -> list[Constraint]:
    """Return each mode's constraint, from the modes that are `nonnegative` and any `given` ones."""
    if nonnegative is None or isinstance(nonnegative, bool | np.bool_):
        nonnegative = range(order) if nonnegative else ()
    several = np.iterable(nonnegative) and not isinstance(nonnegative, str)
    listed: Any = nonnegative if several else [nonnegative]
    modes = {mode_number("nonnegative", mode, order) for mode in listed}
    found: list[Constraint] = [NONNEGATIVE if m in modes else UNCONSTRAINED for m in range(order)]
    for name, mode, value in _by_mode("constraints", given, axes, order):
        if (kind := _one_kind(name, value)) is not None:
            bound = mode in modes
            found[mode] = Custom(bound, kind, name) if callable(kind) else CONSTRAINTS[kind](bound)
    return found


def _by_mode(
    option: str, given: Mapping[Any, object] | None, axes: Axes | None, order: int
) -> Iterator[tuple[str, int, object]]:
    """Yield the name for messages, the mode and the value of each entry of an option."""
    seen = set()
    for key, value in (given or {}).items():
        if (mode := named_mode(key, axes, order, option)) in seen:
            raise ValueError(f"{option} names mode {mode} twice")
        seen.add(mode)
        yield f"{option}[{key!r}]", mode, value


def _one_kind(name: str, value: object) -> Any:
    """Return the one name or function that a mode's entry amounts to, or None for an empty list."""
    listed = value if isinstance(value, list | tuple | set) else [value]
    kinds = {kind if callable(kind) else one_of(*CONSTRAINTS)(name, kind) for kind in listed}
    if kinds & {"increasing", "decreasing"}:  # a monotone column is unimodal
        kinds -= {"unimodal"}
    if len(kinds) > 1:
        raise ValueError(
            f"{name} cannot be {value!r}: no exact projection on all of these at once is known "
            "here, so the factors would not satisfy them. Keep one, or pass one function for all"
        )
    return kinds.pop() if kinds else None


def allowed_entries(
    allowed: Mapping[Any, object] | None, layout: Layout, rank: int
) -> tuple[dict[int, NDArray[np.bool_]], Layout]:
    """Return the option `allowed` as `[n, rank]` arrays, and the layout with components' names.

    The components beyond a narrower table may be nonzero everywhere.
    """
    found = {}
    for name, mode, table in _by_mode("allowed", allowed, layout.axes, len(layout.shape)):
        labelled = Labelled.of(name, table)
        layout.check_mode(name, labelled, mode)
        values, layout = layout.aligned(name, labelled, mode)
        values, n = arrays.dense(name, values), layout.shape[mode]
        values = values[:, None] if values.ndim == 1 else values  # one component
        shape = values.shape
        width = shape[1] if len(shape) == 2 and 0 < shape[1] < rank else rank
        values = arrays.matrix(name, values, (n, width))
        if not np.isin(values, (0, 1)).all():
            raise ValueError(f"{name} must hold only True and False, or 1 and 0")
        if not (used := values.any(0)).all():
            raise ValueError(f"{name} allows no entry of component {used.argmin()}: leave it out")
        found[mode] = np.hstack([values > 0, np.ones((n, rank - width), bool)])
    return found, with_new_components(layout, rank)


def check(problem: CP, l1: Sequence[float]) -> None:
    """Refuse constraints that contradict each other or the other options, or are not supported."""
    model = problem.model
    for mode, constraint in enumerate(model.constraints):
        if mode in model.fixed:
            _check_fixed(model, mode)
        if mode in model.projected and l1[mode] and not constraint.nonnegative:
            raise ValueError(
                f"l1 on mode {mode} needs that mode to be nonnegative, since it has constraints, "
                "allowed or smooth: make it so, or use l2"
            )
        if mode in model.allowed and mode in model.free:
            _check_allowed(problem, mode)


def _check_fixed(model: CPModel, mode: int) -> None:
    factor, constraint = model.fixed[mode], model.constraints[mode]
    if mode in model.allowed and factor[~model.allowed[mode][:, : model.held[mode]]].any():
        raise ValueError(f"fixed[{mode}] is not zero everywhere that allowed[{mode}] is False")
    if mode in model.free and not constraint.by_column:
        raise ValueError(
            f"constraints[{mode}] ties the components together, so fixed[{mode}] cannot hold only "
            "some of them: fix their columns in another mode"
        )
    if mode not in model.free and not constraint.fused:
        columns = torch.from_numpy(factor.T)[None]
        gap = (constraint.nearest(None, columns, None) - columns).abs().max()
        if gap > _TOLERANCE * columns.abs().max():
            raise ValueError(
                f"fixed[{mode}] misses constraints[{mode}] by {gap:.3g}: leave one of them out"
            )


def _check_allowed(problem: CP, mode: int) -> None:
    model, name = problem.model, f"allowed[{mode}]"
    constraint, empty = model.constraints[mode], ~model.allowed[mode].any(1)
    if not (constraint.nonnegative or constraint.takes_signed_zeros):
        raise ValueError(f"{name} beside {constraint.name!r} needs that mode to be nonnegative")
    if constraint.scale_free:
        ones = torch.from_numpy(np.ones((1, model.rank - model.held[mode], model.sizes[mode])))
        if not (alive := model.project(mode, ones)[0].any(1)).all():
            raise ValueError(
                f"{name} and constraints[{mode}] together leave nothing but zeros for component "
                f"{model.held[mode] + int(alive.int().argmin())}"
            )
    elif empty.any() and not isinstance(constraint, Custom):
        raise ValueError(f"{name} allows no entry in row {empty.argmax()}, which must sum to one")
    if problem.loss.positive and (empty := empty & model.occupied[mode]).any():
        raise ValueError(
            f"{name} allows no entry in row {empty.argmax()}, where X is positive, so f is "
            f"infinite under loss={problem.loss.name!r}: allow a component there, or mask it"
        )


def identity(model: CPModel) -> Iterator[object]:
    """Yield what tells these constraints from others, for the fingerprint of a checkpoint."""
    for mode, constraint in enumerate(model.constraints):
        if isinstance(constraint, Custom):  # a function is known by what it does
            noise = np.random.default_rng(0).normal(size=(7, model.rank, model.sizes[mode]))
            probe = torch.from_numpy(noise * np.logspace(-6, 6, 7)[:, None, None])
            yield from ([mode], constraint.nearest(None, probe, None).float().numpy())
        elif not constraint.fused:
            yield [mode, constraint.name]
        if mode in model.allowed:
            yield from ([mode, "allowed"], model.allowed[mode])
