import inspect
import pydoc
import random

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tensorly
import torch
from helpers import assert_same, for_model, planted, unconverged

import chitorch

X = for_model("nmf")
HARD = planted((30, 25), 12, noise=0.1)
FIVE = [chitorch.nmf, chitorch.ncp, chitorch.cp, chitorch.symnmf, chitorch.least_squares]


@pytest.mark.parametrize("function", FIVE)
def test_help_shows_the_options(function):
    assert inspect.signature(function).parameters["n_init"].default == 10
    text = pydoc.render_doc(function)
    assert "max_total_iter: " in text and "checkpoint: " in text
    with pytest.raises(TypeError, match=r"'max_iters'\. Did you mean 'max_iter'"):
        function(X, 2, max_iters=3)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((0, 3)), "X is empty"),
        ([], "X must have at least 2"),
        (np.ones(3), "X must have at least 2"),
        (3.0, "X must have at least 2"),
        (np.ones((2, 2, 2)), "X must be a matrix"),
        ([[1, np.inf], [1, 1]], "X has infinite"),
        ([[1, -np.inf], [np.nan, 1]], "X has infinite"),
        (np.full((2, 2), np.nan), "X has no observed"),
        (X + 1j, "X has complex"),
        (torch.ones(2, 2) * 1j, "X has complex"),
        (scipy.sparse.csr_array(X + 1j), "X has complex"),
        ([["1", "2"], ["3", "4"]], "X has text"),
        (np.array([[1, "2"], [3, 4]], object), "X has text"),
        (pd.DataFrame({"a": [1, 2], "who": ["x", "y"]}), "column 'who' of X has text"),
        (pd.DataFrame({"a": [1], "when": [pd.Timestamp(0)]}), "column 'when'"),
        ([[1, 2], [3]], "X must be a rectangular"),
        (-X, "X has no positive entry"),
        (1e200 * X, "rescale"),
        (1e-200 * X, "rescale"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        chitorch.nmf(data, 2)


@pytest.mark.parametrize("rank", [0, -1, 2.5, "2", True, None])
def test_bad_rank(rank):
    with pytest.raises((ValueError, TypeError), match="rank must be"):
        chitorch.nmf(X, rank)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("n_init", value) for value in (0, 1.5, None)),
        *(("random_state", value) for value in (-1, "a")),
        ("discard", "all"),
        ("solver", "mu"),
        ("batch_size", 0),
        *(("tol", value) for value in (-1, np.nan)),
        ("target", -1),
        ("segment", 0),
        ("max_iter", 0),
        ("max_total_iter", 0),
        ("time_limit", -1),
        *(("device", value) for value in ("gpu", "cuda:99", "mps")),
        *(("dtype", value) for value in (int, torch.float16, "nonsense")),
        ("progress", "yes"),
        ("callback", 3),
        ("checkpoint", "no/such/folder/file"),
        ("client", "localhost"),
        *(("mask", value) for value in (np.ones((2, 2)), -np.ones(X.shape), X * np.nan)),
        *(("l1", value) for value in (-1, [1, 2, 3])),
        *(("fixed", value) for value in ([X], {2: X}, {0: X}, {0: X[:, :2], 1: X[:2].T})),
        *(("init", value) for value in ("svd", [X, X], [X[:, :2]], [-X[:, :2], X[:2].T])),
        ("init", [X[:, :2] * np.nan, X[:2].T]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        chitorch.nmf(X, 2, **{name: value})


def test_cuda_without_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(ValueError, match="device='cuda' is not available"):
        chitorch.nmf(X, 2, device="cuda")


def test_slightly_negative_data_is_ordinary():
    assert chitorch.nmf(X - 0.01, 2).factors[0].min() >= 0


def test_seeds():
    first = chitorch.nmf(HARD, 4)
    assert_same(first, chitorch.nmf(HARD, 4, random_state=first.random_state))
    assert chitorch.nmf(HARD, 4).random_state != first.random_state
    for make in (np.random.default_rng, np.random.RandomState):
        assert_same(*(chitorch.nmf(HARD, 4, random_state=make(5)) for _ in range(2)))


def test_a_call_leaves_no_trace(capfd, two_threads):
    def world():
        generators = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
        settings = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
        return generators, torch.get_rng_state().tolist(), settings, tensorly.get_backend()

    before = world()
    chitorch.nmf(HARD, 4).cp_tensor  # noqa: B018
    assert world() == before
    assert capfd.readouterr() == ("", "")


def test_the_callers_torch_modes_do_not_matter():
    data = torch.tensor(X, dtype=torch.float32)
    plain = chitorch.nmf(data, 2, random_state=0)
    with torch.autocast("cpu"), torch.inference_mode():
        assert_same(chitorch.nmf(data.clone(), 2, random_state=0), plain)


def test_progress_bar(capsys):
    chitorch.nmf(X, 2, progress=True)
    assert "10/10" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "advice", "iterations"),
    [
        ({"max_iter": 13, "discard": "none"}, "raise max_iter", 130),
        ({"max_total_iter": 125}, "raise max_total_iter", 125),
        ({"time_limit": 0}, "raise time_limit", 100),
        ({"callback": lambda state: state.round == 2, "batch_size": 3}, "callback", 60),
    ],
)
def test_budgets(options, advice, iterations):
    with pytest.warns(chitorch.ConvergenceWarning, match=advice) as caught:
        result = chitorch.nmf(HARD, 10, random_state=0, **options)
    assert caught[0].filename == __file__
    assert (result.n_iter, result.converged) == (iterations, False)
    assert {run.status for run in result.runs} <= {"stopped", "max_iter", "duplicate"}
    assert [len(run.history) for run in result.runs] == [run.n_iter for run in result.runs]


@unconverged
def test_callback_sees_every_round():
    states = []
    result = chitorch.nmf(HARD, 5, random_state=0, batch_size=4, callback=states.append)
    assert [state.round for state in states] == list(range(1, len(states) + 1))
    assert max(len(state.advanced) for state in states) == 4
    assert states[-1].n_iter == result.n_iter
    assert states[-1].objective == pytest.approx(result.objective)
    for run in result.runs:
        assert list(run.rounds) == [
            i for i, state in enumerate(states) if run.index in state.advanced
        ]


def test_target_stops_everything():
    goal = 1.05 * chitorch.nmf(HARD, 5, random_state=0).objective
    result = chitorch.nmf(HARD, 5, random_state=0, target=goal, batch_size=1)
    assert result.converged and result.objective <= goal
    assert sorted(run.status for run in result.runs) == ["stopped"] * 9 + ["target"]
