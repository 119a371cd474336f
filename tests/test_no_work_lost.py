import io
import json
import os
import shutil
import signal
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import (
    ROOT,
    assert_same,
    assert_stationary,
    for_model,
    objective,
    planted,
    python,
    unconverged,
)
from stored import CALLS, CALLS_2, CALLS_3, COUNTS

import chitorch
from chitorch.scheduling import Scheduler
from chitorch.solvers.updates import Updates

X = planted((30, 25), 12, noise=0.1)
FILES = ROOT / "tests" / "files"


def assert_identical(a, b):
    assert (a.objective, a.best_index, a.random_state) == (
        b.objective,
        b.best_index,
        b.random_state,
    )
    for x, y in zip(a.runs, b.runs, strict=True):
        for name, value in vars(x).items():
            np.testing.assert_equal(_plain(value), _plain(getattr(y, name)), name)


def _plain(value):
    return [np.asarray(v) for v in value] if isinstance(value, list) else np.asarray(value)


def stop_at(round_):
    return lambda state: state.round >= round_


@pytest.mark.parametrize(
    ("owner", "method", "calls"), [(Updates, "iterate", 3), (Scheduler, "record", 2)]
)
def test_ctrl_c_returns_the_best_so_far(monkeypatch, owner, method, calls):
    original, count = getattr(owner, method), iter(range(1, 10**9))

    def interrupting(*arguments):
        if next(count) == calls:
            signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(owner, method, interrupting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(chitorch.ConvergenceWarning, match="interrupted"):
            result = chitorch.nmf(X, 10, random_state=0, discard="none")
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert {(run.status, run.n_iter) for run in result.runs} == {("stopped", 20)}
    assert result.objective == pytest.approx(objective(X, result.factors))
    with pytest.warns(chitorch.ConvergenceWarning):
        assert_same(result, chitorch.nmf(X, 10, random_state=0, discard="none", max_iter=20))


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="kill -9")
def test_a_killed_search_resumes_to_the_same_answer(tmp_path):
    np.save(tmp_path / "X.npy", X)
    code = (
        "import chitorch, numpy, os; chitorch.nmf(numpy.load('X.npy'), 8, checkpoint='search',"
        "callback=lambda state: state.round == 3 and os.kill(os.getpid(), 9))"
    )
    assert python("-c", code, cwd=tmp_path, check=False).returncode == -9
    # Again from the cache: a kernel that this process has compiled for itself may round otherwise.
    code = """
import chitorch, numpy
X, states = numpy.load("X.npy"), []
(resumed := chitorch.nmf(X, 8, checkpoint="search", callback=states.append)).save("resumed")
chitorch.nmf(X, 8, random_state=resumed.random_state).save("unbroken")
assert states[0].round > 1
"""
    python("-c", code, cwd=tmp_path)
    assert_identical(*(chitorch.load(tmp_path / name) for name in ("resumed", "unbroken")))


@pytest.mark.slow
@unconverged
@pytest.mark.parametrize(
    ("function", "arguments", "options"),
    [
        (chitorch.nmf, (X, 8), {"discard": "paper", "batch_size": 3}),
        (chitorch.nmf, (planted((400, 300), 5, noise=0.1), 4), {"n_init": 3}),
        (chitorch.ncp, (planted((10, 5, 15), 5), 5), {}),
        (chitorch.cp, (chitorch.matmul.tensor(2, 2, 2), 7), {"segment": 40}),
        (chitorch.symnmf, (X.T @ X, 4), {"l2": 0.1, "n_init": 3}),
        (
            chitorch.least_squares,
            (lambda x: torch.cat([torch.sin(9 * x), x]) - 0.3, 3),
            {"segment": 2},
        ),
    ],
)
def test_a_search_may_be_stopped_after_any_round(tmp_path, function, arguments, options):
    states = []
    unbroken = function(*arguments, random_state=1, callback=states.append, **options)
    for _ in states:
        function(
            *arguments, random_state=1, checkpoint=tmp_path / "c", callback=stop_at(0), **options
        )
    assert_identical(function(*arguments, checkpoint=tmp_path / "c", **options), unbroken)
    assert os.listdir(tmp_path) == ["c"]


