import heapq
import math
from collections import Counter

import numpy as np
import pytest
import sklearn.datasets
from helpers import objective, planted, random_factors, unconverged

import chitorch
from chitorch.engine.stages import Plan
from chitorch.engine.stages.polish import Polish
from chitorch.options import Settings
from chitorch.scheduling import Report, RunTable, Scheduler


def chi(histories, lam, eps, d_max, uniform):
    """The paper's function Chi, line by line. `histories[r][i]` is f after i iterations."""
    segments, verdicts = [], []
    g_min, r_min = min((f[0], r) for r, f in enumerate(histories))
    Q = [(math.log10(f[0] / g_min), r, 0, None, 0.0) for r, f in enumerate(histories)]
    heapq.heapify(Q)

    def control(r, h, g, delta):
        if delta / np.mean(g) < -0.6:
            return "a", False
        if (max(g) - min(g)) / np.mean(g) < eps:
            return "b", False
        if len(Q) > 2 and all(delta >= item[4] for item in Q):
            return "c", True
        if r == r_min:
            return "d", True
        c = (1 - 2 ** (-(h / lam) / lam)) ** 2 + 0.5 * (g[-1] - g_min) / g[-1]
        return ("e", False) if uniform() < c else ("", True)

    d = 0
    while Q and g_min > eps and d < d_max:
        _, r, h, g, delta = heapq.heappop(Q)
        if h > 6 * lam:
            rule, keep = control(r, h, g, delta)
            verdicts.append((r, rule))
            if not keep:
                continue
        values = histories[r][h + 1 : h + lam + 1]
        segments.append(r)
        d, h, g = d + lam, h + lam, values[-3:]
        heapq.heappush(Q, (math.log10(g[-1] / g_min) + h / lam, r, h, g, g[-2] - g[-1]))
        if min(values) < g_min:
            g_min, r_min = min(values), r
    return segments, verdicts


def the_papers_numbers(seed):
    return np.random.default_rng([0, 3, seed]).random


def ends(verdicts):
    names = {"a": "discarded", "b": "converged", "e": "discarded"}
    return {run: names[rule] for run, rule in verdicts if rule in names}


def feed(histories, options, seed=0, limit=1, sketches=None):
    """The real scheduler on given histories. Returns the table, and the runs of each round."""
    table = RunTable.of(np.empty(0), options.tol)
    scheduler, rounds = Scheduler(table, options, seed, target=0), []
    scheduler.add(histories[:, 0])
    while len(table.open):
        if len(runs := scheduler.select(limit)):
            values = histories[
                runs[:, None], table.age[runs, None] + np.arange(options.segment + 1)
            ]
            sketch = np.zeros((len(runs), 0)) if sketches is None else sketches[runs]
            scheduler.record([(runs, Report(values, *np.zeros((3, len(runs))), sketch))])
            rounds.append(runs.tolist())
    return table, rounds


def test_the_papers_procedure_on_made_up_histories():
    used = Counter()
    for seed in range(40):
        generator, steps = np.random.default_rng(seed), np.arange(2001)
        levels, rates = 1 + generator.random((2, 9, 1)) * [[[2]], [[0.2]]]
        histories = levels + 30 * generator.random((9, 1)) * (rates + 0.03) ** -steps.astype(float)
        histories[0, ::2] *= 3  # oscillates
        options = Settings(discard="paper", segment=10, max_iter=2000)
        table, rounds = feed(histories, options, seed)
        segments, verdicts = chi(histories, 10, options.tol, math.inf, the_papers_numbers(seed))
        assert rounds == [[run] for run in segments]
        assert {run: table.status_of(run) for run in range(9)} == ends(verdicts)
        used.update(rule for _, rule in verdicts)
    assert set(used) == {"a", "b", "c", "d", "e", ""}


@unconverged
@pytest.mark.parametrize("seed", range(3))
def test_the_papers_procedure_through_the_public_function(seed):
    X = planted((10, 5, 15), 5, seed)
    init = [random_factors(X.shape, 3, 10 * seed + r + 1) for r in range(6)]
    options = {"init": init, "n_init": 6, "solver": "gcd", "random_state": seed}
    runs = chitorch.ncp(X, 3, discard="none", tol=0, max_iter=1500, **options).runs
    histories = [
        np.pad([objective(X, start), *run.history], (0, 1500), "edge")
        for start, run in zip(init, runs, strict=True)
    ]
    order = []
    options |= {"max_total_iter": 1500, "max_iter": 5000, "target": 1e-8}
    result = chitorch.ncp(
        X, 3, discard="paper", batch_size=1, callback=lambda s: order.extend(s.advanced), **options
    )
    segments, verdicts = chi(histories, 10, 1e-8, 1500, the_papers_numbers(seed))
    assert order == segments
    assert {run.index: run.status for run in result.runs if run.status != "stopped"} == ends(
        verdicts
    )


def test_trend_keeps_a_late_winner_and_drops_the_hopeless_and_the_duplicate():
    steps = np.arange(1001.0)
    early, late = 2 + 0.8**steps, 1 + 3 * 0.98**steps
    histories = np.array([early, late, 5 + 0.9**steps, early + 0.1 * 0.9**steps])
    table, _ = feed(histories, Settings(), limit=4, sketches=np.array([[0.0], [5], [9], [0]]))
    assert table.leader == 1
    assert [table.status_of(run) for run in (1, 2, 3)] == ["converged", "discarded", "duplicate"]
    assert table.duplicate_of[3] == 0 and table.age[2] <= 50


@pytest.mark.parametrize("segment", [1, 10])
@pytest.mark.parametrize(("ahead", "status"), [(1, "converged"), (8, "discarded")])
def test_trend_is_more_patient_with_the_runner_up(ahead, status, segment):
    steps = np.arange(1001.0)
    crawl = 3 - 1e-3 * np.minimum(steps, 100)  # 2000 iterations from the others
    histories = np.array([*[1 + 0.5**steps] * ahead, crawl])
    table, _ = feed(histories, Settings(segment=segment), limit=9)
    assert table.status_of(ahead) == status


def test_gathering_speed_is_not_convergence():
    steps = np.arange(1001.0)
    saddle = 1 + 1 / (1 + 1e-13 * 1.2**steps)
    table, _ = feed(saddle[None], Settings())
    assert table.status_of(0) == "converged" and table.best[0] == pytest.approx(1)


def test_discarding_saves_work_and_keeps_the_answer():
    X = sklearn.datasets.load_digits().data[:500]
    trend, none = (
        chitorch.nmf(X, 12, n_init=16, random_state=0, discard=rule) for rule in ("trend", "none")
    )
    assert trend.objective == pytest.approx(none.objective, rel=1e-7)
    assert trend.n_iter < 0.8 * none.n_iter
    assert {run.status for run in none.runs} == {"converged"}
    assert {"discarded", "duplicate"} <= {run.status for run in trend.runs}


@pytest.mark.parametrize(("slope", "status"), [(1e-10, "converged"), (1e-3, None)])
def test_a_winner_that_finds_a_way_down_while_it_is_polished_goes_on(slope, status):
    table, _ = feed(1 - slope * np.arange(41.0)[None], Settings(max_iter=40, tol=0))
    table.reopen(0)
    options = Settings()
    scheduler = Scheduler(table, options, seed=0, target=0)
    Plan(
        [Polish(None, next_check={0: 40})], np.zeros(1, int), scheduler, options, None, ()
    ).move_on()
    assert table.status_of(0) == status
