"""The Triton kernels for the losses other than least squares."""

import contextlib

import numpy as np
import pytest
import torch
from compiled import Builder
from test_fake_gpu import GPU, Launcher, Watch
from torch._subclasses.fake_tensor import FakeTensorMode

import chitorch.kernels
from chitorch import losses
from chitorch.constraints import NONNEGATIVE
from chitorch.data import Sparse, dense_or_masked
from chitorch.kernels import Method, reference
from chitorch.kernels.interface.momentum import initial_momentum
from chitorch.kernels.trials.updates import compare, example, example_entries
from chitorch.problems import CP
from chitorch.solvers import SolverSpec

CPU = torch.device("cpu")
KL, SAITO, HUBER = losses.named("kl"), losses.named("itakura-saito"), losses.named("huber", 0.3)


@pytest.mark.cuda_build
@pytest.mark.parametrize(
    ("loss", "dtype", "rank", "capability"),
    [
        (KL, torch.float32, 11, 80),
        (KL, torch.float64, 100, 90),
        (losses.named("negative-binomial", 0.3), torch.float32, 11, 80),
        (SAITO, torch.float32, 32, 90),
        (HUBER, torch.float64, 1, 80),
    ],
)
def test_the_kernels_compile(loss, dtype, rank, capability, monkeypatch):
    from chitorch.kernels.cuda import newton, newton_source

    builders = {k: Builder(getattr(newton_source, k), capability) for k in ("update", "total")}
    for name, builder in builders.items():
        monkeypatch.setattr(newton_source, name, builder)
    block = example(1, rank, 1, dtype, True, Method.CYCLIC, False)
    entries = example_entries(block, False, False)
    change = newton.total(entries, loss.terms, block.point)
    newton.newton_update(block, entries, loss.terms, initial_momentum(1, CPU), change)
    for builder in builders.values():
        assert builder.asm["cubin"] and f"sm_{capability}" in builder.asm["ptx"]
        assert builder.shared <= 48 * 1024  # which every GPU allows
        assert "tf32" not in builder.asm["ptx"] and "atom." not in builder.asm["ptx"]


@pytest.mark.cuda_build
@pytest.mark.parametrize(
    ("loss", "kind", "shape", "launches"),
    [
        (KL, "dense", (9, 8), 13),
        (KL, "sparse", (9, 8, 7), 25),
        (KL, "dense", (3, 4, 3, 2, 3), 61),
        (SAITO, "gaps", (9, 8, 7), 25),
        (HUBER, "dense", (9, 8, 7), 25),
    ],
)
def test_a_segment_stays_on_the_gpu_and_never_waits(loss, kind, shape, launches, monkeypatch):
    from chitorch.kernels import cuda
    from chitorch.kernels.cuda import newton_source, nnls_source

    X, watch = torch.tensor(np.random.default_rng(0).random(shape)), Watch()
    X[0, 0] = torch.nan if kind == "gaps" else 1
    data = dense_or_masked(X)
    if kind == "sparse":
        data = Sparse(X.shape, X.to_sparse().indices(), X.flatten())
    for module in (chitorch.kernels, chitorch.solvers.updates):
        monkeypatch.setattr(module, "backend", lambda device: reference if device == CPU else cuda)
    monkeypatch.setattr(torch.cuda, "device", lambda _: contextlib.nullcontext())
    monkeypatch.setattr(nnls_source, "adapt", Launcher(watch))
    for name in ("update", "total"):
        monkeypatch.setattr(newton_source, name, Launcher(watch))

    spec, signs = SolverSpec("anls", torch.float32), [NONNEGATIVE] * len(shape)
    problem = CP.of(data, data.survey(), 3, signs, result_dtype=torch.float64, loss=loss)
    here = spec.build(problem.on(CPU, spec.dtype))
    state, totals = here.start(here.problem.starts(0, range(2))), []
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        solver = spec.build(problem.on(GPU, spec.dtype))
        state = {name: tensor.to(GPU) for name, tensor in state.items()}
        for iterations in (1, 2, 3):
            watch.launches.clear()
            with watch:
                state, _ = solver.advance(state, iterations)
            totals.append(watch.launches.total())
        with watch:
            factors = solver.problem.model.factors(state["point"])
            assert loss.total(solver.problem.data, factors).device == GPU
    assert totals[2] - totals[1] == launches <= 20 * len(shape)


@pytest.mark.gpu
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rank", "n", "held"), [(1, 1, 0), (11, 1000, 0), (32, 33, 5), (99, 9, 0)])
@pytest.mark.parametrize(
    ("loss", "sparse", "weighted"),
    [(KL, False, False), (KL, True, False), (SAITO, True, True), (HUBER, False, True)],
)
def test_on_a_real_gpu(loss, sparse, weighted, rank, n, held, dtype):
    from chitorch.kernels import cuda

    block = example(3, rank, n, dtype, loss is not HUBER, Method.CYCLIC, False)
    block.held, device = held, torch.device("cuda", torch.cuda.device_count() - 1)
    compare(cuda, block, device, example_entries(block, sparse, weighted), loss.terms)


@pytest.mark.gpu
def test_a_search_on_a_real_gpu_repeats():
    X = np.random.default_rng(0).poisson(3, (300, 200))
    first, second = (chitorch.nmf(X, 2, loss="kl", device="cuda", random_state=0) for _ in "ab")
    assert first.objective == second.objective
    assert chitorch.kernels.backend(torch.empty(0, device="cuda").device).NAME == "triton"