@unconverged
@pytest.mark.parametrize(
    "change",
    [
        {"X": X + 1e-12 * (X.max() == X)},
        {"rank": 3},
        {"n_init": 5},
        {"random_state": 1},
        {"l1": 0.1},
        {"mask": X > 1.5},
        {"segment": 3},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_checkpoint_of_another_search_is_refused_and_untouched(tmp_path, change):
    call = {"X": X, "rank": 4, "random_state": 0, "checkpoint": tmp_path / "c"}
    chitorch.nmf(callback=stop_at(2), **call)
    before = (tmp_path / "c").read_bytes()
    with pytest.raises(chitorch.FormatError, match="another search"):
        chitorch.nmf(**call | change)
    assert (tmp_path / "c").read_bytes() == before


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({"max_iter": 10}, {}),
        ({"max_iter": 13, "discard": "paper"}, {"discard": "paper"}),
        ({"max_total_iter": 25}, {}),
        ({"time_limit": 0}, {}),
        ({"max_iter": 15}, {"max_iter": 15, "tol": 1e-2}),
    ],
)
def test_a_checkpoint_goes_on_as_its_warning_advises(tmp_path, first, then):
    call = {"X": X, "rank": 6, "n_init": 3, "random_state": 0}
    with pytest.warns(chitorch.ConvergenceWarning, match="raise"):
        short = chitorch.nmf(checkpoint=tmp_path / "c", **call, **first)
    resumed = chitorch.nmf(checkpoint=tmp_path / "c", **call, **then)
    assert resumed.converged
    assert resumed.objective == pytest.approx(
        chitorch.nmf(**call, **then).objective, rel=10 * then.get("tol", 1e-7)
    )
    for before, after in zip(short.runs, resumed.runs, strict=True):
        np.testing.assert_allclose(after.history[: before.n_iter], before.history)


def test_a_checkpoint_goes_on_under_a_tighter_tol_and_stops_at_a_lower_max_iter(tmp_path):
    call = {"X": X, "rank": 6, "n_init": 1, "random_state": 0, "checkpoint": tmp_path / "c"}
    loose = chitorch.nmf(tol=1e-2, **call)
    with pytest.warns(chitorch.ConvergenceWarning, match="max_iter=5"):
        assert chitorch.nmf(tol=1e-12, max_iter=5, **call).n_iter == loose.n_iter
    tight = chitorch.nmf(tol=1e-12, **call)
    assert tight.objective < loose.objective
    assert_stationary(X, tight.factors, tolerance=1e-7)


