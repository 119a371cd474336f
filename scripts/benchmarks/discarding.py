"""Does discarding cost the answer? Full histories are recorded once, and the rules replayed."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any
from unittest import mock

import numpy as np
import sklearn.datasets

import chitorch
from benchmarks.datasets import shipped
from chitorch.options import Options
from chitorch.scheduling import Race, Report, Runs, Scheduler

GROUP, KEPT = 16, 1e-4
RULES = ("none", "paper", "trend")


@dataclass(frozen=True)
class Case:
    name: str
    function: Callable[..., chitorch.Result]
    X: Any
    rank: int
    tuned_on: bool


def cases() -> Iterator[Case]:
    """The default rule's constants were chosen on the first half."""
    digits, cube, pines = shipped("digits"), shipped("digits cube"), shipped("Pines cube")
    hidden = np.random.default_rng(0).random(digits.shape) < 0.3
    gappy = np.where(hidden, np.nan, digits)
    cancer = sklearn.datasets.load_breast_cancer().data
    graphs = [chitorch.similarity(points) for points in (digits[:500], cancer / cancer.std(0))]
    yield Case("digits, NMF 16", chitorch.nmf, digits, 16, True)
    yield Case("digits cube, nonnegative CP 12", chitorch.ncp, cube, 12, True)
    yield Case("Pines slice, nonnegative CP 8", chitorch.ncp, shipped("Pines slice"), 8, True)
    yield Case("COVID, CP 6", chitorch.cp, shipped("COVID"), 6, True)
    yield Case("digits graph, symmetric 12", chitorch.symnmf, graphs[0], 12, True)
    yield Case("digits with gaps, NMF 8", chitorch.nmf, gappy[:600], 8, True)
    yield Case("digits, NMF 10", chitorch.nmf, digits, 10, False)
    yield Case("digits cube, nonnegative CP 16", chitorch.ncp, cube[900:], 16, False)
    yield Case(
        "other Pines slice, nonnegative CP 6", chitorch.ncp, pines[1::4, 2::4, 1::3], 6, False
    )
    yield Case("COVID, CP 4", chitorch.cp, shipped("COVID"), 4, False)
    yield Case("breast cancer graph, symmetric 10", chitorch.symnmf, graphs[1], 10, False)
    yield Case("IL-2 with gaps, nonnegative CP 5", chitorch.ncp, shipped("IL-2"), 5, False)


def record(case: Case, starts: int) -> list[list[Report]]:
    """Every segment of every start, run to its end, as the scheduler was told of it."""
    segments: list[list[Report]] = [[] for _ in range(starts)]
    extend = Race.extend

    def listen(race: Race, runs: Runs, report: Report) -> None:
        for row, run in enumerate(runs):
            segments[run].append(Report(*(getattr(report, f.name)[[row]] for f in fields(Report))))
        extend(race, runs, report)

    with (
        mock.patch.object(Race, "extend", listen),
        mock.patch("chitorch.scheduling.rules.Rule.needs_sketch", True),
    ):
        options = {"discard": "none", "solver": "anls", "dtype": "float64", "random_state": 0}
        case.function(case.X, case.rank, n_init=starts, **options)
    return segments


def replay(group: list[list[Report]], rule: str, seed: int) -> tuple[float, int]:
    """The best f and the iterations spent, had the real scheduler been fed these histories."""
    options = Options(discard=rule)
    race = Race.of(np.array([run[0].values[0, 0] for run in group]), options.tol)
    scheduler = Scheduler(race, options, seed, target=0)
    scheduler.enqueue()
    while len(race.open):
        if len(runs := scheduler.select(GROUP)):
            parts = [_segment(group[run], race.age[run] // options.segment) for run in runs]
            columns = ([getattr(part, f.name) for part in parts] for f in fields(Report))
            scheduler.record([(runs, Report(*map(np.concatenate, columns)))])
    return float(race.best.min()), int(race.age.sum())


def _segment(run: list[Report], index: int) -> Report:
    """Past its end, where the paper's rule may ask for more, a run stands still."""
    if index < len(run):
        return run[index]
    last = run[-1]
    values = np.full_like(last.values, last.values[0, -1])
    return Report(values, last.floor, 0 * last.promise, last.largest, last.sketch)


def score(segments: list[list[Report]], rule: str, groups: int) -> dict[str, float]:
    generator, kept, spent, full = np.random.default_rng(1), 0, 0, 0
    for seed in range(groups):
        group = [segments[run] for run in generator.choice(len(segments), GROUP, replace=False)]
        best = min(report.values.min() for run in group for report in run)
        value, iterations = replay(group, rule, seed)
        kept += bool(value <= best * (1 + KEPT))
        spent += iterations
        full += sum(report.values.shape[1] - 1 for run in group for report in run)
    return {"kept": kept / groups, "iterations": spent / groups, "all_iterations": full / groups}


def in_equal_time(case: Case, device: str, repeats: int) -> dict[str, float]:
    """Each rule gets the time of 16 starts run to the end, and draws new groups while it lasts."""
    found: dict[str, list[float]] = {rule: [] for rule in RULES}
    for repeat in range(repeats):
        options = {"n_init": GROUP, "device": device}
        full = case.function(
            case.X, case.rank, discard="none", random_state=1000 * repeat, **options
        )
        found["none"].append(full.objective)
        for rule in RULES[1:]:
            deadline = time.monotonic() + full.elapsed
            values: list[float] = []
            while (left := deadline - time.monotonic()) > 0:
                settings = {"time_limit": left, "random_state": 1000 * repeat + len(values)}
                values.append(
                    case.function(case.X, case.rank, discard=rule, **settings, **options).objective
                )
            found[rule].append(min(values))
    return {rule: float(np.mean(values)) for rule, values in found.items()}


def measure(device: str, quick: bool) -> list[dict[str, Any]]:
    rows = []
    for case in [c for c in cases() if c.name == "COVID, CP 4"] if quick else cases():
        segments = record(case, 20 if quick else 64)
        lowest = min(report.values.min() for run in segments for report in run)
        timed = in_equal_time(case, device, 1 if quick else 3)
        rows.append(
            {"problem": case.name, "tuned_on": case.tuned_on}
            | {rule: score(segments, rule, 5 if quick else 200) for rule in RULES[1:]}
            | {"equal_time": {rule: value / lowest - 1 for rule, value in timed.items()}}
        )
    return rows
