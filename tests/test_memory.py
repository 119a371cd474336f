import sys

import numpy as np
import pytest
import torch
from helpers import assert_same, planted

import chitorch
from chitorch import system
from chitorch.engine import memory
from chitorch.solvers.anls import ANLS

X = planted((300, 200), 8, noise=0.1)


@pytest.mark.parametrize("arguments", [{"rank": 10**9}, {"rank": 2, "n_init": 10**12}])
def test_a_job_that_cannot_fit_is_refused_with_the_estimate(arguments):
    with pytest.raises(chitorch.TooLargeError, match=r"need about [\d.]+ [TP]B.* is free"):
        chitorch.nmf(X, **arguments)


def test_the_batch_fits_the_free_memory(monkeypatch):
    options = {"n_init": 12, "random_state": 0, "discard": "none"}
    expected, states = chitorch.nmf(X, 3, **options), []
    monkeypatch.setattr(memory, "free_bytes", lambda device: 600_000)
    assert_same(chitorch.nmf(X, 3, callback=states.append, **options), expected, 1e-9)
    assert 1 < max(len(state.advanced) for state in states) < 12


@pytest.mark.parametrize(
    "error",
    [
        torch.cuda.OutOfMemoryError("CUDA out of memory"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
        MemoryError(),
    ],
)
def test_the_batch_halves_when_memory_runs_out(monkeypatch, error):
    options = {"n_init": 12, "random_state": 0, "discard": "none"}
    expected, advance, sizes, room = chitorch.nmf(X, 3, **options), ANLS.advance, [], 3

    def cramped(solver, state, *rest):
        sizes.append(len(state["point"]))
        if sizes[-1] > room:
            raise error
        return advance(solver, state, *rest)

    monkeypatch.setattr(ANLS, "advance", cramped)
    assert_same(chitorch.nmf(X, 3, **options), expected, 1e-9)
    assert sizes[:3] == [12, 6, 3] and max(sizes[2:]) == 3
    room = 0
    with pytest.raises(chitorch.TooLargeError, match=r"one run needs about .* is free"):
        chitorch.nmf(X, 3, **options)


@pytest.mark.skipif(sys.platform != "linux", reason="cgroups")
@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [
        ("0::/a/b", "a", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/a",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_containers_limit_counts(monkeypatch, tmp_path, membership, folder, names):
    (tmp_path / folder).mkdir()
    for name, text in (
        (names[0], "9000\n"),
        (names[1], "5000\n"),
        ("memory.stat", f"{names[2]} 1000\n"),
    ):
        (tmp_path / folder / name).write_text(text)
    read = system.read
    monkeypatch.setattr(system, "CGROUPS", tmp_path)
    monkeypatch.setattr(
        system, "read", lambda path: membership if path.name == "cgroup" else read(path)
    )
    assert memory.free_bytes(torch.device("cpu")) == 5000


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_contiguous_data_is_not_copied(monkeypatch, dtype):
    data, addresses, advance = X.astype(dtype), set(), ANLS.advance
    data.flags.writeable = False

    def watch(solver, *arguments):
        addresses.add(solver.problem.data.array.data_ptr())
        return advance(solver, *arguments)

    monkeypatch.setattr(ANLS, "advance", watch)
    chitorch.nmf(data, 3, n_init=1, dtype=dtype, device="cpu", random_state=0)
    assert addresses == {data.ctypes.data}