def test_a_foreign_file_is_no_checkpoint(tmp_path):
    (tmp_path / "notes").write_text("my notes")
    with pytest.raises(chitorch.FormatError, match="not a chitorch checkpoint"):
        chitorch.nmf(X, 2, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "my notes"


@pytest.mark.parametrize(
    "make",
    [
        lambda: chitorch.nmf(X, 4),
        lambda: chitorch.cp(torch.tensor(for_model("cp")).float(), 2),
        lambda: chitorch.least_squares(lambda x: torch.sqrt(x - 0.5) - 0.5, 1, random_state=0),
    ],
)
def test_save_and_load(tmp_path, make):
    result = make()
    result.save(tmp_path / "result.anything")
    loaded = chitorch.load(tmp_path / "result.anything")
    assert_identical(loaded, result)
    for name, value in vars(result).items():
        if name != "runs":
            assert type(getattr(loaded, name)) is type(value)
            np.testing.assert_equal(_plain(getattr(loaded, name)), _plain(value))


def test_labels_are_saved(tmp_path):
    frame = pd.DataFrame(
        X[:3, :2], pd.date_range("2020-01-01", periods=3, name="day"), ["ä", "<b>"]
    )
    result = chitorch.nmf(frame, 1)
    result.save(tmp_path / "r")
    for found, expected in zip(
        chitorch.load(tmp_path / "r").labelled_factors, result.labelled_factors, strict=True
    ):
        pd.testing.assert_frame_equal(found, expected)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "r").write_text("old")
    monkeypatch.setattr(np, "savez", lambda file, **_: file.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        chitorch.load(FILES / "result-1.npz").save(tmp_path / "r")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_files_that_cannot_be_loaded(tmp_path):
    good = (FILES / "result-1.npz").read_bytes()
    with np.load(FILES / "result-1.npz") as archive:
        arrays = dict(archive)

    def rewritten(**changes):
        buffer = io.BytesIO()
        np.savez(buffer, **{k: v for k, v in (arrays | changes).items() if v is not None})
        return buffer.getvalue()

    newer = json.dumps(json.loads(str(arrays["header"])) | {"version": 99})
    with zipfile.ZipFile(FILES / "result-1.npz") as archive:
        inside = archive.getinfo("point_1.npy").header_offset - 5
    for content, message in (
        (b"", "truncated"),
        (good[: len(good) // 2], "truncated"),
        (good[:inside] + bytes([good[inside] ^ 1]) + good[inside + 1 :], "damaged"),
        (rewritten(header=None), "not a chitorch result"),
        (rewritten(history=None), "damaged"),
        (rewritten(history=np.array([print], object)), "pickle"),
        (rewritten(header=np.array(newer)), "version 99.* upgrade"),
        ((FILES / "checkpoint-1.npz").read_bytes(), "chitorch checkpoint"),
    ):
        (tmp_path / "file").write_bytes(content)
        with pytest.raises(chitorch.FormatError, match=message):
            chitorch.load(tmp_path / "file")


# The files of format 1 stay for good, as they are: every later release must open them.
OLD = np.array([[5.0, 3, 0, 1], [4, 0, 0, 1], [1, 1, 0, 5], [1, 0, 0, 4], [0, 1, 5, 4]])


def test_a_result_of_format_1_opens_whole():
    result = chitorch.load(FILES / "result-1.npz")
    assert (result.model, result.random_state, len(result.runs)) == ("nmf", 7, 3)
    assert [list(frame.index) for frame in result.labelled_factors] == [list("vwxyz"), list("abcd")]
    for run in result.runs:
        assert run.objective == pytest.approx(objective(OLD, run.factors))
        assert run.objective == pytest.approx(run.history[-1])
    assert result.objective == pytest.approx(chitorch.nmf(OLD, 2).objective)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path, states = shutil.copy(FILES / "checkpoint-1.npz", tmp_path), []
    result = chitorch.nmf(OLD, 2, n_init=3, segment=2, checkpoint=path, callback=states.append)
    assert (states[0].round, result.random_state) == (3, 7)
    assert result.objective == pytest.approx(chitorch.nmf(OLD, 2).objective)


@pytest.mark.parametrize("name", CALLS)
def test_a_checkpoint_of_format_1_resumes_in_every_stage(tmp_path, name):
    (function, arguments, options), states = CALLS[name], []
    path = shutil.copy(FILES / f"checkpoint-1-{name}.npz", tmp_path)
    with np.load(path) as stored:
        ages, history = stored["race/age"], stored["race/history"]
    result = function(*arguments, checkpoint=path, callback=states.append, **options)
    assert result.converged and all(state.round > 1 for state in states)
    for run, age, values in zip(result.runs, ages, history, strict=True):
        np.testing.assert_allclose(
            np.diff(run.history[:age]), np.diff(values[1 : age + 1]), atol=1e-6 * values[0]
        )
    fresh = function(*arguments, random_state=7, **options | {"n_init": 8})
    assert result.objective == pytest.approx(fresh.objective, rel=1e-6, abs=fresh.target)


@pytest.mark.parametrize("name", CALLS_2)
def test_the_files_of_format_2_open_and_resume(tmp_path, name):
    function, arguments, options = CALLS_2[name]
    path = shutil.copy(FILES / f"checkpoint-2-{name}.npz", tmp_path)
    resumed = function(*arguments, checkpoint=path, **options)
    stored = chitorch.load(FILES / f"result-2-{name}.npz")
    if name == "replicates":
        np.testing.assert_allclose(resumed.stability, stored.stability, rtol=1e-2)
        resumed, stored = resumed.result, stored.result
    assert resumed.random_state == stored.random_state == 7
    assert resumed.objective == pytest.approx(stored.objective, rel=1e-6)
    if name == "counts":
        assert stored.loss == "kl" and stored.labelled_factors[0].index.equals(COUNTS.index)
    if name == "bounds":
        np.testing.assert_allclose(resumed.covariance, stored.covariance, atol=1e-9)


@pytest.mark.parametrize("name", CALLS_3)
def test_the_files_of_format_3_open_and_resume(tmp_path, name):
    function, arguments, options = CALLS_3[name]
    path = shutil.copy(FILES / f"checkpoint-3-{name}.npz", tmp_path)
    resumed = function(*arguments, checkpoint=path, **options)
    stored = chitorch.load(FILES / f"result-3-{name}.npz")
    if name == "replicates":
        resumed, stored = resumed.result, stored.result
    assert resumed.random_state == stored.random_state == 7
    assert resumed.objective == pytest.approx(stored.objective, rel=1e-6)
    assert (resumed.dispersion, len(resumed.runs)) == (stored.dispersion, len(stored.runs))


def test_an_attribution_of_format_3_opens():
    stored = chitorch.load(FILES / "attribution-3.npz")
    fresh = chitorch.attribute(COUNTS, COUNTS.T.iloc[:, :3] + 1)
    assert stored.amounts.index.equals(COUNTS.index)
    np.testing.assert_allclose(stored.amounts, fresh.amounts, rtol=1e-3)
