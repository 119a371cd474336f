"""Does discarding cost the answer? Full histories are recorded once, and the rules replayed."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
import sklearn.datasets

import chitorch
from benchmarks.datasets import shipped, variable_genes
from chitorch import cp, ncp, nmf, symnmf
from chitorch.options import Settings
from chitorch.scheduling import Report, Runs, RunTable, Scheduler

GROUP, KEPT = 16, 1e-4
RULES = ("none", "paper", "trend")


@dataclass(frozen=True)
class Case:
    name: str
    function: Callable[..., chitorch.Result]
    X: Any
    rank: int


def _with_gaps(X: Any, fraction: float) -> Any:
    return np.where(np.random.default_rng(0).random(X.shape) < fraction, np.nan, X)


def _graph(points: Any) -> Any:
    return chitorch.similarity(points / points.std(0))


def _kl(X: Any, rank: int, **options: Any) -> chitorch.Result:
    return nmf(X, rank, loss="kl", **options)


def tuning_cases() -> Iterator[Case]:
    """The default rule's constants were chosen on these."""
    digits, cube, pines = shipped("digits"), shipped("digits cube"), shipped("Pines cube")
    cancer, graph = sklearn.datasets.load_breast_cancer().data, chitorch.similarity(digits[:500])
    diabetes, wine = sklearn.datasets.load_diabetes().data, sklearn.datasets.load_wine().data
    photo = sklearn.datasets.load_sample_image("china.jpg")[::4, ::4] / 255
    second = chitorch.similarity(digits[1000:1400], sigma=20)
    yield Case("digits, NMF 10", nmf, digits, 10)
    yield Case("digits, NMF 16", nmf, digits, 16)
    yield Case("digits cube, nonnegative CP 12", ncp, cube, 12)
    yield Case("half the digits cube, nonnegative CP 16", ncp, cube[900:], 16)
    yield Case("Pines slice, nonnegative CP 8", ncp, shipped("Pines slice"), 8)
    yield Case("second Pines slice, nonnegative CP 6", ncp, pines[1::4, 2::4, 1::3], 6)
    yield Case("COVID, CP 4", cp, shipped("COVID"), 4)
    yield Case("COVID, CP 6", cp, shipped("COVID"), 6)
    yield Case("digits graph, symmetric 12", symnmf, graph, 12)
    yield Case("breast cancer graph, symmetric 10", symnmf, _graph(cancer), 10)
    yield Case("digits with gaps, NMF 8", nmf, _with_gaps(digits, 0.3)[:600], 8)
    yield Case("IL-2, nonnegative CP 5", ncp, shipped("IL-2"), 5)
    yield Case("half the digits, NMF 20", nmf, digits[::2], 20)
    yield Case("Pines band, NMF 10", nmf, pines[:, :, 30], 10)
    yield Case("digits as 1797×4×16, nonnegative CP 10", ncp, digits.reshape(-1, 4, 16), 10)
    yield Case("a third of the digits cube, nonnegative CP 8", ncp, cube[::3], 8)
    yield Case("third Pines slice, nonnegative CP 7", ncp, pines[2::4, ::4, 2::4], 7)
    yield Case("Pines corner, nonnegative CP 10", ncp, pines[:36, :36, ::4], 10)
    yield Case("COVID, CP 5", cp, shipped("COVID"), 5)
    yield Case("half of COVID, CP 7", cp, shipped("COVID")[::2], 7)
    yield Case("second digits graph, symmetric 14", symnmf, second, 14)
    yield Case("diabetes graph, symmetric 8", symnmf, _graph(diabetes), 8)
    yield Case("other digits with gaps, NMF 10", nmf, _with_gaps(digits[1200:], 0.5), 10)
    yield Case("IL-2, nonnegative CP 7", ncp, shipped("IL-2"), 7)
    yield Case("a sixth of the digits, KL 10", _kl, digits[::6], 10)
    yield Case("photograph, NMF 12", nmf, photo.mean(2), 12)
    yield Case("breast cancer, NMF 8", nmf, cancer / cancer.std(0), 8)
    yield Case("a third of the digits, NMF 13", nmf, digits[1::3], 13)
    yield Case("photograph, nonnegative CP 9", ncp, photo[::2, ::2], 9)
    yield Case("far Pines corner, nonnegative CP 6", ncp, pines[-30:, -30:, ::5], 6)
    yield Case("a quarter of the digits cube, CP 7", cp, cube[1::4], 7)
    yield Case("a third of COVID, CP 5", cp, shipped("COVID")[1::3], 5)
    yield Case("wine graph, symmetric 7", symnmf, _graph(wine), 7)
    yield Case("third digits graph, symmetric 10", symnmf, chitorch.similarity(digits[600:900]), 10)
    yield Case("wine with gaps, NMF 4", nmf, _with_gaps(wine / wine.std(0), 0.2), 4)
    yield Case("Pines band with gaps, NMF 6", nmf, _with_gaps(pines[::2, ::2, 100], 0.3), 6)
    yield Case("other digits, KL 7", _kl, digits[3::8], 7)
    iris = sklearn.datasets.load_iris().data
    flower, cancer = sklearn.datasets.load_sample_image("flower.jpg") / 255, cancer / cancer.std(0)
    yield Case("flower, NMF 10", nmf, flower[::4, ::4, 1], 10)
    yield Case("Pines row, NMF 7", nmf, pines[70], 7)
    yield Case("a quarter of the digits, NMF 14", nmf, digits[2::4], 14)
    yield Case("flower, nonnegative CP 8", ncp, flower[::8, ::8], 8)
    yield Case("Pines centre, nonnegative CP 7", ncp, pines[55:85, 55:85, 1::5], 7)
    yield Case("a fifth of the digits cube, CP 6", cp, cube[2::5], 6)
    yield Case("a quarter of COVID, CP 4", cp, shipped("COVID")[3::4], 4)
    yield Case("iris graph, symmetric 6", symnmf, _graph(iris), 6)
    yield Case("fourth digits graph, symmetric 11", symnmf, chitorch.similarity(digits[1500:]), 11)
    yield Case("breast cancer with gaps, NMF 5", nmf, _with_gaps(cancer[::3], 0.2), 5)
    yield Case("flower with gaps, NMF 6", nmf, _with_gaps(flower[::8, ::8, 0], 0.3), 6)
    yield Case("an eighth of the digits, KL 8", _kl, digits[5::8], 8)


