import math
import os
import threading
from pathlib import Path
from unittest import mock

import pytest
from helpers import python

from chitorch import system
from chitorch.kernels import threads

PRELUDE = """
import numpy, torch, chitorch
X = numpy.random.default_rng(0).random((600, 120))
def fit(seed):
    return chitorch.nmf(X, 6, n_init=4, random_state=seed, device="cpu").objective
def check(found):
    numpy.testing.assert_allclose(list(found), [fit(0), fit(1)], rtol=1e-9)
"""


def test_two_threads_at_once():
    code = """
from concurrent.futures import ThreadPoolExecutor
with ThreadPoolExecutor(2) as pool:
    check(pool.map(fit, range(2)))
"""
    python("-c", PRELUDE + code, OMP_NUM_THREADS=2)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_workers_forked_after_the_threads_have_run():
    code = """
import multiprocessing, numba
@numba.njit(parallel=True)
def own(n):
    total = 0
    for i in numba.prange(n):
        total += i
    return total
def use_own(n):
    return own(n)
fit(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    check(pool.map_async(fit, range(2)).get(200))
    if chitorch.kernels.threads.openmp("omp_pause_resource_all"):  # which torch 2.6 lacks
        assert pool.apply_async(use_own, [10]).get(200) == 45
"""
    python("-c", PRELUDE + code, OMP_NUM_THREADS=2)


def test_joblib_workers():
    code = "import joblib; check(joblib.Parallel(2)(joblib.delayed(fit)(s) for s in range(2)))"
    python("-c", PRELUDE + code)


def test_a_call_keeps_within_the_limits_on_threads_and_leaves_them_as_they_were():
    code = """
import threading, time, threadpoolctl
from chitorch.kernels import threads
def seen():
    counts = set()
    chitorch.nmf(X, 6, device="cpu", callback=lambda _: counts.add(torch.get_num_threads()))
    return counts
torch.set_num_threads(1)
assert seen() == {1} and torch.get_num_threads() == 1
torch.set_num_threads(2)
with threadpoolctl.threadpool_limits(1):
    assert seen() == {1}
threads.quota = lambda: 1
assert seen() == {1} and torch.get_num_threads() == 2
threads.quota = lambda: 2
assert seen() == {2}

alone, before = fit(0), threading.active_count()
threads._waited, threads._INTERVAL = time.monotonic, 0  # as if it always waited for a core
assert fit(0) == alone and threads.SpinWaitControl._crowded
for thread in threading.enumerate():
    if "_sleeping_team" in thread.name:
        thread.join(20)
assert threading.active_count() <= before
"""
    python("-c", PRELUDE + code, OMP_NUM_THREADS=2, NUMBA_NUM_THREADS=2)


@pytest.mark.parametrize(
    ("cores", "working", "quota", "most", "sizes"),
    [
        (1, 2, math.inf, "max", [2]),
        (8, 8, math.inf, "max", [9]),
        (8, 8, math.inf, "18", [4]),
        (8, 8, math.inf, "11", []),
        (64, 2, 2, "max", []),
    ],
)
def test_the_sleeping_team_keeps_to_the_affinity_and_the_container(
    cores, working, quota, most, sizes, tmp_path, monkeypatch
):
    (tmp_path / "pids.max").write_text(most + "\n")
    (tmp_path / "pids.current").write_text("10\n")
    start, stop = mock.Mock(), threading.Event()
    runtime = {"omp_get_num_procs": lambda: cores, "GOMP_parallel": start}
    monkeypatch.setattr(threads, "openmp", runtime.get)
    monkeypatch.setattr(threads, "quota", lambda: quota)
    monkeypatch.setattr(threads, "cgroups", lambda _: [(tmp_path, True)])
    stop.set()
    threads._sleeping_team(stop, working)
    assert [call.args[2] for call in start.call_args_list] == sizes


def test_a_preloaded_openmp_is_the_one_that_is_limited(tmp_path):
    loaded = [w for w in system.read(Path("/proc/self/maps")).split() if "/libgomp" in w]
    if not loaded:
        pytest.skip("needs Linux and GNU OpenMP")
    other = tmp_path / "other.so"  # renamed inside too, or it would be loaded in torch's place
    other.write_bytes(Path(loaded[0]).read_bytes().replace(b"libgomp", b"libtwin"))
    code = """
import torch
from chitorch.kernels import threads
torch.set_num_threads(2)
with threads.limited(1):
    assert torch.get_num_threads() == 1
assert torch.get_num_threads() == 2
"""
    python("-c", code, LD_PRELOAD=other)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "max 100000"}, math.inf),
        ({"cpu.cfs_quota_us": "300000", "cpu.cfs_period_us": "100000"}, 3),
        ({"cpu.cfs_quota_us": "-1", "cpu.cfs_period_us": "100000"}, math.inf),
    ],
)
def test_a_containers_quota_is_read(tmp_path, monkeypatch, files, cores):
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(threads, "cgroups", lambda _: [(tmp_path, "cpu.max" in files)])
    assert threads.quota.__wrapped__() == cores
