import os
import signal
import time
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import torch
from distributed import Client, LocalCluster, get_task_stream
from distributed.comm import tcp
from helpers import assert_same, counts, for_model, objective, planted, unconverged

import chitorch
from chitorch.api import task
from chitorch.engine import minimise
from chitorch.engine.dask import buffers, clients, cores, packing
from chitorch.engine.starts import Derived

X = planted((30, 25), 12, noise=0.1)


def cluster_of(workers, **options):
    options |= {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with dask.config.set({"distributed.worker.profile.enabled": False}):  # which slows the workers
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
            *dask_scheduler.extensions["publish"].datasets,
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


@pytest.fixture
def frames(monkeypatch):
    """The size of every frame that the client or the scheduler sends, with pieces of 100 kB."""
    sizes, to_frames = [], tcp.to_frames

    async def weighed(*arguments, **options):
        made = await to_frames(*arguments, **options)
        sizes.extend(memoryview(frame).nbytes for frame in made)
        return made

    monkeypatch.setattr(tcp, "to_frames", weighed)
    monkeypatch.setattr(buffers, "PIECE", 100_000)
    return sizes


def copies_sent(frames, size):
    """To the scheduler and on to two workers, without the small frames of Dask's own talk."""
    assert max(frames) <= buffers.PIECE
    return sum(frame for frame in frames if frame > 20_000) / (3 * size)


@pytest.mark.parametrize("model", ["nmf", "ncp", "cp", "symnmf"])
def test_same_answer_as_the_local_search(client, model):
    data, function = X if model == "nmf" else for_model(model), getattr(chitorch, model)
    rank = 6 if model == "nmf" else 2
    with get_task_stream(client) as stream:
        spread = function(data, rank, client=client, random_state=0)
    assert_same(spread, function(data, rank, random_state=0), 1e-9)
    assert len({task["worker"] for task in stream.data}) == 2


def test_runs_join_a_search_on_the_workers(client, monkeypatch):
    def source(search):  # its parents lie on both workers
        n = search.executor.n_runs
        child = Derived((0, n - 1), lambda _, points, random: points.mean(0) * random.uniform(1, 2))
        return [child, None, child] if n < 9 and search.scheduler.log.rounds else []

    monkeypatch.setattr(task, "minimise", partial(minimise, source=source))
    options = {"n_init": 3, "random_state": 0, "tol": 1e-4, "discard": "none"}
    local, spread = (chitorch.nmf(X, 4, client=c, **options) for c in (None, client))
    assert len(spread.runs) == 9
    for a, b in zip(local.runs, spread.runs, strict=True):
        np.testing.assert_allclose(a.history[:10], b.history[:10], rtol=1e-8)
    assert_same(local, spread, 1e-8)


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


@unconverged
@pytest.mark.parametrize("kind", ["dense", "float32", "nan", "weights", "sparse", "view"])
def test_x_is_sent_once_and_in_pieces(client, frames, kind):
    data = planted((400, 250), 2, noise=0.1)
    options = {"n_init": 2, "max_iter": 2, "random_state": 0, "solver": "anls"}
    size = data.nbytes
    if kind == "float32":
        data, size = data.astype(np.float32), size / 2
    if kind == "nan":
        data[::3, ::4] = np.nan
    if kind == "weights":
        options["mask"], size = np.indices(data.shape).sum(0) % 3 * 2.0, 2 * size
    if kind == "sparse":
        data = scipy.sparse.coo_array(data * (data > 0.5))
        size = 12 * data.nnz
    if kind == "view":
        data, size = torch.from_numpy(data)[100:200], size / 4
    spread = chitorch.nmf(data, 2, client=client, **options)
    assert 0.95 < copies_sent(frames, size) < 1.1
    assert_same(spread, chitorch.nmf(data, 2, **options), 1e-5 if kind == "float32" else 1e-9)


@unconverged
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_x_is_sent_once_for_all_searches_of_a_call(client, frames):
    data = np.random.default_rng(0).poisson(20 * planted((300, 250), 2)).astype(float)
    options = {"client": client, "n_init": 1, "max_iter": 2, "random_state": 0}
    chitorch.bootstrap(data, 2, loss="kl", n_replicates=2, **options)
    assert 0.95 < copies_sent(frames, data.nbytes) < 1.3
    frames.clear()
    chitorch.sweep_ranks(data, [1], **options)
    assert 0.95 < copies_sent(frames, data.nbytes) < 1.3


def test_a_residual_gets_its_arrays_as_they_were(client, frames):
    storage = torch.linspace(0, 1, 200_000, dtype=torch.float64)
    view, repeated = storage[:20_000:2], torch.ones(1).expand(10**9)
    scratch, zeros = np.zeros(10_000), np.zeros(10_000)
    signs, far = torch.tensor([1.0, -0.0]), torch.tensor([2**40])

    def residual(x):
        scratch[:] = 1
        target = view[-1] + zeros[0] + signs.signbit().sum() + far[0] // 2**40 + len(repeated) % 7
        return x - target

    found = chitorch.least_squares(residual, 1, client=client, n_init=2, random_state=0)
    assert found.x == pytest.approx(19_998 / 199_999 + 2 + 6)
    assert copies_sent(frames, storage.nbytes) < 0.2


def test_a_killed_worker_loses_no_run_and_one_that_joins_is_used(client, monkeypatch):
    def kill(state):
        if state.round == 2:
            address, process = min(client.run(os.getpid).items())
            os.kill(process, signal.SIGKILL)
            deadline = time.monotonic() + 60
            while len(set(client.nthreads()) - {address}) < 2:  # its nanny starts another
                assert time.monotonic() < deadline
                time.sleep(0.1)

    monkeypatch.setattr(packing, "_LARGE", X.nbytes)  # so the newcomer must fetch X
    options = {"random_state": 0, "discard": "none", "n_init": 6}
    with get_task_stream(client) as stream:
        broken = chitorch.nmf(X, 6, client=client, callback=kill, **options)
    assert len({task["worker"] for task in stream.data}) == 3
    for a, b in zip(broken.runs, chitorch.nmf(X, 6, **options).runs, strict=True):
        assert (a.status, a.objective) == (b.status, pytest.approx(b.objective, rel=1e-9))


@pytest.mark.parametrize("options", [{"loss": "kl"}, {"fixed": {1: np.linspace(1, 2, 9)[:, None]}}])
def test_losses_and_fixed_factors(client, options):
    data, options = for_model("nmf"), options | {"n_init": 2, "random_state": 0}
    assert_same(*(chitorch.nmf(data, 2, client=c, **options) for c in (client, None)), 1e-7)


@pytest.mark.parametrize("resample", ["counts", "rows"])
def test_bootstrap(client, resample):
    data = np.random.default_rng(0).poisson(100 * for_model("nmf"))
    options = {"resample": resample, "n_replicates": 3, "n_init": 1, "random_state": 0}
    spread, local = (chitorch.bootstrap(data, 2, client=c, **options) for c in (client, None))
    for a, b in zip(spread.replicates, local.replicates, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5 * b.max())
    assert_same(spread.consensus, local.consensus, 1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_sweep_ranks(client):
    spread, local = (
        chitorch.sweep_ranks(for_model("nmf"), [1, 2], client=c, n_init=2, tol=1e-4, random_state=0)
        for c in (client, None)
    )
    assert spread.suggested_rank == local.suggested_rank
    for name, column in local.table.items():
        np.testing.assert_allclose(spread.table[name], column, rtol=1e-5, err_msg=name)


def test_least_squares_with_bounds(client):
    found = chitorch.least_squares(
        lambda x: x - torch.tensor([3.0, 0.5]), 2, bounds=(0, 1), client=client, n_init=2
    )
    assert found.x == pytest.approx([1, 0.5])


def test_the_compression_stage(client):
    data, options = planted((1024, 1024), 1, noise=0.1), {"n_init": 3, "random_state": 0}
    assert_same(*(chitorch.nmf(data, 1, client=c, **options) for c in (client, None)), 1e-9)


@pytest.mark.parametrize(
    ("claims", "expected"),
    [
        ([("a", range(16), np.inf, 4)] * 4, [4] * 4),  # Client()
        ([("a", range(16), np.inf, 6)] * 3, [5] * 3),  # LocalCluster(3), which rounds up
        ([("a", range(16), np.inf, 16)] * 2 + [("b", range(16), np.inf, 16)], [8, 8, 16]),
        ([("a", range(16), np.inf, 12), ("a", range(16), np.inf, 4)], [12, 4]),
        ([("a", range(8), np.inf, 16), ("a", range(8, 16), np.inf, 16)], [8, 8]),
        ([("a", range(64), 4, 64)] * 2, [2, 2]),
        ([("a", range(64), np.inf, 2)], [2]),
        ([("a", range(2), np.inf, 2)] * 3, [1] * 3),
    ],
)
def test_workers_divide_their_machines(claims, expected):
    found = cores.shares({name: cores.Resources(*claim) for name, claim in enumerate(claims)})
    assert list(found.values()) == expected


@pytest.mark.parametrize(
    ("nthreads", "omp", "expected"), [(1, 1, 1), (1, 3, 3), (2, 1, 2), (8, 8, 3)]
)
def test_a_worker_uses_its_share_and_is_left_as_it_was(client, nthreads, omp, expected):
    """The two workers are told of a machine with six cores."""

    def pretend(dask_worker):
        dask_worker.pretence = pretence = pytest.MonkeyPatch()
        pretence.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
        pretence.setattr("chitorch.engine.dask.cores.quota", lambda: 6)
        pretence.setattr("chitorch.kernels.threads.quota", lambda: 6)
        pretence.setattr(dask_worker.state, "nthreads", nthreads)
        pretence.setenv("OMP_NUM_THREADS", str(omp))

    def settings():
        futures = [
            client.submit(torch.__config__.parallel_info, workers=[worker], pure=False)
            for worker in sorted(client.nthreads())
        ]
        return client.gather(futures)

    settings()  # before torch could see the pretence
    client.run(pretend)
    try:
        before = settings()
        found = chitorch.least_squares(
            lambda x: x - torch.get_num_threads(), 1, client=client, n_init=2, random_state=0
        )
        assert settings() == before
    finally:
        client.run(lambda dask_worker: dask_worker.pretence.undo())
    assert found.x == pytest.approx(expected)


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


def test_an_adaptive_cluster_grows_from_no_workers_however_slowly(monkeypatch):
    monkeypatch.setattr(clients, "WORKER_TIMEOUT", 0.02)
    with cluster_of(0, processes=False, protocol="tcp://") as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="200ms")
        with Client(cluster, set_as_default=False) as client:
            found = chitorch.nmf(X, 1, client=client, n_init=2, random_state=0)
    assert found.objective == pytest.approx(np.square(np.linalg.svd(X)[1][1:]).sum())


def test_indices_past_int32_travel_whole():
    for indices in ([5, 2**31 - 1], [5, 2**31], [-(2**31) - 1, 5]):
        assert packing.unpack(packing.pack(torch.tensor(indices))).tolist() == indices


def test_a_closed_client_or_an_empty_cluster_is_an_error(monkeypatch):
    monkeypatch.setattr(clients, "WORKER_TIMEOUT", 0.2)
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
def test_a_persisted_array_and_its_mask(client):
    weights, options = 1.0 + (X.mean() < X), {"n_init": 1, "max_iter": 2, "random_state": 0}
    data, mask = client.persist([da.from_array(a, (20, 25)) + 0 for a in (X, weights)])
    found = chitorch.nmf(data, 2, mask=mask, client=client, **options)
    assert found.objective == pytest.approx(chitorch.nmf(X, 2, mask=weights, **options).objective)


@unconverged
def test_sparse_chunks():
    options = {"n_init": 1, "max_iter": 2, "random_state": 0}
    found = chitorch.nmf(da.from_array(X, 20).map_blocks(scipy.sparse.csr_array), 2, **options)
    assert found.objective == pytest.approx(chitorch.nmf(X, 2, **options).objective)


@unconverged
@pytest.mark.parametrize("loss", ["squared", "kl"])
def test_the_rows_factor_stays_on_the_workers_within_a_segment(client, frames, loss):
    data = scipy.sparse.csr_array(counts(12_000, 12, 4))
    chunks = da.from_array(data.toarray(), (4000, -1)).map_blocks(scipy.sparse.csr_array)
    chunks = client.persist(chunks)
    options = {"loss": loss, "n_init": 2, "segment": 50, "tol": 0, "random_state": 0}
    options |= {"dtype": "float64"}

    def sent(iterations):
        frames.clear()
        result = chitorch.nmf(chunks, 4, client=client, max_iter=iterations, **options)
        return sum(frames), result

    (few, _), (more, found) = sent(2), sent(6)
    assert more - few < 2 * found.factors[0].nbytes  # in four iterations, for both runs
    assert_same(found, chitorch.nmf(data, 4, max_iter=6, **options), 1e-4)


def test_moves_are_spread_like_starts(client):
    options = {"n_init": 4, "n_moves": 20, "random_state": 0, "tol": 1e-5}
    found, expected = (chitorch.nmf(X, 8, client=own, **options) for own in (client, None))
    assert len(found.runs) == 24 and found.runs[4].parent == expected.runs[4].parent
    assert found.objective == pytest.approx(objective(X, found.factors))
    assert found.objective == pytest.approx(expected.objective, rel=1e-3)


def test_constraints_reach_the_workers(client):
    options = {"constraints": {0: "unimodal", 1: lambda H: H.clamp(max=1)}, "smooth": [0.1, 0]}
    options |= {"n_init": 2, "random_state": 0, "tol": 1e-3}
    found, expected = (chitorch.nmf(X, 2, client=own, **options) for own in (client, None))
    assert found.factors[1].max() <= 1
    assert found.objective == pytest.approx(expected.objective, rel=1e-3)


def test_what_the_workers_cannot_take_is_named(client):
    with pytest.raises(ValueError, match="'cuda:99' is not available on a worker"):
        chitorch.nmf(X, 2, client=client, device="cuda:99")
    with (
        open(__file__) as file,
        pytest.raises(TypeError, match="cannot send the residual to its workers"),
    ):
        chitorch.least_squares(lambda x, own=file.buffer: x - own.closed, 1, client=client)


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