def held_out_cases(folder: Path) -> Iterator[Case]:
    """Problems from other sources. A change that looks at these needs new ones."""

    def read(name: str, array: str = "X") -> Any:
        return np.load(folder / f"{name}.npz")[array].astype(float)

    words = scipy.sparse.load_npz(folder / "classic.npz").tocsr()[::12]
    words, trips = words[:, np.flatnonzero((words > 0).sum(0) >= 3)], read("bike_oslo").sum(1)
    yield Case("leukemia, NMF 8", nmf, read("leukemia")[::5], 8)
    yield Case("words, NMF 10", nmf, words, 10)
    yield Case("words, KL 5", _kl, words, 5)
    yield Case("cells, NMF 8", nmf, variable_genes(folder / "pbmc.npz")[::10, ::4].sqrt(), 8)
    yield Case("breast tumours, KL 6", _kl, read("mutations_breast"), 6)
    yield Case("PCAWG tumours, KL 10", _kl, read("mutations_pcawg")[:, ::20], 10)
    yield Case(
        "Baltimore's air, NMF 7", nmf, read("air_baltimore") / read("air_baltimore", "U").mean(0), 7
    )
    yield Case("amino acids, nonnegative CP 5", ncp, read("amino")[:, ::2, ::2], 5)
    yield Case("Dorrit, nonnegative CP 6", ncp, read("dorrit")[:, ::2], 6)
    yield Case("goldenrod, nonnegative CP 5", ncp, read("goldenrod")[:, ::3, ::2], 5)
    yield Case("bicycles, nonnegative CP 8", ncp, trips[::3].sum(1), 8)
    yield Case("bicycles by month, CP 4", cp, trips[1::3].sum(2), 4)
    yield Case("karate club, symmetric 6", symnmf, read("karate"), 6)


def record(case: Case, starts: int) -> list[list[Report]]:
    """Every segment of every start, run to its end, as the scheduler was told of it."""
    segments: list[list[Report]] = [[] for _ in range(starts)]
    extend = RunTable.extend

    def listen(table: RunTable, runs: Runs, report: Report) -> None:
        for place, run in enumerate(runs):
            own = (getattr(report, f.name)[[place]] for f in fields(Report))
            segments[run].append(Report(*own))
        extend(table, runs, report)

    with (
        mock.patch.object(RunTable, "extend", listen),
        mock.patch("chitorch.scheduling.rules.Rule.needs_sketch", True),
    ):
        options = {"discard": "none", "solver": "anls", "dtype": "float64", "random_state": 0}
        case.function(case.X, case.rank, n_init=starts, **options)
    return segments


def replay(group: list[list[Report]], rule: str, seed: int) -> tuple[float, int]:
    """The best f and the iterations spent, had the real scheduler been fed these histories."""
    options = Settings(discard=rule)
    table = RunTable.of(np.empty(0), options.tol)
    scheduler = Scheduler(table, options, seed, target=0)
    scheduler.add(np.array([run[0].values[0, 0] for run in group]))
    while len(table.open):
        if len(runs := scheduler.select(GROUP)):
            parts = [_segment(group[run], table.age[run] // options.segment) for run in runs]
            columns = ([getattr(part, f.name) for part in parts] for f in fields(Report))
            scheduler.record([(runs, Report(*map(np.concatenate, columns)))])
    return float(table.best.min()), int(table.age.sum())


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


def measure(
    device: str, quick: bool, folder: Path | None = None
) -> dict[str, list[dict[str, Any]]]:
    if quick:
        return {"held-out": [row(Case("COVID, CP 2", cp, shipped("COVID"), 2), device, 20, 5, 1)]}
    found = {"tuning": [row(case, device, 40, 100, 0) for case in tuning_cases()]}
    if folder:
        found["held-out"] = [row(case, device, 40, 100, 3) for case in held_out_cases(folder)]
    return found


def row(case: Case, device: str, starts: int, groups: int, repeats: int) -> dict[str, Any]:
    segments = record(case, starts)
    lowest = min(report.values.min() for run in segments for report in run)
    timed = in_equal_time(case, device, repeats) if repeats else {}
    return (
        {"problem": case.name}
        | {rule: score(segments, rule, groups) for rule in RULES[1:]}
        | {"equal_time": {rule: value / lowest - 1 for rule, value in timed.items()}}
    )
