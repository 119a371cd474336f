"""Runs that join a search after it has begun. No public option does that, so `source` is set."""

from functools import partial

import numpy as np
import pytest
from helpers import assert_same, objective, planted, unconverged

import chitorch
from chitorch.api import task
from chitorch.engine import minimise
from chitorch.engine.runner import Runner
from chitorch.engine.starts import Derived
from chitorch.losses import Squared
from chitorch.scheduling import RunTable

X = planted((30, 25), 12, noise=0.1)


def fit(monkeypatch, source, **options):
    monkeypatch.setattr(task, "minimise", partial(minimise, source=source))
    return chitorch.nmf(X, 6, **{"n_init": 3, "random_state": 0} | options)


def mixed(search):
    """Add a random run and a child of two others every other round, and at the end, up to 11."""
    scheduler, n = search.scheduler, search.executor.n_runs
    if n < 11 and (scheduler.finished or (n < 9 and scheduler.log.rounds % 2)):
        return [None, Derived((scheduler.table.leader, n - 1), blend)]
    return []


def blend(problem, points, generator):
    share = generator.random()
    return share * points[0] + (1 - share) * points[1]


def test_a_random_start_is_the_same_whenever_it_joins(monkeypatch, capsys):
    options = {"discard": "none", "solver": "anls", "tol": 1e-5}
    together = chitorch.nmf(X, 6, n_init=7, random_state=0, **options)

    def one_by_one(search):
        return [None] * (search.executor.n_runs < 7 and search.scheduler.finished)

    late = fit(monkeypatch, one_by_one, progress=True, **options)
    assert "7/7" in capsys.readouterr().err
    for a, b in zip(together.runs, late.runs, strict=True):
        np.testing.assert_allclose(a.history, b.history, rtol=1e-7)
    assert late.runs[6].rounds[0] > late.runs[5].rounds[-1]


def test_a_derived_start_gets_copies_of_its_parents_in_order(monkeypatch):
    seen = []

    def first(problem, points, generator):
        seen.extend((problem.value(points) * problem.unit).tolist())
        start = points[0].clone()
        points.zero_()
        return start

    def once(search):
        return [Derived((2, 0), first)] * (search.scheduler.finished and not seen)

    result = fit(monkeypatch, once, discard="none", solver="anls")
    values = [objective(X, run.factors) for run in result.runs]
    assert seen == pytest.approx([values[2], values[0]])
    assert result.runs[3].history[0] == pytest.approx(values[2])


@unconverged
def test_an_endless_source_ends_with_the_budget_or_the_target(monkeypatch):
    assert fit(monkeypatch, lambda _: [None], max_total_iter=300).n_iter == 300
    target = 1.1 * fit(monkeypatch, None).objective
    assert fit(monkeypatch, lambda _: [None], target=target).objective <= target


def test_a_parent_must_be_an_earlier_run(monkeypatch):
    with pytest.raises(ValueError, match="parents must be among the 3 earlier runs"):
        fit(monkeypatch, lambda _: [Derived((0, 3), blend)])


@unconverged
@pytest.mark.parametrize("stop", [1, 2, 4, 9])
def test_runs_join_across_a_checkpoint(monkeypatch, tmp_path, stop, cpu_capability):
    whole, path = fit(monkeypatch, mixed), tmp_path / "search"
    part = fit(monkeypatch, mixed, checkpoint=path, callback=lambda state: state.round >= stop)
    resumed = fit(monkeypatch, mixed, checkpoint=path)
    assert len(resumed.runs) == 11 and (len(part.runs) == 11) == (stop == 9)
    assert_same(whole, resumed)
    for a, b in zip(whole.runs, resumed.runs, strict=True):
        assert_same(a, b)
        np.testing.assert_array_equal(a.history, b.history)


@unconverged
@pytest.mark.parametrize("stop", [4, 7, 9])
def test_a_checkpoint_keeps_the_values_that_were_measured(monkeypatch, tmp_path, stop):
    """As with BLAS, only more so, the last digits of a measured f depend on the batch."""

    def measure(self, data, factors, norm2):
        return exact(self, data, factors, norm2) * (1 + 1e-13 * len(factors[0]))

    exact, path = Squared.measure, tmp_path / "search"
    monkeypatch.setattr(Squared, "measure", measure)
    whole = fit(monkeypatch, mixed)
    fit(monkeypatch, mixed, checkpoint=path, callback=lambda state: state.round >= stop)
    resumed = fit(monkeypatch, mixed, checkpoint=path)
    assert [run.objective for run in resumed.runs] == [run.objective for run in whole.runs]


def test_ctrl_c_while_runs_join_leaves_the_earlier_ones(monkeypatch):
    begin = Runner.begin

    def interrupted(self, parts, runs, starts):
        if runs[0] > 3:
            raise KeyboardInterrupt
        return begin(self, parts, runs, starts)

    monkeypatch.setattr(Runner, "begin", interrupted)
    monkeypatch.setattr("chitorch.engine.memory.capacity", lambda *_: 1)
    with pytest.warns(chitorch.ConvergenceWarning, match="interrupted"):
        result = fit(monkeypatch, mixed)
    assert len(result.runs) == 3
    assert result.objective == pytest.approx(objective(X, result.factors))


def test_the_table_is_seldom_copied_as_it_grows():
    table, copies = RunTable.of(np.empty(0), 0), 0
    for value in range(1000):
        before = table.best
        table.append(RunTable.of(np.array([value, value + 0.5]), 0))
        copies += not np.shares_memory(before, table.best)
    assert copies <= 11 and table.starts == 2000
    np.testing.assert_array_equal(table.history.at(np.arange(2000), 0), np.arange(2000) / 2)
