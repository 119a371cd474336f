import os
import signal
import time

import dask.array as da
import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster, get_task_stream
from helpers import assert_same, for_model, objective, planted, unconverged

import chitorch
from chitorch.engine import clients

X = planted((30, 25), 12, noise=0.1)


def cluster_of(workers, **options):
    options |= {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=workers, **options)


@pytest.fixture(scope="module")
def shared_client():
    with cluster_of(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(shared_client):
    """After each test, nothing of ours may be left on the cluster."""
    shared_client.wait_for_workers(2, timeout=60)
    yield shared_client

    def on_scheduler(dask_scheduler):
        return [
            *dask_scheduler.tasks,
            *(p for p in dask_scheduler.worker_plugins if "chitorch" in p),
        ]

    def on_worker(dask_worker):
        return [*dask_worker.data, *(p for p in dask_worker.plugins if "chitorch" in p)]

    deadline = time.monotonic() + 20
    while left := shared_client.run_on_scheduler(on_scheduler) or any(
        shared_client.run(on_worker).values()
    ):
        assert time.monotonic() < deadline, left
        time.sleep(0.05)


@pytest.mark.parametrize("model", ["nmf", "ncp", "cp", "symnmf"])
def test_same_answer_as_the_local_search(client, model):
    data, function = X if model == "nmf" else for_model(model), getattr(chitorch, model)
    rank = 6 if model == "nmf" else 2
    with get_task_stream(client) as stream:
        spread = function(data, rank, client=client, random_state=0)
    assert_same(spread, function(data, rank, random_state=0), 1e-9)
    assert len({task["worker"] for task in stream.data}) == 2


def test_least_squares_with_a_closure(client):
    shift = torch.tensor([0.3, 0.6])

    def residual(x):
        return torch.cat([torch.sin(9 * x), x - shift])

    spread, local = (
        chitorch.least_squares(residual, 2, client=c, random_state=0) for c in (client, None)
    )
    assert spread.objective == pytest.approx(local.objective, rel=1e-10)


@unconverged
def test_data_travels_once_and_states_stay(client):
    def moved(dask_worker):
        return dask_worker.transfer_outgoing_bytes_total

    data = planted((4000, 300), 5, noise=0.1)
    before = sum(client.run(moved).values())
    result = chitorch.nmf(data, 5, client=client, discard="none", tol=0, max_iter=60, solver="anls")
    assert result.n_iter > 300
    one_state = result.factors[0].nbytes
    assert sum(client.run(moved).values()) - before < 15 * one_state  # ten are the solutions


def test_a_killed_worker_loses_no_run(client):
    def kill(state):
        if state.round == 3:
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

    options = {"random_state": 0, "discard": "none", "n_init": 6}
    broken, local = (
        chitorch.nmf(X, 6, client=client, callback=kill, **options),
        chitorch.nmf(X, 6, **options),
    )
    for a, b in zip(broken.runs, local.runs, strict=True):
        assert (a.status, a.objective) == (b.status, pytest.approx(b.objective, rel=1e-9))


def test_a_worker_that_joins_is_used(client):
    def grow(state):
        if state.round == 2:
            client.cluster.scale(3)
            client.wait_for_workers(3, timeout=60)

    try:
        with get_task_stream(client) as stream:
            result = chitorch.nmf(
                X, 8, client=client, callback=grow, random_state=0, discard="none"
            )
    finally:
        client.cluster.scale(2)
    assert len({task["worker"] for task in stream.data}) == 3
    assert_same(result, chitorch.nmf(X, 8, random_state=0, discard="none"), 1e-9)
    while len(client.nthreads()) > 2:
        time.sleep(0.05)


def test_an_error_on_a_worker_arrives_as_itself(client):
    here = os.getpid()

    def residual(x):
        if os.getpid() != here:
            raise KeyError("only on a worker")
        return x

    with pytest.raises(KeyError, match="only on a worker"):
        chitorch.least_squares(residual, 2, client=client)


def test_ctrl_c_and_checkpoints(client, tmp_path):
    def interrupt(state):
        if state.round == 2:
            raise KeyboardInterrupt

    options = {"random_state": 0, "checkpoint": tmp_path / "c"}
    with pytest.warns(chitorch.ConvergenceWarning, match="interrupted"):
        assert chitorch.nmf(X, 8, client=client, callback=interrupt, **options).n_iter <= 200
    assert_same(
        chitorch.nmf(X, 8, client=client, **options), chitorch.nmf(X, 8, random_state=0), 1e-9
    )


def test_a_closed_client_or_an_empty_cluster_is_an_error(monkeypatch):
    monkeypatch.setattr(clients, "PATIENCE", 0.2)
    with cluster_of(0) as cluster, Client(cluster, set_as_default=False) as client:
        for data in (X, da.from_array(X)):
            with pytest.raises(RuntimeError, match="client has no workers"):
                chitorch.nmf(data, 2, client=client)
    with pytest.raises(ValueError, match="client is closed"):
        chitorch.nmf(X, 2, client=client)


@pytest.mark.parametrize("model", ["nmf", "ncp", "cp"])
@pytest.mark.parametrize("gaps", ["none", "nan", "weights"])
def test_a_dask_array_on_the_current_scheduler(model, gaps):
    data, function, options = (
        for_model(model),
        getattr(chitorch, model),
        {"n_init": 2, "random_state": 0},
    )
    if gaps == "nan":
        data[:2, :3] = np.nan
    if gaps == "weights":
        options["mask"] = np.indices(data.shape).sum(0) % 3 * 2.0
    assert_same(function(da.from_array(data, 5), 2, **options), function(data, 2, **options), 1e-9)


@unconverged
def test_a_float32_dask_array_has_a_true_objective():
    data = X.astype(np.float32)
    result = chitorch.nmf(da.from_array(data, 15), 2, n_init=2, max_iter=1, random_state=0)
    assert result.objective == pytest.approx(objective(data, result.factors), rel=1e-6)


def test_symnmf_refuses_a_dask_array():
    with pytest.raises(TypeError, match="Dask array"):
        chitorch.symnmf(da.eye(4), 2)


@unconverged
def test_a_zarr_array_twice_a_workers_memory(tmp_path):
    import zarr  # which scripts/test-oldest does not install

    limit, rows, columns = 750 * 10**6, 2000, 1000
    block = planted((rows, columns), 2).round(1)
    blocks = -(-2 * limit // block.nbytes)
    stored = zarr.open(
        tmp_path / "X",
        mode="w",
        shape=(blocks * rows, columns),
        chunks=block.shape,
        dtype="f8",
        zarr_format=2,
        compressor=None,
    )
    stored[:rows] = block
    for index in range(1, blocks):  # the same chunk over and over, without the time to write it
        os.link(tmp_path / "X" / "0.0", tmp_path / "X" / f"{index}.0")
    with (
        cluster_of(2, memory_limit=limit) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        workers = client.run(os.getpid)
        result = chitorch.nmf(
            da.from_zarr(stored), 2, client=client, n_init=2, max_iter=1, random_state=0
        )
        assert client.run(os.getpid) == workers
    W, H = result.factors
    cross = np.vdot(block @ H, sum(np.split(W, blocks)))
    expected = blocks * np.vdot(block, block) - 2 * cross + np.vdot(W.T @ W, H.T @ H)
    assert result.objective == pytest.approx(expected, rel=1e-6)
    assert result.relative_error < 0.3
